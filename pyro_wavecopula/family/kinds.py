"""The copulas that a guide can learn: how each is made from weights, in the units of a Gaussian start.

Zero weights give the start's own dependence, or as much of it as the kind can hold. docs/code_map.md shows how to add
a kind. What a kind does with its weights is a stored format.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .copulas import Copula, GaussianCopula
from .factors import Diagonal, Factor, LowRank, Simple, TriangleProduct, Triangular

#: From this many coordinates, the dense factor is cheaper as two triangles than as their product.
CHAINED = 128
#: Up to this many weights can act on one coordinate without :func:`damping`.
_UNDAMPED = 16


@dataclass
class CopulaKind(ABC):
    start: Simple  # S, a factor of the start's covariance, over ``dim`` coordinates.
    directions: Tensor  # (dim, rank): for the low-rank kind, the orthonormal directions that it begins with.

    @property
    def dim(self) -> int:
        return len(self.start_sd)

    @cached_property
    def start_sd(self) -> Tensor:
        return self.start.marginal_sd()

    @property
    @abstractmethod
    def size(self) -> int:
        """How many weights the copula takes."""

    @abstractmethod
    def build(self, scale: Tensor, weights: Tensor) -> tuple[Copula, Tensor]:
        """The copula, and the marginals' scales ``(dim,)``.

        :param scale: Learned positive multipliers ``(dim,)``, which begin at one.
        :param weights: Of shape ``(size,)``, which begin at zero.
        """


class GaussianKind(CopulaKind):
    """The copula of N(0, F Fᵀ), whose SDs are the marginals' scales."""

    @abstractmethod
    def factor(self, scale: Tensor, weights: Tensor) -> Factor:
        """F, from the arguments of :meth:`build`."""

    def build(self, scale: Tensor, weights: Tensor) -> tuple[Copula, Tensor]:
        copula = GaussianCopula(self.factor(scale, weights), validate_args=False)
        return copula, copula.norms


class Independent(GaussianKind):
    """The paper's equation (23). F is diagonal, and begins at the ELBO's choice: the start's conditional SDs."""

    @property
    def size(self) -> int:
        return 0

    def factor(self, scale: Tensor, weights: Tensor) -> Factor:
        return Diagonal(self._conditional_sd * scale)

    @cached_property
    def _conditional_sd(self) -> Tensor:
        return self.start.conditional_sd()


class Dense(GaussianKind):
    """The paper's equation (24). F = S diag(``scale``) (I + A), with the weights in A below its diagonal."""

    @property
    def size(self) -> int:
        return self.dim**2

    def factor(self, scale: Tensor, weights: Tensor) -> Factor:
        dtype = weights.dtype if weights.dtype in self._triangle else torch.float64
        mask, identity = self._triangle[dtype]
        own = scale.to(dtype)[:, None] * torch.addcmul(identity, weights.to(dtype).view_as(mask), mask)
        if not isinstance(self.start, Triangular):
            return Triangular(self.start_sd[:, None] * own)
        if self._is_chained:
            return TriangleProduct(self.start, Triangular(own), self.start_sd, self._unit_rows[dtype])
        return Triangular(self.start.tril @ own)

    @property
    def _is_chained(self) -> bool:
        return isinstance(self.start, Triangular) and self.dim >= CHAINED

    @cached_property
    def _triangle(self) -> dict[torch.dtype, tuple[Tensor, Tensor]]:
        """By the dtypes that A may have: its damped mask, and I."""
        identity = torch.diag(torch.ones_like(self.start_sd))
        mask = torch.ones_like(identity).tril(-1) * damping(self.dim)
        dtypes = [torch.float64, torch.float32] if self._is_chained else [torch.float64]
        return {dtype: (mask.to(dtype), identity.to(dtype)) for dtype in dtypes}

    @cached_property
    def _unit_rows(self) -> dict[torch.dtype, Tensor]:
        assert isinstance(self.start, Triangular)
        rows = self.start.tril / self.start_sd[:, None]
        return {dtype: rows.to(dtype) for dtype in self._triangle}


class Reduced(GaussianKind):
    """Our addition. F = diag(``scale``) S (I + U Vᵀ), with the weights in U and V, each ``(dim, rank)``."""

    @property
    def size(self) -> int:
        return 2 * self.directions.numel()

    def factor(self, scale: Tensor, weights: Tensor) -> Factor:
        start = self.start
        assert isinstance(start, LowRank)
        left, right = weights.double().view(2, *self.directions.shape) / math.sqrt(self.dim)
        right = right + self.directions
        left = left + start.left @ (start.right.T @ left)
        return LowRank(start.scale * scale, torch.cat([start.left, left], 1), torch.cat([start.right, right], 1))


#: By the name that ``AutoWaveletCopula(copula=...)`` takes, and that files store.
KINDS: dict[str, type[CopulaKind]] = {
    "gaussian": Dense,
    "independent": Independent,
    "lowrank": Reduced,
}


def damping(count: int) -> float:
    """The multiplier of ``count`` weights that act on one coordinate, so that their noise does not inflate its SD."""
    return 1 / math.sqrt(max(1, count / _UNDAMPED))
