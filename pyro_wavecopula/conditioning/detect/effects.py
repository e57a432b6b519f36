"""Chooses a model's effects: the sites whose width, in the prior or in the likelihood, follows other latents.

Sites are given by their positions in ``recorded.sites``.
"""

from collections.abc import Collection
from typing import NamedTuple

from ...model.density.recorded import RecordedModel
from ...model.program.sites import is_unbounded
from .products import nonlinear, products

#: A site of this many elements that sets the data's scale is taken for effects, such as a stochastic volatility.
_FIELD_SIZE = 16
#: Non-centred effects that are scalar sites, or have non-Gaussian priors, are conditioned only from this many.
LEAST_SCALED = 3


class Effects(NamedTuple):
    sites: set[int]  # All that are drawn given θ: the two sets below, and Gaussian sites such as their means.
    centred: set[int]  # Those whose prior's scale depends on a latent.
    scaled: set[int]  # Those that the model multiplies by other latents.


def non_gaussian_candidates(recorded: RecordedModel) -> list[str]:
    """The names of the sites with non-Gaussian priors that could be effects, if given a centre and spread."""
    sites, slots = recorded.sites, recorded.slots
    gaussian = _with_residuals(recorded)
    others = {
        position
        for position, site in enumerate(sites)
        if position not in gaussian and site.name in slots["term"] and not site.dependent and site.unused is None
    }
    with_parents = {site for site in others if _latents(recorded, "term", site) - {site}}

    nodes = recorded.joint.program.prototype.sites
    unbounded = {site for site in others if is_unbounded(nodes[sites[site].name]["fn"].support)}
    multiplied: set[int] = set()
    for product in products(recorded, unbounded) if unbounded else ():
        rivals = (product.multipliers & (unbounded | gaussian)) - product.linear
        if _size(recorded, product.linear) > _size(recorded, rivals):
            multiplied |= product.linear
    if _size(recorded, multiplied) < LEAST_SCALED:
        multiplied = set()
    return [sites[site].name for site in sorted(with_parents | multiplied)]


def choose_effects(recorded: RecordedModel) -> Effects:
    """Of the sites that have residuals, those that are not scales, noise parameters, bounds or a curve's parameters."""
    sites = recorded.sites
    effects = _with_residuals(recorded)
    centred = {site for site in effects if sites[site].unused is None and _latents(recorded, "scale", site)}
    non_gaussian = {site for site in effects if sites[site].name in recorded.standardised}
    effects -= _scales(recorded, effects, centred, non_gaussian)
    for position, site in enumerate(sites):
        if site.dependent:
            effects -= _latents(recorded, "value", position) - {position}

    # Where two candidates multiply each other, as in exp(log_scale) * z, the smaller is the other's scale.
    scaled: set[int] = set()
    for product in products(recorded, effects):
        kept = product.linear | scaled | (centred - non_gaussian)
        multipliers = product.multipliers - kept
        if _size(recorded, product.linear & effects) > _size(recorded, multipliers & effects - non_gaussian):
            effects -= multipliers
            if not product.multipliers & effects:
                scaled |= product.linear

    # A frequency or a position may have other modes, which the search looks for only among θ.
    varying = (centred | scaled) & effects
    effects -= nonlinear(recorded, {site for site in effects - varying if sites[site].size < _FIELD_SIZE}, varying)
    return Effects(effects, centred & effects, scaled & effects)


def _scales(recorded: RecordedModel, candidates: set[int], centred: set[int], non_gaussian: set[int]) -> set[int]:
    """The sites that set a prior's scale, or the noise of the data."""
    positions = {site.name: position for position, site in enumerate(recorded.sites)}
    fields = (centred - non_gaussian) | {site for site in candidates if recorded.sites[site].size >= _FIELD_SIZE}
    found: set[int] = set()
    for name, (slot,) in recorded.slots["scale"].items():
        sources = recorded.reach[slot]
        if name in recorded.standardised:
            # A Gamma's or a Beta's spread depends on its mean, which may be made of other effects.
            found |= sources - fields
        elif name in positions or not sources & fields:
            found |= sources
    return found


def _with_residuals(recorded: RecordedModel) -> set[int]:
    usable = recorded.slots["residual"].keys() & recorded.slots["term"].keys()
    return {position for position, site in enumerate(recorded.sites) if site.name in usable}


def _latents(recorded: RecordedModel, role: str, site: int) -> set[int]:
    """The sites that one site's tensor of this role depends on."""
    (slot,) = recorded.slots[role][recorded.sites[site].name]
    return {source for source in recorded.reach[slot] if source < len(recorded.sites)}


def _size(recorded: RecordedModel, sites: Collection[int]) -> int:
    return sum(recorded.sites[site].size for site in sites)
