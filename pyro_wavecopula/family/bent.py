"""A wavelet copula whose trailing coordinates shift and stretch with the leading ones, beyond what a copula can do."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .copulas import Copula
from .joint import WaveletCopula
from .marginal import WaveletMarginal

#: How many weights each pair of a leading and a trailing coordinate takes.
BEND_WEIGHTS = 3
#: A hinge is a softplus of this sharpness. It turns this many SDs out, and is lowered by about its mean.
_SHARPNESS, _KNEE, _HINGE_MEAN = 2, 0.5, 0.3


class Bend(NamedTuple):
    """The map (θ, η) → (θ, η exp(tanh(t / 2) C) + hinges(t) B), where t is θ standardised."""

    centre: Tensor
    unit: Tensor
    weights: Tensor  # B stacked on C, of shape (3 * leading, trailing).

    def terms(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """From θ ``(count, leading)``, the shift and the log of the stretch, each ``(count, trailing)``."""
        t, count = (theta - self.centre) / self.unit, 2 * len(self.centre)
        hinges = softplus(torch.cat([t, -t], 1) - _KNEE, beta=_SHARPNESS) - _HINGE_MEAN
        return hinges @ self.weights[:count], (0.5 * t).tanh() @ self.weights[count:]


class BentCopula(WaveletCopula):
    """``marginals`` and ``copula`` describe the coordinates before the bend, so only θ's are true marginals."""

    def __init__(self, marginals: WaveletMarginal, copula: Copula, bend: Bend) -> None:
        super().__init__(marginals, copula, validate_args=False)
        self.bend = bend

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        noise = torch.randn(shape, dtype=torch.float64, device=self.marginals.loc.device)
        return self.from_noise(noise.view(-1, shape[-1]))[0].view(shape)

    def from_noise(self, noise: Tensor, path_gradient: bool = False) -> tuple[Tensor, Tensor]:
        value, log_prob, score = self._draw(noise, path_gradient)
        theta, eta = self._split(value)
        shift, log_stretch = self.bend.terms(theta)
        bent = torch.cat([theta, torch.addcmul(shift, eta, log_stretch.exp())], 1)
        if score is not None:
            # The path gradient holds the density's own weights fixed, the bend's among them.
            shift, log_stretch = self.bend._replace(weights=self.bend.weights.detach()).terms(theta)
            unbent = torch.cat([theta, (self._split(bent)[1] - shift) * (-log_stretch).exp()], 1)
            log_prob = log_prob + ((unbent - unbent.detach()) * score).sum(1)
        return bent, log_prob - log_stretch.sum(1)

    def to_noise(self, value: Tensor) -> tuple[Tensor, Tensor]:
        theta, eta = self._split(value.double())
        shift, log_stretch = self.bend.terms(theta)
        noise, log_prob = super().to_noise(torch.cat([theta, (eta - shift) * (-log_stretch).exp()], 1))
        return noise, log_prob - log_stretch.sum(1)

    def _split(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return value[:, : len(self.bend.centre)], value[:, len(self.bend.centre) :]
