"""The sites that a model derives from its continuous latents: deterministic ones, and enumerated ones."""

from collections.abc import Iterator, Sequence

from .program import Program
from .replay import Values, over_draws, run_at, with_discrete


def with_derived(program: Program, chunks: Iterator[Values], wanted: Sequence[str]) -> Iterator[Values]:
    """The draws, with any deterministic and enumerated sites in ``wanted`` added."""
    derived = [name for name in program.names("deterministic") if name in wanted]
    if set(wanted) & set(program.enumerated) or reads_enumerated(program, derived):
        chunks = with_discrete(program, chunks)
    if not derived:
        return chunks

    def derive(values: Values) -> Values:
        run = run_at(program, values)
        return {name: run.sites[name]["value"] for name in derived}

    return over_draws(program, derive, chunks)


def reads_enumerated(program: Program, names: Sequence[str]) -> bool:
    """Whether any of these sites depends on an enumerated one, and so gains a dimension under enumeration."""
    if not (program.enumerated and names):
        return False
    plain = program.prototype.sites
    values = {site.name: plain[site.name]["value"] for site in program.sites}
    enumerated = run_at(program, values, enumerate_rest=True).sites
    return any(enumerated[name]["value"].shape != plain[name]["value"].shape for name in names)
