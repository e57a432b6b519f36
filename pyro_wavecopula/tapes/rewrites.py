"""Equivalent forms of operations that autograd or vmap refuse or get wrong: scatters, and sparse products.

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


def sparse_product(call: Callable, *args: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    """``mv``, ``mm`` or ``addmm`` of a constant sparse matrix and a dense tensor, by dense operations alone."""
    *offset, left, right = args
    if left.layout == torch.strided:
        product = call(aten.t.default, _sparse_times(call, right.t(), call(aten.t.default, left)))
        product = call(aten.clone.default, product, memory_format=torch.contiguous_format)
    else:
        product = _sparse_times(call, left, right)
    if alpha != 1:
        product = call(aten.mul.Tensor, product, alpha)
    return call(aten.add.Tensor, product, offset[0], alpha=beta) if offset and beta else product


def _sparse_times(call: Callable, matrix: Tensor, dense: Tensor) -> Tensor:
    """Sums over the stored entries, unless their products would take more memory than the whole matrix."""
    matrix = matrix.to_sparse_coo().coalesce()
    (rows, columns), values = matrix.indices().clone(), matrix.values().clone()
    if len(values) * dense.shape[1:].numel() >= matrix.numel():
        return call(aten.mv.default if dense.dim() == 1 else aten.mm.default, matrix.to_dense(), dense)
    gathered = call(aten.index_select.default, dense, 0, columns)
    terms = call(aten.mul.Tensor, gathered, values if dense.dim() == 1 else values[:, None])
    return call(aten.index_add.default, values.new_zeros(len(matrix), *dense.shape[1:]), 0, rows, terms)


SPARSE_PRODUCTS = {"mv", "mm", "addmv", "addmm", "_sparse_addmm"}
REWRITES: dict[str, Callable[..., Tensor | None]] = {
    "copy": _copy,
    "select_scatter": _select_scatter,
    "slice_scatter": _slice_scatter,
    "index_put": _index_put,
}
