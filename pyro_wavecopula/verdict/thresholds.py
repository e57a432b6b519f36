"""The points at which two distributions of each scalar are compared."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..sampler.convergence import share_below

#: Quantiles, symmetric about the median. For smooth densities, the largest gap at these is within a few per cent of
#: the Kolmogorov-Smirnov distance.
LEVELS = [0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95]
#: The 90% interval is also stretched by this factor about the median. If no more than 5% of the posterior lies beyond
#: each end of that, the interval has at least 1 / 1.15 = 0.87 of its true width.
STRETCH = 1.15
#: Rows of a table of thresholds: the quantiles, then the lower and the upper stretched end.
QUANTILES, ENDS = slice(len(LEVELS)), slice(len(LEVELS), None)
#: Thresholds need not be exact quantiles, so they come from so many numbers, within these counts of draws.
_ELEMENTS, _LEAST_DRAWS, _MOST_DRAWS = 2_000_000, 1000, 4000


class Thresholds(NamedTuple):
    """Of one sample. Both have shape ``(len(LEVELS) + 2, quantities)``."""

    values: Tensor
    cdf: Tensor  # The share of the sample at or below each.

    @classmethod
    def of(cls, table: Tensor) -> "Thresholds":
        """From draws of shape ``(count, quantities)``."""
        values = threshold_values(table)
        return cls(values, share_below(table, values))

    def slack(self) -> Tensor:
        """The mass between each end of the 90% interval and its stretched end: ``(2, quantities)``."""
        return outward(self.cdf[[0, len(LEVELS) - 1]] - self.cdf[ENDS])


def enough_draws(quantities: int) -> int:
    """How many draws place the thresholds."""
    return min(_MOST_DRAWS, max(_LEAST_DRAWS, _ELEMENTS // quantities))


def threshold_values(table: Tensor) -> Tensor:
    """From draws of shape ``(count, quantities)``."""
    count = min(len(table), enough_draws(table.shape[1]))
    rows = torch.linspace(0, len(table) - 1, count).long()
    return torch.cat([_values(block[rows].T.contiguous()) for block in table.split(_ELEMENTS // count, 1)], 1)


def _values(columns: Tensor) -> Tensor:
    ordered = np.sort(columns.cpu().numpy())  # Several times as fast as torch's, which also finds the order.
    ranks = [int(level * columns.shape[1]) for level in LEVELS]
    quantiles = torch.from_numpy(ordered[:, ranks]).T.to(columns).contiguous()
    median = quantiles[len(LEVELS) // 2]
    ends = median + STRETCH * (quantiles[[0, -1]] - median)
    # A quantile at the largest value says nothing, as with an indicator that is nearly always 1. Just below does.
    below = quantiles.nextafter(torch.full_like(quantiles, -torch.inf))
    return torch.cat([torch.where(quantiles == columns.amax(1), below, quantiles), ends])


def outward(cdf_change: Tensor) -> Tensor:
    """A change in the CDF at a lower and an upper point, as the change in the mass beyond each."""
    return cdf_change * cdf_change.new_tensor([[1], [-1]])
