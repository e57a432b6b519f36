"""Lower bounds on a guide's errors, from how far chains that start at its draws drift.

If the guide is right the chains are stationary from the start. Otherwise each marginal moves towards the truth, and
how far it has moved bounds its error from below (Wang, Kasprzak and Huggins, arXiv 2302.12419).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from ..model.sites import Site

#: The chance, over all of a model's coordinates, that noise alone gives any bound above zero.
_FALSE_ALARM = 0.05


class Drift(NamedTuple):
    """The worst bounds among a site's unconstrained coordinates."""

    site: str
    mean_error: float  # In the guide's SDs.
    too_narrow: float  # The true SD over the guide's, or 1.
    too_wide: float  # The guide's SD over the true one, or 1.


def measure(sites: Sequence[Site], guide: Tensor, chains: Tensor) -> list[Drift]:
    """Compare draws of the guide, shaped (draw, dim), with chains' late positions, shaped (sweep, chain, dim).

    Widths are compared by mean absolute deviation, which a few points in a long tail cannot sway.
    """
    centre, unit = guide.mean(0), guide.std(0)
    guide, chains = (guide - centre) / unit, (chains - centre) / unit
    spread = (chains - chains.mean((0, 1))).abs().mean(0) / guide.abs().mean(0)
    own_spread = guide.abs() / guide.abs().mean(0)
    margin = stats.t.isf(_FALSE_ALARM / (4 * (guide.shape[1] + len(sites))), chains.shape[1] - 1)

    def bounds(moved: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        error = margin * (moved.var(0) / len(moved) + own.var(0) / len(own)).sqrt()
        return moved.mean(0) - error, moved.mean(0) + error

    low, high = bounds(chains.mean(0), guide)
    shift, found, first = torch.maximum(low, -high).clamp(min=0), [], 0
    for site in sites:
        part = slice(first, first := first + site.size)
        # Averaging over a site shows an error that its coordinates share, though it is within the noise of each.
        low, high = bounds(
            *(torch.cat([x[:, part], x[:, part].mean(1, keepdim=True)], 1) for x in (spread, own_spread))
        )
        if site.size:
            wide = 1 / high.min().item() if high.min() > 0 else math.inf
            found.append(Drift(site.name, shift[part].max().item(), max(1.0, low.max().item()), max(1.0, wide)))
    return found
