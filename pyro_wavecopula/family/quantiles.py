"""``Shapes.from_normal`` in one call to the C extension, where torch takes some hundred with the backward pass."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..tapes.native.kernel import is_recording
from ..tapes.native.library import interpreter
from .base import FAR
from .shapes import FLOOR, Shapes


class Quantiles(NamedTuple):
    """As in ``Points``. The last two are there only for a path gradient, which differentiates nothing but ``w``."""

    w: Tensor
    log_density: Tensor
    score: Tensor | None = None
    stretch: Tensor | None = None


def quantiles(shapes: Shapes, x: Tensor, path_gradient: bool = False) -> Quantiles:
    """The points with the same CDF as ``x``, of shape ``(density, point)``, has under the standard normal."""
    has_gradient = torch.is_grad_enabled() and (x.requires_grad or shapes.signal.requires_grad)
    run = _extension_for(shapes, x)
    if run is None or (has_gradient and not path_gradient):
        return _by_torch(shapes, x, path_gradient)
    if not path_gradient:
        return Quantiles(*_by_extension(run, shapes, x, 2))
    return Quantiles(*_ByExtension.apply(run, shapes, x, shapes.signal))


def _by_torch(shapes: Shapes, x: Tensor, path_gradient: bool) -> Quantiles:
    points = shapes.from_normal(x)
    if not path_gradient:
        return Quantiles(points.w, points.log_density)
    with torch.no_grad():
        return Quantiles(points.w, points.log_density, points.score(), points.stretch())


def _by_extension(run: Callable, shapes: Shapes, x: Tensor, results: int, by_w: Tensor | None = None) -> list[Tensor]:
    """The first so many fields of :class:`Quantiles`; or, given the gradient in w, those in x and in the signal."""
    signal, knots = shapes.signal, len(shapes.grid.knots)
    out = x.new_empty(results, *x.shape)
    backward = [] if by_w is None else [by_w, signal.new_empty(signal.shape)]
    tensors = [x, signal, shapes.grid.geometry[knots:], x.new_empty(8 * knots), out, *backward]
    tensors = [tensor.contiguous() for tensor in tensors]
    addresses = [tensor.data_ptr() for tensor in tensors] + [0] * (2 - len(backward))
    run(*addresses, *x.shape, signal.shape[1], results, FAR, FLOOR)
    return [*out, *backward[1:]]


class _ByExtension(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Callable, shapes: Shapes, x: Tensor, signal: Tensor) -> tuple[Tensor, ...]:
        w, *others = _by_extension(run, shapes, x, 4)
        ctx.run, ctx.shapes = run, shapes
        ctx.save_for_backward(x, signal)
        ctx.mark_non_differentiable(*others)
        return w, *others

    @staticmethod
    def backward(ctx: Any, by_w: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        x, signal = ctx.saved_tensors
        if not torch.is_grad_enabled() and _is_plain(by_w):
            return None, None, *_by_extension(ctx.run, ctx.shapes, x, 1, by_w)
        with torch.enable_grad():  # For a second derivative, or a batch of first ones.
            w = ctx.shapes.from_normal(x).w
        inputs = [tensor for tensor in (x, signal) if tensor.requires_grad]
        found = iter(torch.autograd.grad(w, inputs, by_w, retain_graph=True, create_graph=torch.is_grad_enabled()))
        return None, None, *(next(found) if tensor.requires_grad else None for tensor in (x, signal))


def _extension_for(shapes: Shapes, x: Tensor) -> Callable | None:
    """It needs plain tensors in memory, and would be invisible to anything that records or transforms operations."""
    if shapes.base.bounded or torch.jit.is_tracing() or is_recording() or len(x) != len(shapes.signal):
        return None
    run = interpreter("quantiles")
    try:
        return run if run and _is_plain(x) and _is_plain(shapes.signal) and _agrees_with_torch() else None
    except RuntimeError:  # The comparison needs autograd, which torch.func forbids. A later call makes it.
        return None


def _is_plain(tensor: Tensor) -> bool:
    if type(tensor) is not Tensor or not tensor.is_cpu or tensor.dtype != torch.float64:
        return False
    try:
        return bool(tensor.data_ptr()) and torch.autograd.forward_ad.unpack_dual(tensor).tangent is None
    except RuntimeError:  # torch.func has wrapped it.
        return False


@functools.cache
def _agrees_with_torch() -> bool:
    """Whether this build of the extension gives torch's results, on rough shapes and far into both tails."""
    run = interpreter("quantiles")
    assert run is not None
    with torch.inference_mode(False), torch.enable_grad():
        steps = torch.arange(3 * 33, dtype=torch.float64, device="cpu").view(3, 33)
        shapes = Shapes(steps.sin().exp().requires_grad_(), "db2", "normal", 64)
        x = (4 * steps.cos().mul(2).sinh()).requires_grad_()
        plain = _by_torch(shapes, x, True)
        expected = [*plain, *torch.autograd.grad((plain.w * steps).sum(), [x, shapes.signal])]
    found = _by_extension(run, shapes, x, 4) + _by_extension(run, shapes, x, 1, steps)
    return all(b is not None and torch.allclose(a, b, rtol=1e-7) for a, b in zip(found, expected))
