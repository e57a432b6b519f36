"""Weights a step's draws, so that the fit covers the posterior's mass.

The ELBO's optimum is too narrow wherever the family cannot match the posterior. Weighting each draw's path gradient by
(p / q)^α follows an α-divergence instead. At α = 1 that is KL(p ‖ q), whose optimum has the posterior's own marginals
as nearly as the family allows.
"""

import math

import torch
from torch import Tensor

#: The weights may reduce the effective sample size by the share α times this.
_MAX_LOSS = 0.6
#: This much of the ELBO's gradient is kept, since it alone repels draws that the posterior all but rules out.
_ELBO_SHARE = 0.1
#: α begins low, as the start's weights may be poor. It moves by multiples, so it must stay above zero to recover.
_FIRST_POWER = 0.25
_LEAST_POWER, _HOPELESS_POWER = 0.01, 0.1
#: Each step adds to log α this multiple of the allowed loss less the actual loss. α then settles in some ten steps.
_ADAPTATION_RATE = 0.5
_MEMORY_RATE = 0.1


class Tempering:
    """Keeps α as high as the effective sample size allows, up to 1. If not ``active``, all draws count equally.

    :ivar loss: A running mean of 1 - (effective sample size) / (number of draws).
    """

    def __init__(self, active: bool) -> None:
        self.power = _FIRST_POWER if active else 0.0
        self.loss = 0.0

    @property
    def is_hopeless(self) -> bool:
        """Whether the weights are so uneven that, at α = 1, far under 1% of the draws would be effective."""
        return 0 < self.power < _HOPELESS_POWER

    def shares(self, log_weights: Tensor) -> Tensor:
        """From log p - log q ``(draws,)``, the draws' weights, which sum to one. They also set the next step's α."""
        tempered = self._tempered(log_weights)
        return torch.lerp(tempered, torch.full_like(tempered, 1 / len(tempered)), _ELBO_SHARE)

    def score_shares(self, log_weights: Tensor) -> Tensor:
        """The c for which Σ cᵢ ∇ log q(zᵢ), at fixed draws, estimates the same gradient: (share - 1 / draws) / α.

        It is noisier than the path gradient, but needs no gradient of p, so it alone sees an edge where p drops to 0.
        """
        power = self.power
        tempered = self._tempered(log_weights, among=int((log_weights > -math.inf).sum()))
        return (tempered - 1 / len(tempered)) / power

    def _tempered(self, log_weights: Tensor, among: int | None = None) -> Tensor:
        """(p / q)^α, normalised. α then adapts to the share of ``among`` draws, by default all, that are effective."""
        shares = (self.power * log_weights.detach()).softmax(0)
        loss = 1 - 1 / ((among or len(shares)) * shares.square().sum().item())
        if self.power and math.isfinite(loss):
            self.loss += _MEMORY_RATE * (loss - self.loss)
            power = self.power * math.exp(_ADAPTATION_RATE * (_MAX_LOSS * self.power - loss))
            self.power = min(1.0, max(_LEAST_POWER, power))
        return shares
