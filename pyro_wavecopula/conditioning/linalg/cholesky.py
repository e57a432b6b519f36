"""Gaussian draws P⁻¹ h + L⁻ᵀ η, and log det L, from a precision P = L Lᵀ, a linear term h and normal noise η."""

from typing import Any

import torch
from torch import Tensor

#: LAPACK has an overhead for each matrix, so a batch of MANY, of order TINY or less, is factorised entry by entry.
MANY = 1000
TINY = 3
#: From this order, the backward pass of a diagonal plus a fixed matrix works in float32.
_SINGLE = 128
#: Such matrices are factorised in chunks of this many numbers, which fit in the processor's cache.
_CACHE_ELEMENTS = 2**18
#: Up to this order, a plain solve is the quickest triangular inverse.
_PLAIN_INVERSE = 64


def cholesky(matrix: Tensor) -> Tensor:
    if not _is_tiny(matrix):
        return torch.linalg.cholesky_ex(matrix)[0]
    entries = _entries(matrix)
    for i, row in enumerate(entries):
        for j in range(i + 1):
            for k in range(j):
                row[j] = torch.addcmul(row[j], row[k], entries[j][k], value=-1)
            row[j] = row[j].sqrt() if i == j else row[j] / entries[j][j]
        row[i + 1 :] = [torch.zeros_like(row[0])] * (len(row) - i - 1)
    return torch.stack([entry for row in entries for entry in row], -1).reshape(matrix.shape)


def solve(tril: Tensor, columns: Tensor, transposed: bool = False) -> Tensor:
    matrix = tril.mT if transposed else tril
    if not _is_tiny(tril):
        return torch.linalg.solve_triangular(matrix, columns, upper=transposed)
    entries, rows = _entries(matrix), list(columns.unbind(-2))
    order = list(range(len(rows)))[:: -1 if transposed else 1]
    for position, i in enumerate(order):
        for j in order[:position]:
            rows[i] = torch.addcmul(rows[i], entries[i][j][..., None], rows[j], value=-1)
        rows[i] = rows[i] / entries[i][i][..., None]
    return torch.stack(rows, -2)


def _is_tiny(matrix: Tensor) -> bool:
    width = matrix.shape[-1]
    return width == 1 or (1 < width <= TINY and matrix.numel() >= MANY * width**2)


def _entries(matrix: Tensor) -> list[list[Tensor]]:
    flat, width = matrix.flatten(-2).unbind(-1), matrix.shape[-1]
    return [list(flat[i * width : (i + 1) * width]) for i in range(width)]


def log_det(tril: Tensor) -> Tensor:
    return tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def dense_draw(varying: Tensor, fixed: Tensor | None, linear: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The draw for a batch of P = ``varying``; or, given one matrix ``fixed``, P = diag(``varying``) + ``fixed``."""
    if torch.jit.is_tracing():  # A traced module cannot be saved with a Python function in it.
        tril = cholesky(varying if fixed is None else fixed + torch.diag_embed(varying))
        return solve(tril, solve(tril, linear[..., None]) + noise[..., None], transposed=True)[..., 0], log_det(tril)
    if fixed is None:
        return _DenseDraw.apply(varying, None, linear, noise)
    count = max(1, _CACHE_ELEMENTS // fixed.numel())
    parts = [_DenseDraw.apply(d, fixed, h, e) for d, h, e in zip(*(x.split(count) for x in (varying, linear, noise)))]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


class _DenseDraw(torch.autograd.Function):
    """A Gaussian draw whose gradient needs one triangular inverse, where autograd takes a product and two solves.

    With Y = L⁻¹, a = Y v̄, and Φ the lower triangle with its diagonal halved, the gradient for P is
    Yᵀ (ℓ̄ I / 2 - Φ(η aᵀ)) Y - Yᵀ a (P⁻¹ h)ᵀ, and Φ(η aᵀ) Y is a running sum of the rows of Y.
    """

    @staticmethod
    def forward(
        ctx: Any, varying: Tensor, fixed: Tensor | None, linear: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        if fixed is not None:
            matrix = fixed.expand(len(varying), -1, -1).clone()
            matrix.diagonal(dim1=-2, dim2=-1).add_(varying)
        tril = cholesky(varying if fixed is None else matrix)
        half = solve(tril, linear[..., None])
        mean, spread = solve(tril, torch.cat([half, noise[..., None]], -1), transposed=True).unbind(-1)
        # A large matrix's gradient is bound by memory, and its rounding is far below its Monte Carlo noise.
        ctx.save_for_backward(tril.float() if fixed is not None and len(fixed) >= _SINGLE else tril, mean, noise)
        ctx.diagonal = fixed is not None
        return mean + spread, log_det(tril)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_draw: Tensor, by_log_det: Tensor) -> tuple:
        tril, mean, noise = ctx.saved_tensors
        inverse = _invert(tril)
        mean, noise, by_draw, by_log_det = (x.to(tril.dtype) for x in (mean, noise, by_draw, by_log_det))
        by_noise = (inverse @ by_draw[..., None])[..., 0]
        by_linear = (by_noise[..., None, :] @ inverse)[..., 0, :]
        middle = (inverse * by_noise[..., None]).cumsum_(-2).mul_(-noise[..., None])
        middle.addcmul_(inverse, 0.5 * (by_log_det[..., None] + noise * by_noise)[..., None])
        if ctx.diagonal:
            return middle.mul_(inverse).sum(-2) - by_linear * mean, None, by_linear, by_noise
        by_matrix = inverse.mT @ middle - by_linear[..., None] * mean[..., None, :]
        return 0.5 * (by_matrix + by_matrix.mT), None, by_linear, by_noise


def _invert(tril: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix. Halving it skips most of the zeros that a plain solve works through."""
    size = tril.shape[-1]
    if size <= _PLAIN_INVERSE:
        return solve(tril, torch.diag_embed(torch.ones_like(tril[..., 0])))
    half, inverse = size // 2, torch.zeros_like(tril)
    first, second = _invert(tril[..., :half, :half]), _invert(tril[..., half:, half:])
    inverse[..., :half, :half], inverse[..., half:, half:] = first, second
    inverse[..., half:, :half] = -second @ (tril[..., half:, :half] @ first)
    return inverse


def gram(rows: Tensor) -> Tensor:
    """X Xᵀ, by plain operations under the JIT, which cannot save a custom autograd function."""
    return rows @ rows.mT if torch.jit.is_tracing() else _Gram.apply(rows)


class _Gram(torch.autograd.Function):
    """X Xᵀ, with a gradient that takes one matrix product where autograd takes two."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        return rows @ rows.mT

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return (gradient + gradient.mT) @ ctx.saved_tensors[0]
