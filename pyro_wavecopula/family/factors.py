"""Invertible square matrices F, stored by their structure, that stand for the covariance F Fᵀ.

Vectors lie along the last dimension, with any batch before it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .triangles import product_norms


@dataclass
class Diagonal:
    """F = diag(``scale``)."""

    scale: Tensor

    def apply(self, x: Tensor, transposed: bool = False) -> Tensor:
        return x * self.scale

    def solve(self, x: Tensor, transposed: bool = False) -> Tensor:
        return x / self.scale

    def log_det(self) -> Tensor:
        return self.scale.log().sum()

    def marginal_sd(self) -> Tensor:
        return self.scale

    def conditional_sd(self) -> Tensor:
        """The SD of each coordinate given all the others."""
        return self.scale


@dataclass
class Triangular:
    """F = ``tril``, lower triangular."""

    tril: Tensor

    def apply(self, x: Tensor, transposed: bool = False) -> Tensor:
        return x @ (self.tril if transposed else self.tril.T)

    def solve(self, x: Tensor, transposed: bool = False) -> Tensor:
        matrix = self.tril if transposed else self.tril.T
        rows = x.reshape(-1, x.shape[-1])
        return torch.linalg.solve_triangular(matrix, rows, upper=not transposed, left=False).reshape(x.shape)

    def log_det(self) -> Tensor:
        return self.tril.diagonal().double().abs().log().sum()

    def marginal_sd(self) -> Tensor:
        return torch.linalg.vector_norm(self.tril, dim=1)

    def conditional_sd(self) -> Tensor:
        return 1 / torch.linalg.vector_norm(self.solve(torch.diag(torch.ones_like(self.tril[0]))), dim=1)


@dataclass
class TriangleProduct:
    """F = ``outer`` ``inner``, applied one triangle at a time.

    Any ill conditioning lies in ``outer``. So ``inner`` keeps the weights' dtype, as does the one cubic step: the
    marginal SDs, whose rounding leaves the density exact.
    """

    outer: Triangular
    inner: Triangular
    outer_sd: Tensor
    unit_rows: Tensor  # ``outer`` over ``outer_sd``, in the dtype of ``inner``.

    def apply(self, x: Tensor, transposed: bool = False) -> Tensor:
        if transposed:
            return self.inner.apply(self._lower(self.outer.apply(x, True)), True).double()
        return self.outer.apply(self.inner.apply(self._lower(x)).double())

    def solve(self, x: Tensor, transposed: bool = False) -> Tensor:
        if transposed:
            return self.outer.solve(self.inner.solve(self._lower(x), True).double(), True)
        return self.inner.solve(self._lower(self.outer.solve(x))).double()

    def log_det(self) -> Tensor:
        return self.outer.log_det() + self.inner.log_det()

    def marginal_sd(self) -> Tensor:
        return self.outer_sd * product_norms(self.unit_rows, self.inner.tril)

    def _lower(self, x: Tensor) -> Tensor:
        return x.to(self.inner.tril.dtype)


@dataclass
class LowRank:
    """F = diag(``scale``) (I + ``left`` ``right``ᵀ). It can narrow a few directions as well as widen them."""

    scale: Tensor
    left: Tensor
    right: Tensor

    def apply(self, x: Tensor, transposed: bool = False) -> Tensor:
        if transposed:
            x = x * self.scale
            return x + x @ self.left @ self.right.T
        return (x + x @ self.right @ self.left.T) * self.scale

    def solve(self, x: Tensor, transposed: bool = False) -> Tensor:
        left = self._inverse_left()
        if transposed:
            return (x + x @ left @ self.right.T) / self.scale
        x = x / self.scale
        return x + x @ self.right @ left.T

    def log_det(self) -> Tensor:
        return self.scale.log().sum() + torch.linalg.slogdet(self._capacitance())[1]

    def marginal_sd(self) -> Tensor:
        return self.scale * _row_norms(self.left, self.right)

    def conditional_sd(self) -> Tensor:
        return self.scale / _row_norms(self.right, self._inverse_left())

    def _capacitance(self) -> Tensor:
        return self.right.T @ self.left + torch.diag(torch.ones_like(self.left[0]))

    def _inverse_left(self) -> Tensor:
        """The U for which I + U ``right``ᵀ inverts I + ``left`` ``right``ᵀ, by Woodbury's identity."""
        return -self.left @ torch.linalg.inv_ex(self._capacitance())[0]


@dataclass
class Bordered:
    """F = [[``head``, 0], [``loadings``, diag(``tail``)]]: trailing coordinates are independent given the rest.

    ``loadings`` may have fewer columns than ``head``: the others are zero.
    """

    head: "Factor"
    loadings: Tensor
    tail: Tensor

    def apply(self, x: Tensor, transposed: bool = False) -> Tensor:
        first, rest = self._split(x)
        if transposed:
            return torch.cat([self.head.apply(first, True) + self._load_transposed(rest, first), rest * self.tail], -1)
        return torch.cat([self.head.apply(first), self._load(first) + rest * self.tail], -1)

    def solve(self, x: Tensor, transposed: bool = False) -> Tensor:
        first, rest = self._split(x)
        if transposed:
            rest = rest / self.tail
            return torch.cat([self.head.solve(first - self._load_transposed(rest, first), True), rest], -1)
        first = self.head.solve(first)
        return torch.cat([first, (rest - self._load(first)) / self.tail], -1)

    def log_det(self) -> Tensor:
        return self.head.log_det() + self.tail.log().sum()

    def marginal_sd(self) -> Tensor:
        return torch.cat([self.head.marginal_sd(), (self.loadings.square().sum(1) + self.tail.square()).sqrt()])

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x[..., : -self.tail.shape[0]], x[..., -self.tail.shape[0] :]

    def _load(self, first: Tensor) -> Tensor:
        return first[..., : self.loadings.shape[1]] @ self.loadings.T

    def _load_transposed(self, rest: Tensor, first: Tensor) -> Tensor:
        return torch.nn.functional.pad(rest @ self.loadings, (0, first.shape[-1] - self.loadings.shape[1]))


Simple = Diagonal | Triangular | LowRank
Factor = Simple | TriangleProduct | Bordered


def _row_norms(left: Tensor, right: Tensor) -> Tensor:
    """The norms of the rows of I + left rightᵀ."""
    return (1 + (left * (2 * right + left @ (right.T @ right))).sum(1)).sqrt()
