"""A map of rows that autograd sees as one operation, with a kernel for each direction."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .native.kernel import is_recording
from .routes import Function, KernelRoute


class Rowwise:
    """``fn(rows)``, for a function that is called and differentiated many times, and in ``rows`` alone.

    ``rows`` is a matrix. Each row of each result depends on that row alone, and whatever else ``fn`` reads stays as it
    is. Where no kernel can be had, this is ``fn`` itself. It can be differentiated once.
    """

    def __init__(self, fn: Function) -> None:
        self.fn, self.width = fn, 0
        self.forward, self.backward = KernelRoute(fn), KernelRoute(self._pull_back)

    def __call__(self, rows: Tensor) -> Sequence[Tensor]:
        if self.forward.declined or self.backward.declined or is_recording() or torch.jit.is_tracing():
            return self.fn(rows)
        self.width = rows.shape[1]
        return _Mapped.apply(rows, self)

    def _pull_back(self, joined: Tensor) -> list[Tensor]:
        """The gradient by row, from each row followed by the gradients for all its results."""
        with torch.enable_grad():
            rows = joined[:, : self.width].detach().requires_grad_()
            results = _flat(self.fn(rows))
            return list(torch.autograd.grad(results, rows, joined[:, self.width :].to(results.dtype)))


class _Mapped(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, rowwise: Rowwise) -> tuple[Tensor, ...]:
        ctx.save_for_backward(rows)
        ctx.rowwise = rowwise
        return tuple(rowwise.forward(rows.detach()))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        (rows,) = ctx.saved_tensors
        return ctx.rowwise.backward(_flat([rows, *gradients]).to(rows.dtype))[0], None


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], 1)
