"""All that a comparison needs of the guide's draws: running averages, whose size does not grow with their number."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..sampler.convergence import share_below
from .thresholds import Thresholds


class Tally(NamedTuple):
    """The share of the draws at or below each threshold: plain, and by their importance weights w and by w²."""

    thresholds: Thresholds  # With the plain shares.
    draws: int
    weighted: Tensor  # Of shape (2, thresholds, quantities).
    log_totals: Tensor  # log Σ w and log Σ w².

    @classmethod
    def empty(cls, values: Tensor) -> "Tally":
        """At thresholds with these ``values``."""
        zeros = torch.zeros_like(values, dtype=torch.float64)
        return cls(Thresholds(values, zeros), 0, zeros.expand(2, -1, -1), zeros.new_full((2,), -torch.inf))

    def add(self, table: Tensor, log_weights: Tensor | None) -> "Tally":
        """With further draws, of shape ``(count, quantities)``. Any that were not weighed count as plain ones only."""
        (values, cdf), draws = self.thresholds, self.draws + len(table)
        thresholds = Thresholds(values, cdf + len(table) / draws * (share_below(table, values) - cdf))
        if log_weights is None or not log_weights.isfinite().any():
            return self._replace(thresholds=thresholds, draws=draws)

        logs = torch.stack([log_weights, 2 * log_weights])
        log_totals = self.log_totals.logaddexp(logs.logsumexp(1))
        shares = (logs - log_totals[:, None]).exp()
        weighted = self._weighted_below(shares, table)
        weighted += (self.log_totals - log_totals).exp().view(2, 1, 1) * self.weighted
        return Tally(thresholds, draws, weighted, log_totals)

    def reweighted(self, table: Tensor, before: Tensor, after: Tensor) -> "Tally":
        """With other log weights for some draws that were already added."""
        powers = before.new_tensor([[1], [2]])
        changes = (powers * after - self.log_totals[:, None]).exp() - (powers * before - self.log_totals[:, None]).exp()
        growth = 1 + changes.sum(1)
        weighted = (self.weighted + self._weighted_below(changes, table)) / growth.view(2, 1, 1)
        return self._replace(weighted=weighted, log_totals=self.log_totals + growth.log())

    def _weighted_below(self, shares: Tensor, table: Tensor) -> Tensor:
        return torch.stack([shares @ (table <= row).double() for row in self.thresholds.values], 1)
