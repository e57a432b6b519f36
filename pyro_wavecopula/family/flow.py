"""A wavelet copula whose coordinates shift and stretch with the leading ones, θ, beyond what a copula can do.

Two flows follow the copula. The *curve* is an autoregressive flow: it shifts and scales each coordinate of θ
by a function of the earlier ones. The *bend* is a coupling layer: it shifts and scales the rest, η, by a function of θ.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .copulas import Copula
from .joint import WaveletCopula
from .marginal import WaveletMarginal

#: How many weights each pair of coordinates takes, in a bend and in a curve.
BEND_WEIGHTS, CURVE_WEIGHTS = 3, 4
#: A hinge is a softplus of this sharpness. It turns this many SDs out, and is lowered by about its mean.
_SHARPNESS, _KNEE, _HINGE_MEAN = 2, 0.5, 0.3
#: A curve's hinges level off at this height, since they also stretch.
_HINGE_CAP = 4


class Coupling(NamedTuple):
    """The map (θ, η) → (θ, η exp(tanh(t / 2) C) + hinges(t) B), where t is θ standardised."""

    centre: Tensor
    unit: Tensor
    weights: Tensor  # B stacked on C, of shape (3 * leading, trailing).

    def terms(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """From θ ``(count, leading)``, the shift and the log of the stretch, each ``(count, trailing)``."""
        t, count = (theta - self.centre) / self.unit, 2 * len(self.centre)
        hinges = softplus(torch.cat([t, -t], 1) - _KNEE, beta=_SHARPNESS) - _HINGE_MEAN
        return hinges @ self.weights[:count], (0.5 * t).tanh() @ self.weights[count:]


class Autoregression(NamedTuple):
    """The map t → t exp(hinges(t) C) + hinges(t) B of standardised θ, in which B and C look only at earlier ones."""

    centre: Tensor
    unit: Tensor
    weights: Tensor  # [B C], of shape (2 * leading, 2 * leading): four strictly upper triangles.

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """From ``(count, leading)``: θ of that shape, and the log-determinant ``(count,)``."""
        t = (x - self.centre) / self.unit
        shift, log_stretch = self._terms(t)
        return torch.addcmul(self.centre, self.unit, torch.addcmul(shift, t, log_stretch.exp())), log_stretch.sum(1)

    def inverse(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """x, and the forward map's log-determinant there. Each pass makes one more coordinate exact."""
        t = target = (theta - self.centre) / self.unit
        for _ in range(self.centre.shape[0]):
            shift, log_stretch = self._terms(t)
            t = (target - shift) * (-log_stretch).exp()
        return torch.addcmul(self.centre, self.unit, t), log_stretch.sum(1)

    def carry(self, x: Tensor, score: Tensor) -> Tensor:
        """From the gradient of a log density at x, that of the curved density at θ: J⁻ᵀ (score - ∇ log det J)."""
        t = (x - self.centre) / self.unit
        both = torch.cat([t, -t], 1) - _KNEE
        slopes = (1 - _capped(both).square()) * (_SHARPNESS * both).sigmoid()
        rising, falling = (slopes[..., None] * self.weights).chunk(2, 1)
        of_shift, of_log_stretch = (rising - falling).chunk(2, 2)  # Each (count, by t, of t).

        stretch = self._terms(t)[1].exp()
        transposed = torch.diag_embed(stretch) + of_shift + of_log_stretch * (t * stretch)[:, None]
        gradient = score * self.unit - of_log_stretch.sum(2)
        return torch.linalg.solve_triangular(transposed, gradient[..., None], upper=True)[..., 0] / self.unit

    def _terms(self, t: Tensor) -> tuple[Tensor, ...]:
        hinges = _HINGE_CAP * _capped(torch.cat([t, -t], 1) - _KNEE) - _HINGE_MEAN
        return (hinges @ self.weights).chunk(2, 1)


def _capped(beyond_knee: Tensor) -> Tensor:
    return (softplus(beyond_knee, beta=_SHARPNESS) / _HINGE_CAP).tanh()


class FlowCopula(WaveletCopula):
    """``marginals`` and ``copula`` describe the coordinates before the curve and the bend."""

    def __init__(
        self, marginals: WaveletMarginal, copula: Copula, bend: Coupling, curve: Autoregression | None = None
    ) -> None:
        super().__init__(marginals, copula, validate_args=False)
        self.bend, self.curve = bend, curve

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        noise = torch.randn(shape, dtype=torch.float64, device=self.marginals.loc.device)
        return self.from_noise(noise.view(-1, shape[-1]))[0].view(shape)

    def from_noise(self, noise: Tensor, path_gradient: bool = False) -> tuple[Tensor, Tensor]:
        value, log_prob, score = self._draw(noise, path_gradient)
        straight, eta = self._split(value)
        theta, log_det = self.curve(straight) if self.curve else (straight, log_prob.new_zeros(()))
        shift, log_stretch = self.bend.terms(theta)
        bent = torch.cat([theta, torch.addcmul(shift, eta, log_stretch.exp())], 1)
        if score is None:
            return bent, log_prob - log_det - log_stretch.sum(1)

        # The path gradient holds the density's own weights fixed, the curve's and the bend's among them.
        if self.curve:
            fixed = self.curve._replace(weights=self.curve.weights.detach())
            of_theta, of_eta = self._split(score)
            score = torch.cat([fixed.carry(straight.detach(), of_theta), of_eta], 1)
        shift, log_stretch = self.bend._replace(weights=self.bend.weights.detach()).terms(theta)
        unbent = torch.cat([theta, (self._split(bent)[1] - shift) * (-log_stretch).exp()], 1)
        log_prob = log_prob + ((unbent - unbent.detach()) * score).sum(1)
        return bent, log_prob - log_det.detach() - log_stretch.sum(1)

    def to_noise(self, value: Tensor) -> tuple[Tensor, Tensor]:
        theta, eta = self._split(value.double())
        shift, log_stretch = self.bend.terms(theta)
        straight, log_det = self.curve.inverse(theta) if self.curve else (theta, 0.0)
        noise, log_prob = super().to_noise(torch.cat([straight, (eta - shift) * (-log_stretch).exp()], 1))
        return noise, log_prob - log_det - log_stretch.sum(1)

    def _split(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return value[:, : len(self.bend.centre)], value[:, len(self.bend.centre) :]
