"""Arrowhead matrices, which include the diagonal, block-diagonal and dense ones. Vectors are packed: see ``Layout``."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .cholesky import cholesky, dense_draw, gram, log_det, solve
from .layout import Layout


@dataclass
class Arrow:
    """The symmetric matrix [[block_diag(``blocks``), ``cross``], [``cross``ᵀ, ``corner``]], or a batch of them."""

    blocks: Tensor  # (..., count, width, width)
    cross: Tensor  # (..., count, width, shared)
    corner: Tensor  # (..., shared, shared)

    @classmethod
    def from_products(cls, layout: Layout, products: Tensor) -> "Arrow":
        """The matrix whose products with ``layout.probes()`` these are."""
        count, width = layout.blocks.shape
        packed = layout.pack(products).T
        upper = packed[: count * width].reshape(count, width, layout.colours)
        return cls(_symmetric(upper[..., :width]), upper[..., width:], _symmetric(packed[count * width :, width:]))

    @classmethod
    def from_diagonal(cls, layout: Layout, diagonal: Tensor) -> "Arrow":
        first, last = _halves(diagonal, *layout.blocks.shape)
        return cls(
            torch.diag_embed(first), first.new_zeros(*layout.blocks.shape, last.shape[-1]), torch.diag_embed(last)
        )

    def __add__(self, other: "Arrow") -> "Arrow":
        return Arrow(self.blocks + other.blocks, self.cross + other.cross, self.corner + other.corner)

    def diagonal(self) -> Tensor:
        return _whole(self.blocks.diagonal(dim1=-2, dim2=-1), self.corner.diagonal(dim1=-2, dim2=-1))

    def draw(self, linear: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """P⁻¹ ``linear`` + L⁻ᵀ ``noise`` and log det L, for a batch of P = L Lᵀ.

        With the blocks B = L₁ L₁ᵀ and the coupling C = L₁⁻¹ ``cross``, the shared coordinates x₂ are drawn first, from
        the Schur complement ``corner`` - CᵀC. Then x₁ = L₁⁻ᵀ (L₁⁻¹ h₁ + η₁ - C x₂).
        """
        count, width, shared = self.cross.shape[-3:]
        if not count:
            return dense_draw(self.corner, None, linear, noise)
        linear, shared_linear = _halves(linear, count, width)
        noise, shared_noise = _halves(noise, count, width)

        tril = cholesky(self.blocks)
        solved = solve(tril, torch.cat([self.cross.expand(*linear.shape, shared), linear[..., None]], -1))
        white = solved[..., -1] + noise
        total_log_det = log_det(tril).sum(-1)
        shared_draw = shared_noise
        if shared:
            solved = solved.flatten(-3, -2)
            coupling = solved[..., :-1]
            removed = gram(solved.mT)[..., :-1, :]
            schur = self.corner - removed[..., :-1]
            shared_draw, shared_log_det = dense_draw(schur, None, shared_linear - removed[..., -1], shared_noise)
            white = white - (coupling @ shared_draw[..., None]).view_as(white)
            total_log_det = total_log_det + shared_log_det
        return _whole(solve(tril, white[..., None], transposed=True)[..., 0], shared_draw), total_log_det

    def colour(self, noise: Tensor) -> Tensor:
        """L⁻ᵀ ``noise``, for several vectors to each matrix of the batch: (batch, vectors, packed)."""
        tril, coupling, corner_tril = self._factorise()
        first, last = _halves(noise, *self.cross.shape[-3:-1])
        last = solve(corner_tril, last.mT, transposed=True)
        first = solve(tril, first.movedim(1, -1) - coupling @ last[:, None], transposed=True)
        return _whole(first.movedim(-1, 1), last.mT)

    def whiten(self, x: Tensor) -> Tensor:
        """Lᵀ ``x``, which undoes the noise term of :meth:`draw`."""
        tril, coupling, corner_tril = self._factorise()
        first, last = _halves(x, *self.cross.shape[-3:-1])
        first = tril.mT @ first[..., None] + coupling @ last[..., None, :, None]
        return _whole(first[..., 0], (corner_tril.mT @ last[..., None])[..., 0])

    def _factorise(self) -> tuple[Tensor, Tensor, Tensor]:
        """L₁, C, and the Cholesky factor of the Schur complement."""
        tril = cholesky(self.blocks)
        coupling = solve(tril, self.cross.expand(*tril.shape[:-1], self.cross.shape[-1]))
        flat = coupling.flatten(-3, -2)
        return tril, coupling, cholesky(self.corner - flat.mT @ flat)

    def root(self, floor: float) -> tuple["Root", "Root"]:
        """An R for which RᵀR is this one matrix with its eigenvalues made positive, and R with its blocks inverted.

        The blocks are treated first, then their Schur complement, so the structure is kept and a positive matrix is
        unchanged. Eigenvalues are at least ``floor``, relative to the diagonal.
        """
        blocks, blocks_inverse = _absolute_root(self.blocks, self.blocks.diagonal(dim1=-2, dim2=-1), floor)
        cross = blocks_inverse @ self.cross
        flat = cross.flatten(0, 1)
        corner, corner_inverse = _absolute_root(self.corner - flat.T @ flat, self.corner.diagonal(), floor)
        return Root(blocks, cross, corner), Root(blocks_inverse, cross, corner_inverse)


@dataclass
class Root:
    """The matrix R = [[block_diag(``blocks``), ``cross``], [0, ``corner``]]."""

    blocks: Tensor
    cross: Tensor
    corner: Tensor

    def apply(self, x: Tensor) -> Tensor:
        first, last = _halves(x, *self.cross.shape[:2])
        if not self.corner.numel():
            return self._by_blocks(first).flatten(-2)
        return torch.cat(
            [self._by_blocks(first).flatten(-2) + last @ self.cross.flatten(0, 1).T, last @ self.corner.T], -1
        )

    def substitute(self, x: Tensor) -> Tensor:
        """R⁻ᵀ ``x``, when called on the second result of :meth:`Arrow.root`."""
        first, last = _halves(x, *self.cross.shape[:2])
        first = self._by_blocks(first).flatten(-2)
        return torch.cat([first, (last - first @ self.cross.flatten(0, 1)) @ self.corner.T], -1)

    def square(self) -> Arrow:
        """RᵀR."""
        flat = self.cross.flatten(0, 1)
        return Arrow(
            self.blocks.mT @ self.blocks, self.blocks.mT @ self.cross, flat.T @ flat + self.corner.T @ self.corner
        )

    def _by_blocks(self, x: Tensor) -> Tensor:
        if self.blocks.shape[-1] <= 1:
            return x * self.blocks.flatten(1)
        return torch.einsum("nij,...nj->...ni", self.blocks, x)


def _halves(x: Tensor, count: int, width: int) -> tuple[Tensor, Tensor]:
    return x[..., : count * width].reshape(*x.shape[:-1], count, width), x[..., count * width :]


def _whole(first: Tensor, last: Tensor) -> Tensor:
    return torch.cat([first.flatten(-2), last], -1)


def _symmetric(matrix: Tensor) -> Tensor:
    return 0.5 * (matrix + matrix.mT)


def _absolute_root(matrix: Tensor, diagonal: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """R and R⁻ᵀ, where RᵀR is ``matrix`` with absolute eigenvalues. A coordinate with no curvature gets zeros."""
    unit = diagonal.abs().sqrt()
    inverse_unit = torch.where(unit > 0, 1 / unit, 0)
    values, vectors = torch.linalg.eigh(matrix * inverse_unit[..., None] * inverse_unit[..., None, :])
    roots = values.abs().clamp(min=floor).sqrt()[..., None]
    return roots * vectors.mT * unit[..., None, :], vectors.mT / roots * inverse_unit[..., None, :]
