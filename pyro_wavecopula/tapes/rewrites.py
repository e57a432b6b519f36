"""Stand-ins for the operations that replace writes in place, which autograd or vmap refuse or get wrong.

Each takes a function that runs and records an operation, then the original's arguments. ``None`` keeps the original.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

aten = torch.ops.aten


def _copy(call: Callable, target: Tensor, source: Tensor, non_blocking: bool = False) -> Tensor:
    """``copy`` has no derivative."""
    return call(aten.expand.default, call(aten._to_copy.default, source, dtype=target.dtype), list(target.shape))


def _select_scatter(call: Callable, target: Tensor, source: Tensor, dim: int, index: int) -> Tensor:
    """Under vmap its derivative is wrong."""
    dim, index = dim % target.dim(), index % target.shape[dim]
    return call(aten.slice_scatter.default, target, call(aten.unsqueeze.default, source, dim), dim, index, index + 1)


def _slice_scatter(
    call: Callable,
    target: Tensor,
    source: Tensor,
    dim: int = 0,
    start: int | None = None,
    end: int | None = None,
    step: int = 1,
) -> Tensor | None:
    """vmap needs its bounds to lie within the tensor."""
    first, last, _ = slice(start, end, step).indices(target.shape[dim])
    if first >= last:
        return call(aten.alias.default, target)
    return (
        None
        if (first, last) == (start, end)
        else call(aten.slice_scatter.default, target, source, dim, first, last, step)
    )


def _index_put(
    call: Callable, target: Tensor, indices: Sequence[Tensor | None], value: Tensor, accumulate: bool = False
) -> Tensor | None:
    """vmap refuses a mask that varies."""
    mask = indices[0]
    if mask is None or mask.dtype != torch.bool or mask.shape != target.shape or value.dim() or accumulate:
        return None
    return call(aten.where.self, mask, _copy(call, target, value), target)


REWRITES: dict[str, Callable[..., Tensor | None]] = {
    "copy": _copy,
    "select_scatter": _select_scatter,
    "slice_scatter": _slice_scatter,
    "index_put": _index_put,
}
