"""The guide's side of a comparison: a sample that grows as more precision is needed."""

import torch
from torch import Tensor

from ..approximation import Approximation
from ..model.target import Target
from .importance import Weights, draw_cost, guide_draws, log_weights, value_cost
from .quantities import Quantities

#: Enough draws of z are kept to start the chains and to measure their drift: so many numbers, within these counts.
_KEPT_ELEMENTS, _LEAST_KEPT, _MOST_KEPT = 4_000_000, 128, 2000


class GuideSample:
    """:ivar z: The first draws, of shape ``(count, dim)``.
    :ivar table: The quantities of all the draws, of shape ``(count, quantities)``.
    :ivar weights: Those of the draws that were weighed, which come first.
    :ivar spent: Nominal seconds so far.
    """

    def __init__(self, approximation: Approximation, target: Target, quantities: Quantities) -> None:
        setup = approximation.setup
        self._approximation, self._density, self._quantities = approximation, target.density, quantities
        self.z = approximation.weights.new_zeros(0, setup.dim, dtype=torch.float64)
        self.table: Tensor = approximation.weights.new_zeros(0)
        self.weights = Weights(self.z.new_zeros(0))
        self.spent = 0.0

        self.draw_cost = draw_cost(setup) + (value_cost(target.density) if quantities.derived else 0)
        self.weighed_cost = self.draw_cost + value_cost(target.density)

    def __len__(self) -> int:
        return len(self.table)

    def grow(self, size: int, weigh: bool) -> None:
        """Bring the sample up to ``size`` draws. Weighed ones must be asked for first."""
        if size <= len(self):
            return
        count = size - len(self)
        kept = min(_MOST_KEPT, max(_LEAST_KEPT, _KEPT_ELEMENTS // self.z.shape[1]))
        firsts, tables, logs = [self.z], [self.table], [self.weights.log]
        for z, log_prob in guide_draws(self._approximation, count):
            firsts.append(z[: kept - sum(map(len, firsts))].clone())
            tables.append(self._quantities(z))
            if weigh:
                logs.append(log_weights(self._density, z, log_prob))
        self.z, self.table, self.weights = torch.cat(firsts), torch.cat(tables), Weights(torch.cat(logs))
        self.spent += count * (self.weighed_cost if weigh else self.draw_cost)

    def possible(self) -> Tensor:
        """The kept draws at which the density is known to be positive."""
        count = min(len(self.z), len(self.weights.log))
        return self.z[:count][self.weights.log[:count].isfinite()]
