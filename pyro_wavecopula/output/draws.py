"""Posterior draws by site, with what the model derives from them."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..approximation import gather
from ..arguments import choose_sites
from ..errors import ModelError
from ..model.density.joint import site_log_prob
from ..model.program.derived import with_derived
from ..model.program.program import Program
from ..model.program.replay import Values, over_draws, run_at, with_discrete
from ..model.sandbox.isolation import isolated
from ..model.target import Target
from .source import Source


def sample(source: Source, count: int, sites: Sequence[str] | None = None) -> Values:
    """The latent and deterministic sites, or those named, which may include enumerated ones."""
    wanted = _choose(source.target, sites)
    is_latent = set(wanted) <= {site.name for site in source.target.program.sites}
    return _collect(source.target, source.chunks(count, wanted if is_latent else None), wanted, count)


def by_chain(source: Source, count: int, sites: Sequence[str] | None = None) -> dict[str, np.ndarray]:
    """As :func:`sample`, shaped ``(chain, draw, *site_shape)``. The guide's draws are one chain."""
    if source.history is None:
        return {name: as_chains(value, 1) for name, value in sample(source, count, sites).items()}
    chained = source.chained(count)
    values = _collect(source.target, chained.chunks, _choose(source.target, sites), chained.total)
    return {name: as_chains(value, chained.chains) for name, value in values.items()}


def as_chains(value: Tensor, chains: int) -> np.ndarray:
    return value.detach().unflatten(0, (chains, -1)).cpu().numpy()


def _choose(target: Target, sites: Sequence[str] | None) -> list[str]:
    program = target.program
    usual = [site.name for site in program.sites] + program.names("deterministic")
    return usual if sites is None else choose_sites(sites, usual + program.enumerated)


def _collect(target: Target, chunks: Iterator[Values], wanted: list[str], count: int) -> Values:
    if set(wanted) & set(target.program.names("deterministic")):
        require_all_latents(target)
    chunks = with_derived(target.program, chunks, wanted)
    return gather(({name: chunk[name] for name in wanted} for chunk in chunks), count)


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


def require_all_latents(target: Target) -> None:
    for name in set(target.program.hidden) - set(target.observed):
        raise ModelError(f"Site '{name}' is hidden from this guide, so the model cannot be run. Use Predictive.")


def is_row_level(program: Program, name: str, observed: Sequence[str]) -> bool:
    """Whether a site has one value for each row of the data, by sharing an observed site's plates."""

    def plates(site: str) -> set[str]:
        return {frame.name for frame in program.prototype.sites[site]["cond_indep_stack"] if frame.vectorized}

    return bool(plates(name)) and any(plates(name) == plates(other) for other in observed)
