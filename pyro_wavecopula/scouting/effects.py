"""Looks for a second peak along each of a hierarchy's effects, which the search carries along and does not explore."""

import math

import torch
from torch import Tensor

from ..approximation import Setup
from ..cost import VALUE_SHARE
from ..model.density.density import Density
from ..model.program.sites import columns
from .coordinates import beyond_valley
from .search import MAX_LEFT_OUT

#: The density is read at so many points on either side of an effect, out to this multiple of its site's largest draw.
_STEPS, _REACH = 24, 2.0
#: Chains do not cross a valley of this many nats.
_IMPASSABLE = 8.0


def effect_with_another_mode(setup: Setup, density: Density, draws: Tensor, seconds: float) -> str | None:
    """A conditioned site with a peak of some mass beyond a deep valley, while the other latents are at their medians.

    :param draws: Rows of z from the proposal.
    :param seconds: The nominal time to aim at. If that is short, evenly spaced effects stand for the others.
    """
    sites = [site for site in setup.sites if setup.is_conditioned(site) and site.size]
    if not sites:
        return None
    points, centre = 2 * (_STEPS + 1), draws.median(0).values
    affordable = min(setup.batch, seconds / (VALUE_SHARE * density.cost.point)) / (points * len(sites))
    for site in sites:
        own = columns(setup.sites, [site.name]).to(draws.device)
        reach = _REACH * draws[:, own].abs().max()
        own = own[:: math.ceil(len(own) / max(1, affordable))]

        here = centre[own, None, None]
        ends = reach * centre.new_tensor([[-1], [1]]) - here
        shares = torch.linspace(0, 1, _STEPS).to(centre).expand(len(own), 2, -1)
        # The effect's mirror image is among the points, since a peak there may be too narrow for the others to meet.
        shares = torch.cat([shares, (-2 * here / ends).clamp(min=0)], 2).sort(2).values
        z = centre.repeat(len(own), points, 1)
        z[torch.arange(len(own), device=own.device), :, own] = (here + shares * ends).flatten(1)

        heights = density.evaluate(z.flatten(0, 1), gradient=False).log_density.view_as(shares)
        if (beyond_valley(heights, _IMPASSABLE) & (heights > heights[..., :1] + math.log(MAX_LEFT_OUT))).any():
            return site.name
    return None
