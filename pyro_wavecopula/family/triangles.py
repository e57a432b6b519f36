"""The product of two lower triangular matrices, in about a third of a full product's arithmetic."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_TILE = 64


def lower_product(fixed: Tensor, varying: Tensor) -> Tensor:
    """``fixed @ varying``, differentiable in the lower triangle of ``varying``."""
    if (
        len(fixed) < 2 * _TILE or torch.jit.is_tracing()
    ):  # A traced module cannot be saved with a Python function in it.
        return fixed @ varying
    return _LowerProduct.apply(fixed, varying)


class _LowerProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fixed: Tensor, varying: Tensor) -> Tensor:
        ctx.save_for_backward(fixed)
        product = torch.zeros_like(varying)
        for rows, columns in _tiles(len(fixed)):
            inner = slice(columns.start, rows.stop)
            product[rows, columns] = fixed[rows, inner] @ varying[inner, columns]
        return product

    @staticmethod
    def backward(ctx: Any, by_product: Tensor) -> tuple[None, Tensor]:
        (fixed,), by_varying = ctx.saved_tensors, torch.zeros_like(by_product)
        for rows in _bands(len(fixed)):
            by_varying[rows, : rows.stop] = fixed[rows.start :, rows].T @ by_product[rows.start :, : rows.stop]
        return None, by_varying


def _bands(size: int) -> list[slice]:
    width = max(_TILE, -(-size // 8))
    return [slice(first, first + width) for first in range(0, size, width)]


def _tiles(size: int) -> Iterator[tuple[slice, slice]]:
    bands = _bands(size)
    return ((rows, columns) for i, rows in enumerate(bands) for columns in bands[: i + 1])
