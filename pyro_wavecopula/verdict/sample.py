"""The guide's side of a comparison: a sample that grows as more precision is needed."""

import torch
from torch import Tensor

from ..correction.importance import Weights, draw_cost, log_weights, tail_size, value_cost
from ..correction.proposal import Proposal
from ..model.target import Target
from .quantities import Quantities
from .tally import Tally
from .thresholds import enough_draws, threshold_values

#: Enough draws of z are kept to start the chains and to measure their drift: so many numbers, within these counts.
_KEPT_ELEMENTS, _LEAST_KEPT, _MOST_KEPT = 4_000_000, 128, 2000
#: The most draws that are weighed, unless the user asks for more.
MAX_WEIGHED = 16_000


class GuideSample:
    """Draws are held until there are enough to place the thresholds. From then on they are only tallied.

    :ivar z: The first draws, of shape ``(count, dim)``.
    :ivar weights: Those of the draws that were weighed, which come first.
    :ivar spent: Nominal seconds so far.
    """

    def __init__(self, proposal: Proposal, target: Target, quantities: Quantities) -> None:
        setup = proposal.setup
        self._proposal, self._density, self._quantities = proposal, target.density, quantities
        self.z = proposal.centre.new_zeros(0, setup.dim, dtype=torch.float64)
        self.weights = Weights(self.z.new_zeros(0))
        self.spent, self._count = 0.0, 0
        self._held: list[tuple[Tensor, Tensor | None]] = []  # Batches of quantities, with their log weights.
        self._tally: Tally | None = None
        self._heaviest: tuple[Tensor, Tensor] | None = None  # The rows that smoothing may reweight, and their numbers.

        self.draw_cost = draw_cost(setup) + (value_cost(target.density) if quantities.derived else 0)
        self.weighed_cost = self.draw_cost + value_cost(target.density)

    def grow(self, size: int, weigh: bool) -> None:
        """Bring the sample up to ``size`` draws. Weighed ones must be asked for first."""
        kept = min(_MOST_KEPT, max(_LEAST_KEPT, _KEPT_ELEMENTS // self.z.shape[1]))
        for z, log_prob in self._proposal.batches(size - self._count):
            table, log = self._quantities(z), log_weights(self._density, z, log_prob) if weigh else None
            if len(self.z) < kept:
                self.z = torch.cat([self.z, z[: kept - len(self.z)]])
            if log is not None:
                self._add_weights(table, log, tail_size(max(MAX_WEIGHED, size)))
            self._count += len(z)
            self.spent += len(z) * (self.weighed_cost if weigh else self.draw_cost)
            self._held.append((table, log))
            if self._count >= enough_draws(table.shape[1]):
                self._tally, self._held = self.tally(), []

    def smoothed_tally(self) -> Tally:
        """Of draws that were all weighed, with their weights Pareto-smoothed."""
        assert self._heaviest is not None
        table, rows = self._heaviest
        return self.tally().reweighted(table, self.weights.log[rows], self.weights.smoothed[rows])

    def _add_weights(self, table: Tensor, log: Tensor, kept: int) -> None:
        rows = len(self.weights.log) + torch.arange(len(log), device=log.device)
        self.weights = Weights(torch.cat([self.weights.log, log]))
        if self._heaviest is not None:
            table, rows = torch.cat([self._heaviest[0], table]), torch.cat([self._heaviest[1], rows])
        top = self.weights.log[rows].topk(min(kept, len(rows))).indices
        self._heaviest = table[top], rows[top]

    def release(self) -> None:
        """Forget the draws, if those held take much memory. Their weights stay, and no more may be weighed."""
        self._heaviest = None
        # The processes of a sharded fit must go on to take the same random numbers.
        if self._density.joint.shards.max(sum(table.numel() for table, _ in self._held)) > _KEPT_ELEMENTS:
            self._count, self._held, self._tally = 0, [], None

    def tally(self) -> Tally:
        """Of all the draws so far."""
        tally = self._tally or Tally.empty(threshold_values(torch.cat([table for table, _ in self._held])))
        for batch in self._held:
            tally = tally.add(*batch)
        return tally

    def possible(self) -> Tensor:
        """The kept draws at which the density is known to be positive."""
        count = min(len(self.z), len(self.weights.log))
        return self.z[:count][self.weights.log[:count].isfinite()]
