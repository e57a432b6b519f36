"""A differentiable function computed by two kernels: one for its values, and one for its backward pass."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .native.kernel import is_recording
from .routes import Function, KernelRoute

#: The first calls with a single row are plain. A few steps or draws of a guide then make no kernels, and round just as
#: they do in a copy of it.
_PLAIN_SINGLE_ROWS = 25


class Differentiable:
    """Calls ``fn(rows)`` by kernels, or directly if they cannot be made. It can be differentiated once.

    Each row of each result must depend on that row of ``rows`` alone.

    :param precision: The coarsest dtype that ``fn`` works in.
    """

    def __init__(self, fn: Function, precision: torch.dtype) -> None:
        self.fn = fn
        self.forward, self.backward = (
            KernelRoute(each, precision, assumes_finite=True) for each in (fn, self._pullback)
        )
        self._width, self._single_rows = 0, 0

    def __call__(self, rows: Tensor) -> Sequence[Tensor]:
        if self.forward.declined or self.backward.declined or torch.jit.is_tracing() or is_recording():
            return self.fn(rows)
        self._single_rows += len(rows) == 1
        if len(rows) == 1 and self._single_rows <= _PLAIN_SINGLE_ROWS:
            return self.fn(rows)
        self._width = rows.shape[1]
        return _ByKernels.apply(self, rows)

    def _pullback(self, joined: Tensor) -> Sequence[Tensor]:
        """The vector-Jacobian product. Each row of ``joined`` is an input, followed by the gradient of each result."""
        rows, weights = joined[:, : self._width].clone(), joined[:, self._width :]
        with torch.enable_grad():
            results = _side_by_side(self.fn(rows.requires_grad_()))
            return torch.autograd.grad((results * weights).sum(), rows)


class _ByKernels(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, owner: Differentiable, rows: Tensor) -> tuple[Tensor, ...]:
        ctx.owner = owner
        ctx.save_for_backward(rows)
        return tuple(owner.forward(rows.detach()))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, Tensor]:
        (gradient,) = ctx.owner.backward(_side_by_side([*ctx.saved_tensors, *gradients]).detach())
        return None, gradient


def _side_by_side(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], 1)
