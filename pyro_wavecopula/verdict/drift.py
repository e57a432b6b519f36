"""Lower bounds on a guide's errors, from how far chains that start at its draws drift.

If the guide is right the chains are stationary from the start. Otherwise each marginal moves towards the truth, and
how far it has moved bounds its error from below (Wang, Kasprzak and Huggins, arXiv 2302.12419). That needs no
convergence, so even short chains can refute a guide. They cannot confirm it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from ..model.program.sites import Site
from ..sampler.convergence import by_superchain

#: The chance, over all of a model's coordinates, that noise alone gives any bound above zero.
FALSE_ALARM = 0.05
#: An error is reported when its lower bound passes these: in SDs for a mean, and as a ratio for an SD.
MEAN_LIMIT, WIDTH_LIMIT = 0.15, 1.15
#: The Kolmogorov-Smirnov distance between two normals, for each SD of shift and each unit of their log ratio.
_KS_OF_SHIFT, _KS_OF_LOG_RATIO = 0.4, 0.24


class Drift(NamedTuple):
    """The worst bounds among a site's unconstrained coordinates."""

    site: str
    mean_error: float = 0.0  # In the guide's SDs.
    too_narrow: float = 1.0  # The true SD over the guide's, or 1.
    too_wide: float = 1.0  # The guide's SD over the true one, or 1.

    def complaints(self) -> list[tuple[float, str]]:
        """Each error that is large as well as certain, after about the Kolmogorov-Smirnov distance that it makes."""
        found = []
        if self.mean_error > MEAN_LIMIT:
            sentence = f"the mean of `{self.site}` is off by at least {round_down(self.mean_error)} SD"
            found.append((_KS_OF_SHIFT * self.mean_error, sentence))
        for ratio, word in [(self.too_narrow, "narrow"), (self.too_wide, "wide")]:
            if ratio > WIDTH_LIMIT:
                sentence = f"`{self.site}` is at least {round_down(ratio)} times too {word}"
                found.append((_KS_OF_LOG_RATIO * math.log(ratio), sentence))
        return found


def measure_drift(sites: Sequence[Site], guide: Tensor, chains: Tensor) -> list[Drift]:
    """Compare the guide's z, shaped ``(draws, dim)``, with the chains', shaped ``(iterations, chains, dim)``.

    Widths are compared by mean absolute deviation, which a few points in a long tail cannot sway.
    """
    centre, unit = guide.mean(0), guide.std(0)
    guide, chains = (guide - centre) / unit, (chains - centre) / unit
    deviation = guide.abs().mean(0)
    means = by_superchain(chains.mean(0))
    spreads = by_superchain((chains - chains.mean((0, 1))).abs().mean(0)) / deviation
    own_spreads = guide.abs() / deviation
    margin = stats.t.isf(FALSE_ALARM / (4 * (guide.shape[1] + len(sites))), len(means) - 1)

    def bounds(moved: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        error = margin * (moved.var(0) / len(moved) + own.var(0) / len(own)).sqrt()
        return moved.mean(0) - error, moved.mean(0) + error

    low, high = bounds(means, guide)
    sizes = [site.size for site in sites]
    shifts = torch.maximum(low, -high).clamp(min=0).split(sizes)
    found = []
    for site, shift, moved, own in zip(sites, shifts, spreads.split(sizes, 1), own_spreads.split(sizes, 1)):
        if site.size:
            low, high = bounds(_with_mean(moved), _with_mean(own))
            too_wide = 1 / high.min().item() if high.min() > 0 else math.inf
            found.append(Drift(site.name, shift.max().item(), max(1.0, low.max().item()), max(1.0, too_wide)))
    return found


def round_down(bound: float) -> str:
    """To about two figures, so that it stays a lower bound."""
    scale = 100 if bound < 1.5 else 10
    return f"{math.floor(min(bound, 1e6) * scale) / scale:g}"


def _with_mean(columns: Tensor) -> Tensor:
    """Averaging over a site shows an error that its coordinates share, though it is within the noise of each."""
    return torch.cat([columns, columns.mean(1, keepdim=True)], 1)
