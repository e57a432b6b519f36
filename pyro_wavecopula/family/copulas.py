"""The copulas, as distributions on the unit cube."""

from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from .base import normal_tail
from .factors import Diagonal, Factor, Triangular


class GaussianCopula(TorchDistribution):
    r"""The copula of :math:`\mathcal N(0, F F^\top)`.

    .. math:: c(u) = |P|^{-1/2} \exp\left(-x^\top (P^{-1} - I) \, x / 2\right), \qquad x = \Phi^{-1}(u)

    where :math:`P` is the correlation matrix of :math:`F F^\top`.

    :param factor: An unconstrained Cholesky factor :math:`F`, of shape ``(dim, dim)``. Its lower triangle is read,
        and its rows are normalised, so any values will do that leave the diagonal non-zero.
    """

    arg_constraints: dict = {}
    support = constraints.independent(constraints.unit_interval, 1)
    has_rsample = True

    def __init__(self, factor: Tensor | Factor, validate_args: bool | None = None) -> None:
        if isinstance(factor, Tensor):
            if factor.dim() != 2 or factor.shape[0] != factor.shape[1]:
                raise ValueError(f"factor must be one square matrix, but has shape {tuple(factor.shape)}.")
            self._dtype, factor = factor.dtype, Triangular(factor.tril().double())
        else:
            self._dtype = torch.get_default_dtype()
        self.factor, self.norms = factor, factor.marginal_sd()
        super().__init__(event_shape=self.norms.shape, validate_args=validate_args)
        if self._validate_args and not self.log_det().isfinite():
            raise ValueError("factor must be finite, with no zero on its diagonal.")

    def correlate(self, noise: Tensor) -> Tensor:
        """Normal scores with this copula's correlations, from independent ones."""
        return self.factor.apply(noise) / self.norms

    def decorrelate(self, x: Tensor) -> Tensor:
        """The inverse of :meth:`correlate`."""
        return self.factor.solve(x * self.norms)

    def log_det(self) -> Tensor:
        """The log-determinant of :meth:`correlate`."""
        return self.factor.log_det() - self.norms.log().sum()

    def log_density(self, x: Tensor, noise: Tensor) -> Tensor:
        """The log density at ``Φ(x)``, where ``x = correlate(noise)``."""
        return 0.5 * (x.square() - noise.square()).sum(-1) - self.log_det()

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn(self._extended_shape(sample_shape), dtype=torch.float64, device=self.norms.device)
        limits = torch.finfo(self._dtype)
        return normal_tail(-self.correlate(noise)).to(self._dtype).clamp(limits.tiny, 1 - limits.eps)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        x = torch.special.ndtri(value.double().clamp(1e-300, 1 - 2e-16))
        return self.log_density(x, self.decorrelate(x)).to(value.dtype)


class IndependenceCopula(GaussianCopula):
    """The uniform distribution on the unit cube of ``dim`` dimensions."""

    def __init__(self, dim: int, device: torch.device | None = None, validate_args: bool | None = None) -> None:
        super().__init__(Diagonal(torch.ones(dim, dtype=torch.float64, device=device)), validate_args)
