"""The copulas, as distributions on the unit cube. Equation numbers are the paper's.

They work with normal scores x = Φ⁻¹(u), which keep the tails' precision. All have the shape ``(..., dim)``.
"""

from abc import abstractmethod
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from .base import normal_tail
from .factors import Diagonal, Factor, Triangular

#: u is held within these, the float64 numbers nearest to 0 and 1 whose normal scores are well defined.
_LEAST, _MOST = 1e-300, 1 - 2e-16


class Copula(TorchDistribution):
    """The density c of equation (10), as a bijection from independent normal noise to normal scores."""

    arg_constraints: dict = {}
    support = constraints.independent(constraints.unit_interval, 1)
    has_rsample = True

    def __init__(self, dim: int, device: torch.device, validate_args: bool | None = None) -> None:
        self._device, self._dtype = device, torch.get_default_dtype()
        super().__init__(event_shape=torch.Size([dim]), validate_args=validate_args)

    @abstractmethod
    def correlate(self, noise: Tensor) -> Tensor:
        """Normal scores with this copula's dependence, from independent ones."""

    @abstractmethod
    def decorrelate(self, x: Tensor) -> Tensor:
        """The inverse of :meth:`correlate`."""

    @abstractmethod
    def log_density(self, x: Tensor, noise: Tensor) -> Tensor:
        """log c(Φ(x)), of shape ``(...,)``, where ``x = correlate(noise)``."""

    def gradient(self, x: Tensor, noise: Tensor) -> Tensor:
        """∂ log c / ∂x, which the path gradient takes."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(self.log_density(x, self.decorrelate(x)).sum(), x)[0]

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn(self._extended_shape(sample_shape), dtype=torch.float64, device=self._device)
        limits = torch.finfo(self._dtype)
        return normal_tail(-self.correlate(noise)).to(self._dtype).clamp(limits.tiny, 1 - limits.eps)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        x = torch.special.ndtri(value.double().clamp(_LEAST, _MOST))
        return self.log_density(x, self.decorrelate(x)).to(value.dtype)


class GaussianCopula(Copula):
    r"""The copula of :math:`\mathcal N(0, F F^\top)`, the paper's equation (15).

    .. math:: c(u) = |P|^{-1/2} \exp\left(-x^\top (P^{-1} - I) \, x / 2\right), \qquad x = \Phi^{-1}(u)

    where :math:`P` is the correlation matrix of :math:`F F^\top`.

    >>> import torch
    >>> copula = GaussianCopula(torch.tensor([[1.0, 0.0], [0.6, 0.8]]))  # A correlation of 0.6.
    >>> round(copula.log_prob(torch.tensor([0.5, 0.5])).exp().item(), 2)
    1.25

    :param factor: An unconstrained Cholesky factor :math:`F`, of shape ``(dim, dim)``. Its lower triangle is read,
        and its rows are normalised, so any values will do that leave the diagonal non-zero.
    """

    def __init__(self, factor: Tensor | Factor, validate_args: bool | None = None) -> None:
        dtype = torch.get_default_dtype()
        if isinstance(factor, Tensor):
            if factor.dim() != 2 or factor.shape[0] != factor.shape[1]:
                raise ValueError(f"factor must be one square matrix, but has shape {tuple(factor.shape)}.")
            dtype, factor = factor.dtype, Triangular(factor.tril().double())
        self.factor, self.norms = factor, factor.marginal_sd()
        super().__init__(self.norms.shape[0], self.norms.device, validate_args)
        self._dtype = dtype
        if self._validate_args and not self.log_det().isfinite():
            raise ValueError("factor must be finite, with no zero on its diagonal.")

    def correlate(self, noise: Tensor) -> Tensor:
        return self.factor.apply(noise) / self.norms

    def decorrelate(self, x: Tensor) -> Tensor:
        return self.factor.solve(x * self.norms)

    def log_det(self) -> Tensor:
        """The log-determinant of :meth:`correlate`, which is log |P| / 2."""
        return self.factor.log_det() - self.norms.log().sum()

    def log_density(self, x: Tensor, noise: Tensor) -> Tensor:
        return 0.5 * (x.square() - noise.square()).sum(-1) - self.log_det()

    def gradient(self, x: Tensor, noise: Tensor) -> Tensor:
        return x - self.factor.solve(noise, transposed=True) * self.norms


class IndependenceCopula(GaussianCopula):
    """The uniform distribution on the unit cube of ``dim`` dimensions, the paper's equation (12).

    >>> IndependenceCopula(3).sample().shape
    torch.Size([3])
    """

    def __init__(self, dim: int, device: torch.device | None = None, validate_args: bool | None = None) -> None:
        super().__init__(Diagonal(torch.ones(dim, dtype=torch.float64, device=device)), validate_args)
