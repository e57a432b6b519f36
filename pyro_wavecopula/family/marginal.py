"""The wavelet marginal, as a distribution."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from .base import normal_tail
from .basis import coefficient_count, knot_count
from .quantiles import quantiles
from .shapes import Shapes


class WaveletMarginal(TorchDistribution):
    r"""A univariate density whose square root, relative to a base density, is a wavelet expansion.

    .. math:: q(z) = b(w) \, r(B(w)) / \text{scale}, \qquad w = (z - \text{loc}) / \text{scale}

    Here :math:`b` and :math:`B` are the base's density and CDF, and :math:`r` is piecewise linear through the squared
    inverse wavelet transform of ``coefficients``, normalised exactly: equations (20) and (21) of Piccirilli and
    Pinheiro, arXiv 2604.02116.

    >>> import torch
    >>> marginal = WaveletMarginal(0.0, 2.0, torch.ones(33))  # Constant coefficients give Normal(0, 2).
    >>> round(marginal.icdf(torch.tensor(0.975)).item(), 2)
    3.92

    :param loc: Location, of shape ``batch_shape``.
    :param scale: Positive scale, of shape ``batch_shape``.
    :param coefficients: Approximation coefficients, of shape ``(*batch_shape, count)``. With ``"db2"``, 33 give 64
        knots. Only their ratios matter.
    :param base: ``"normal"``, on which constant coefficients give ``Normal(loc, scale)``; or ``"uniform"``, the
        paper's bounded grid, here over ``loc ± 4 * scale``.
    :param wavelet: The name of an orthogonal wavelet in PyWavelets.
    :param knots: The number of knots. By default, all that the coefficients give.
    """

    arg_constraints = {"loc": constraints.real, "scale": constraints.positive, "coefficients": constraints.real_vector}
    has_rsample = True

    def __init__(
        self,
        loc: Tensor | float,
        scale: Tensor | float,
        coefficients: Tensor,
        *,
        base: str = "normal",
        wavelet: str = "db2",
        knots: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        count = int(coefficients.shape[-1])
        self.base, self.wavelet = base, wavelet
        self.knots = knot_count(wavelet, count) if knots is None else knots
        if count != (needed := coefficient_count(wavelet, self.knots)):
            raise ValueError(f"{self.knots} knots of {wavelet!r} take {needed} coefficients, but got {count}.")
        centre, unit = (v if isinstance(v, Tensor) else coefficients.new_tensor(v) for v in (loc, scale))
        if not centre.shape == unit.shape == coefficients.shape[:-1]:
            centre, unit, _ = torch.broadcast_tensors(centre, unit, coefficients[..., 0])
            coefficients = coefficients.expand(*centre.shape, count)
        self.loc, self.scale, self.coefficients = centre, unit, coefficients
        super().__init__(centre.shape, validate_args=validate_args)
        if self._validate_args and not coefficients.any(-1).all():
            raise ValueError("coefficients must not be all zero: their squared transform is the density.")
        self.shapes = Shapes(coefficients.reshape(-1, count), wavelet, base, self.knots)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        reach = self.shapes.base.reach * self.scale
        return constraints.interval(self.loc - reach, self.loc + reach) if self.base == "uniform" else constraints.real

    def expand(self, batch_shape: Any, _instance: Any = None) -> "WaveletMarginal":
        options: dict[str, Any] = {"base": self.base, "wavelet": self.wavelet, "knots": self.knots}
        loc = self.loc.expand(batch_shape)
        return WaveletMarginal(loc, self.scale, self.coefficients, validate_args=self._validate_args, **options)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn(self._extended_shape(sample_shape), dtype=self.loc.dtype, device=self.loc.device)
        return self.from_normal(noise)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        log_density = self._map(lambda w: self.shapes.to_normal(w).log_density, self._standardise(value))
        return log_density.to(self.loc.dtype) - self.scale.log()

    def cdf(self, value: Tensor) -> Tensor:
        x = self._map(lambda w: self.shapes.to_normal(w).x, self._standardise(value))
        return normal_tail(-x).to(self.loc.dtype)

    def icdf(self, value: Tensor) -> Tensor:
        x = torch.special.ndtri(torch.as_tensor(value, dtype=torch.float64, device=self.loc.device))
        ends = x.isinf() & (self.base == "normal")
        return torch.where(ends, x.sign().to(self.loc.dtype) * math.inf, self.from_normal(x.clamp(-40, 40)))

    def entropy(self) -> Tensor:
        """The paper's quadrature for the last term of its equation (25). It is near exact for smooth coefficients."""
        return self.shapes.entropy().view(self.batch_shape).to(self.loc.dtype) + self.scale.log()

    def from_normal(self, x: Tensor) -> Tensor:
        """``icdf(Φ(x))``, without losing the tails to rounding."""
        w = self._map(lambda x: quantiles(self.shapes, x).w, x.double())
        return (self.loc + self.scale * w).to(self.loc.dtype)

    def _standardise(self, value: Tensor) -> Tensor:
        return (torch.as_tensor(value, dtype=torch.float64, device=self.loc.device) - self.loc) / self.scale

    def _map(self, method: Callable[[Tensor], Tensor], value: Tensor) -> Tensor:
        """Apply a function of ``(density, point)`` matrices to values that broadcast with the batch."""
        index = torch.arange(self.loc.numel(), device=value.device).view(self.batch_shape)
        value, index = torch.broadcast_tensors(value, index)
        if value.shape[value.dim() - self.loc.dim() :] == self.batch_shape:
            return method(value.reshape(-1, self.loc.numel()).T).T.reshape(value.shape)
        order = index.reshape(-1).argsort(stable=True)
        points = method(value.reshape(-1)[order].view(self.loc.numel(), -1))
        return points.reshape(-1)[order.argsort()].view(value.shape)
