"""Posterior draws by site, with what the model derives from them."""

from collections.abc import Iterator, Sequence

import numpy as np
from torch import Tensor

from ..arguments import choose_sites
from ..errors import ModelError
from ..model.changes import Description, require_unchanged
from ..model.program.derived import with_derived
from ..model.program.replay import Values
from ..model.target import Target
from .source import Source, collect


def sample(source: Source, count: int, sites: Sequence[str] | None = None) -> Values:
    """The latent and deterministic sites, or those named, which may include enumerated ones."""
    wanted = _choose(source.target, sites)
    return _collect(source.target, source.chunks(count, wanted), wanted, count)


def by_chain(source: Source, count: int, sites: Sequence[str] | None = None) -> dict[str, dict[str, np.ndarray]]:
    """ArviZ's groups ``posterior`` and ``sample_stats``. The guide's draws are one chain, with no statistics."""
    wanted = _choose(source.target, sites)
    drawn = source.by_chain(count, wanted)
    values = _collect(source.target, drawn.chunks, wanted, drawn.total)
    posterior = {name: as_chains(value, drawn.chains) for name, value in values.items()}
    return {"posterior": posterior, "sample_stats": drawn.statistics}


def require_drawable(target: Target, as_fitted: Description, sites: Sequence[str] | None) -> None:
    """Require as much of the fitted model as draws of these sites need, which for latent sites is nothing."""
    program, wanted = target.program, _choose(target, sites)
    derived = [name for name in program.names("deterministic") + program.enumerated if name in wanted]
    if derived:
        # An enumerated site is drawn given the data, and a deterministic site may read it.
        require_unchanged(target.joint, as_fitted, None if program.enumerated else derived)


def as_chains(value: Tensor, chains: int) -> np.ndarray:
    return value.detach().unflatten(0, (chains, -1)).cpu().numpy()


def _choose(target: Target, sites: Sequence[str] | None) -> list[str]:
    program = target.program
    usual = [site.name for site in program.sites] + program.names("deterministic")
    return usual if sites is None else choose_sites(sites, usual + program.enumerated)


def _collect(target: Target, chunks: Iterator[Values], wanted: list[str], count: int) -> Values:
    if set(wanted) & set(target.program.names("deterministic")):
        require_all_latents(target)
    return collect(with_derived(target.program, chunks, wanted), count, wanted)


def require_all_latents(target: Target) -> None:
    for name in set(target.program.hidden) - set(target.observed):
        raise ModelError(f"Site '{name}' is hidden from this guide, so the model cannot be run. Use Predictive.")
