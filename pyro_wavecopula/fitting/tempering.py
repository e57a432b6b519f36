"""Weights a step's draws, so that the fit covers the posterior's mass.

The ELBO's optimum is too narrow wherever the family cannot match the posterior. Weighting each draw's path gradient by
(p / q)^α follows an α-divergence instead. At α = 1 that is KL(p ‖ q), whose optimum has the posterior's own marginals
as nearly as the family allows.
"""

import math

import torch
from torch import Tensor

#: The share of the effective draws that may be lost at α = 1. A smaller α mends less, so may lose less in proportion.
MAX_LOSS = 0.6
#: This much of the ELBO's gradient is kept, since it alone repels draws that the posterior all but rules out.
EVEN = 0.1


class Tempering:
    """Holds α as high as the importance weights can bear, up to 1. If not ``active``, all draws count equally."""

    def __init__(self, active: bool) -> None:
        self.power = 0.25 if active else 0.0

    def shares(self, log_weights: Tensor) -> Tensor:
        """The weights of one step's draws, which sum to one. They also set the next step's α."""
        count, shares = len(log_weights), (self.power * log_weights.detach()).softmax(0)
        loss = 1 - 1 / (count * shares.square().sum().item())
        if self.power and math.isfinite(loss):
            self.power = min(1.0, max(0.01, self.power * math.exp(0.5 * (MAX_LOSS * self.power - loss))))
        return torch.lerp(shares, torch.full_like(shares, 1 / count), EVEN)
