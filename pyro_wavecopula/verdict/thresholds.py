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
#: Thresholds need not be exact quantiles, so they come from at most this many draws, and this many numbers.
_DRAWS, _ELEMENTS = 4000, 2_000_000


class Thresholds(NamedTuple):
    """Of one sample. Both have shape ``(len(LEVELS) + 2, quantities)``."""

    values: Tensor
    cdf: Tensor  # The share of the sample at or below each.

    @classmethod
    def of(cls, table: Tensor) -> "Thresholds":
        """From draws of shape ``(count, quantities)``."""
        count = min(len(table), _DRAWS, max(_DRAWS // 4, _ELEMENTS // table.shape[1]))
        columns = table[torch.linspace(0, len(table) - 1, count).long()].T.contiguous()
        ordered = np.sort(columns.cpu().numpy())  # Several times as fast as torch's, which also finds the order.
        quantiles = torch.from_numpy(ordered[:, [int(level * count) for level in LEVELS]]).T.to(table).contiguous()
        median = quantiles[len(LEVELS) // 2]
        ends = median + STRETCH * (quantiles[[0, -1]] - median)
        # A quantile at the largest value says nothing, as with an indicator that is nearly always 1. Just below does.
        below = quantiles.nextafter(torch.full_like(quantiles, -torch.inf))
        values = torch.cat([torch.where(quantiles == columns.amax(1), below, quantiles), ends])
        return cls(values, share_below(table, values))

    def slack(self) -> Tensor:
        """The mass between each end of the 90% interval and its stretched end: ``(2, quantities)``."""
        return outward(self.cdf[[0, len(LEVELS) - 1]] - self.cdf[ENDS])


def outward(cdf_change: Tensor) -> Tensor:
    """A change in the CDF at a lower and an upper point, as the change in the mass beyond each."""
    return cdf_change * cdf_change.new_tensor([[1], [-1]])
