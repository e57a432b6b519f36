"""The row norms of a product of two lower triangular matrices, in under a third of a full product's arithmetic."""

from typing import Any

import torch
from torch import Tensor

_TILE = 64


def product_norms(fixed: Tensor, varying: Tensor) -> Tensor:
    """The norms of the rows of ``fixed @ varying``, differentiable in the lower triangle of ``varying``."""
    if torch.jit.is_tracing():  # A traced module cannot be saved with a Python function in it.
        return torch.linalg.vector_norm(fixed @ varying, dim=1)
    return _ProductNorms.apply(fixed, varying)


class _ProductNorms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fixed: Tensor, varying: Tensor) -> Tensor:
        product, bands = torch.zeros_like(varying), _bands(len(fixed))
        for i, rows in enumerate(bands):
            for columns in bands[: i + 1]:
                inner = slice(columns.start, rows.stop)
                torch.mm(fixed[rows, inner], varying[inner, columns], out=product[rows, columns])
        norms = torch.linalg.vector_norm(product, dim=1)
        ctx.save_for_backward(fixed, varying, product, norms)
        return norms

    @staticmethod
    def backward(ctx: Any, by_norms: Tensor) -> tuple[None, Tensor]:
        fixed, varying, product, norms = ctx.saved_tensors
        weights = (by_norms / norms)[:, None]
        if torch.is_grad_enabled():  # For a second derivative.
            return None, fixed.T @ (weights * (fixed @ varying))
        by_varying = torch.zeros_like(product)
        for rows in _bands(len(fixed)):
            left = fixed[rows.start :, rows] * weights[rows.start :]
            torch.mm(left.T, product[rows.start :, : rows.stop], out=by_varying[rows, : rows.stop])
        return None, by_varying


def _bands(size: int) -> list[slice]:
    width = max(_TILE, -(-size // 8))
    return [slice(first, first + width) for first in range(0, size, width)]
