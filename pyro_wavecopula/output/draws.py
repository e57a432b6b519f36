"""Posterior draws by site, with what the model derives from them."""

from collections.abc import Iterable, Iterator, Sequence

from pyro.distributions.util import scale_and_mask

from ..approximation import Approximation, gather
from ..arguments import choose_sites, require_count
from ..errors import ModelError
from ..model.isolation import isolated
from ..model.joint import site_log_prob
from ..model.program import Program
from ..model.replay import Values, over_draws, run_at, with_discrete
from ..model.target import Target
from ..verdict.chains import refined

REFINE_GRADIENTS = 100


def latent_chunks(
    approximation: Approximation, target: Target, count: int, refine: bool = False, names: Sequence[str] | None = None
) -> Iterator[Values]:
    require_count("num_samples", count)
    if not refine:
        return approximation.chunks(count, names or [site.name for site in approximation.setup.sites])
    if reason := target.obstacle():
        raise ModelError(f"Draws cannot be refined: {reason}.")
    return refined(approximation, target, count, REFINE_GRADIENTS)


def sample(
    approximation: Approximation, target: Target, count: int, sites: Sequence[str] | None = None, refine: bool = False
) -> Values:
    """The latent and deterministic sites, or those named, which may include enumerated ones."""
    program = target.program
    latent, derived = [site.name for site in program.sites], program.names("deterministic")
    wanted = latent + derived if sites is None else choose_sites(sites, latent + derived + program.enumerated)
    chunks = latent_chunks(approximation, target, count, refine, wanted if set(wanted) <= set(latent) else None)
    chunks = with_derived(approximation, target, chunks, wanted)
    return gather(({name: chunk[name] for name in wanted} for chunk in chunks), count)


def with_derived(
    approximation: Approximation, target: Target, chunks: Iterator[Values], wanted: Sequence[str]
) -> Iterator[Values]:
    """The draws, joined by any deterministic and enumerated sites in ``wanted``."""
    program = target.program
    derived = [name for name in program.names("deterministic") if name in wanted]
    if derived:
        require_all_latents(approximation, target)
    if program.enumerated:
        enumerated = run_at(program, _prototype_values(program), enumerate_rest=True).sites
        tied = [n for n in derived if enumerated[n]["value"].shape != program.prototype.sites[n]["value"].shape]
        if tied or set(wanted) & set(program.enumerated):
            chunks = with_discrete(program, chunks)
    if not derived:
        return chunks

    def derive(values: Values) -> Values:
        run = run_at(program, values)
        return {name: run.sites[name]["value"] for name in derived}

    return over_draws(program, derive, chunks)


def with_log_likelihood(program: Program, chunks: Iterable[Values], names: Sequence[str]) -> Iterator[Values]:
    """The draws, joined by each named site's pointwise log-likelihood under the key ``"log_likelihood/<name>"``.

    Enumerated sites that belong to the same rows are summed out. Any others are drawn.
    """
    local = [name for name in program.enumerated if is_row_level(program, name, names)]
    if len(names) > 1 or len(local) < len(program.enumerated):
        chunks, local = with_discrete(program, chunks) if program.enumerated else chunks, []

    def pointwise(values: Values) -> Values:
        run = run_at(program, {k: v for k, v in values.items() if k not in local}, enumerate_rest=bool(local))
        with isolated():
            found = {name: site_log_prob(run.sites[name]) for name in names}
            for name, log_prob in found.items():
                log_prob = sum((site_log_prob(run.sites[other]) for other in local), log_prob)
                if local:
                    log_prob = log_prob.logsumexp(tuple(range(log_prob.dim() - program.nesting)))
                found[name] = scale_and_mask(log_prob, mask=run.sites[name]["mask"])
        return {f"log_likelihood/{name}": value for name, value in found.items()}

    return over_draws(program, pointwise, chunks)


def require_all_latents(approximation: Approximation, target: Target) -> None:
    for name in set(target.program.hidden) - set(approximation.setup.observed):
        raise ModelError(f"Site '{name}' is hidden from this guide, so the model cannot be run. Use Predictive.")


def _prototype_values(program: Program) -> Values:
    return {site.name: program.prototype.sites[site.name]["value"] for site in program.sites}


def is_row_level(program: Program, name: str, observed: Sequence[str]) -> bool:
    """Whether a site has one value for each row of the data, by sharing an observed site's plates."""

    def plates(site: str) -> set[str]:
        return {frame.name for frame in program.prototype.sites[site]["cond_indep_stack"] if frame.vectorized}

    return bool(plates(name)) and any(plates(name) == plates(other) for other in observed)
