"""Draws from a model's priors, and the priors' log density at posterior draws."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from pyro.distributions.util import scale_and_mask

from ..errors import REJECTIONS
from ..model.program.program import Program
from ..model.program.replay import Values, key, over_draws, run_at
from ..model.program.sites import Site, kind
from ..model.sandbox.handlers import Message
from ..model.sandbox.isolation import isolated
from .draws import as_chains
from .prediction import only, with_predictions
from .rows import by_element, is_scaled, log_density, unmasked
from .source import Source, collect

#: Which sites depend on which is read off this many posterior draws.
_PROBES = 8


def with_log_prior(program: Program, chunks: Iterable[Values], names: Sequence[str]) -> Iterator[Values]:
    """The draws, with each named site's log density added under ``key("log_prior", name)``."""

    def log_prior(values: Values) -> Values:
        sites = run_at(program, values).sites
        with isolated():
            return {key("log_prior", n): scale_and_mask(log_density(sites[n]), sites[n]["scale"]) for n in names}

    return over_draws(program, log_prior, chunks)


def draw_prior(
    source: Source, count: int, priors: Sequence[str], observed: Sequence[str]
) -> dict[str, dict[str, np.ndarray]]:
    """ArviZ's groups ``prior`` and ``prior_predictive``, without the sites that cannot be drawn.

    :param priors: The latent sites, and the factors that are part of the prior.
    """
    program = source.target.program
    latents = [site.name for site in program.sites]
    reasons, left_out = _undrawable(source, [name for name in priors if name not in latents])
    groups = {"prior": latents + program.names("deterministic"), "prior_predictive": observed}
    if reasons:
        listed = [name for names in groups.values() for name in names if name in left_out]
        warnings.warn(f"The prior groups leave out {listed}, since {'; and '.join(reasons)}.", stacklevel=4)
    groups = {group: [name for name in names if name not in left_out] for group, names in groups.items()}

    # Posterior draws stand in for the sites that are left out, so that the model can run.
    placeholders = source.chunks(count) if left_out else iter([{"": torch.zeros(count, device=program.device)}])
    names = [name for names in groups.values() for name in names]
    if not names:
        return {}
    try:
        chunks = with_predictions(program, only(placeholders, list(left_out)), names)
        values = collect(chunks, count, [key("predicted", name) for name in names])
    except (*REJECTIONS, RuntimeError) as error:
        failed = groups["prior_predictive"] or names
        warnings.warn(f"The prior groups leave out {failed}, which fail at the priors' draws: {error}", stacklevel=4)
        return draw_prior(source, count, priors, []) if groups["prior_predictive"] else {}
    return {group: {n: as_chains(values[key("predicted", n)], 1) for n in names} for group, names in groups.items()}


@torch.no_grad()
def _undrawable(source: Source, factors: Sequence[str]) -> tuple[list[str], set[str]]:
    """Why running the model would not draw some sites from their prior, and all the sites that this affects."""
    program = source.target.program
    draws = collect(source.chunks(_PROBES), _PROBES)
    first, *others = ({name: value[index] for name, value in draws.items()} for index in range(_PROBES))
    sites = run_at(program, first).sites
    left_out = {site.name for site in program.sites if not _can_draw(site, sites[site.name])}
    reasons = [f"the prior of '{name}' is improper, masked, scaled or cannot be sampled" for name in sorted(left_out)]
    if not (left_out or factors):
        return [], set()

    first |= {name: sites[name]["value"] for name in program.enumerated}

    def readings(values: Values) -> Values:
        run = run_at(program, values).sites
        with isolated():
            return {n: m["value"] if kind(m) == "deterministic" else log_density(m) for n, m in run.items()}

    # A site's children are those whose density, or deterministic value, changes with it.
    before = readings(first)
    children: dict[str, set[str]] = {name: set() for name in first}
    for name in children:
        is_discrete = name in program.enumerated
        for value in sites[name]["fn"].enumerate_support() if is_discrete else (other[name] for other in others):
            after = readings(first | {name: value})
            children[name] |= {child for child in before if not torch.equal(after[child], before[child])}

    # A factor reweights all its ancestors, and any site that is left out takes its descendants with it.
    for factor in factors:
        reweighted = {factor}
        for name in reversed([name for name in sites if name in children]):
            reweighted |= {name} if children[name] & reweighted else set()
        if reweighted - {factor}:
            reasons.append(f"the pyro.factor '{factor}' is taken for part of the prior, and cannot be sampled")
            left_out |= reweighted - {factor}
    for name in sites:
        left_out |= children.get(name, set()) if name in left_out else set()
    return reasons, left_out


def _can_draw(site: Site, msg: Message) -> bool:
    """Whether sampling a site's distribution gives its prior. ``dist.mask(False)``, a flat prior, would not."""
    try:
        msg["fn"].sample()
    except NotImplementedError:
        return False
    counted = unmasked(by_element(msg)).reshape(*msg["fn"].batch_shape, -1).all(-1)
    if site.unused is not None:
        counted = counted | site.unused.cpu()
    is_subsampled = any(frame.full_size not in (None, frame.size) for frame in msg["cond_indep_stack"])
    return bool(counted.all()) and (is_subsampled or not is_scaled(msg))
