"""Values and gradients of a batched function, by the fastest route that has been seen to agree with it."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ...cost import Cost, by_native
from ...tapes.native.kernel import MAX_ELEMENTS, Kernel
from ...tapes.native.library import interpreter
from ...tapes.routes import Fastest, agree
from ...tapes.tape import Tape

__all__ = ["Gradients", "agree", "kernel_cost"]

#: A tape with its backward pass writes about this many times as many numbers.
_WITH_BACKWARD = 2.5


def kernel_cost(tape: Tape, device: torch.device) -> Cost | None:
    """The cost of a gradient by the native interpreter, given the tape of one value.

    It is ``None`` if the tape gets no kernel. It holds for a function with no extras, leaves or random draws.
    """
    if interpreter() is None or device.type != "cpu" or _WITH_BACKWARD * tape.elements > MAX_ELEMENTS:
        return None
    return by_native(len(tape.steps), tape.elements, tape.flops)


class Gradients:
    """Evaluates ``fn(points, *extras)``, which gives one value for each row of ``points``, from that row alone.

    :param leaves: Tensors that ``fn`` reads, to differentiate too.
    :param trace: Whether ``fn`` may be recorded.
    """

    def __init__(self, fn: Callable[..., Tensor], leaves: Sequence[Tensor] = (), trace: bool = True) -> None:
        self.fn, self.leaves, self._recordable = fn, list(leaves), trace
        self.routes = {
            gradient: Fastest(partial(self._plain, gradient), with_first=gradient) for gradient in (False, True)
        }

    @property
    def trace(self) -> bool:
        """Whether ``fn`` may be recorded, and no tape has disagreed with it."""
        return self._recordable and not any(route.by_tape.declined for route in self.routes.values())

    def __call__(self, points: Tensor, extras: Sequence[Tensor] = (), gradient: bool = True) -> Sequence[Tensor]:
        """The values; then, if asked, their gradients by row, and those of their sum for each leaf."""
        if not self.trace:
            return self._plain(gradient, points.detach().contiguous(), *extras, *self.leaves)
        if not gradient and not extras and (kernel := self._value_kernel(len(points))):
            return kernel(points.detach())
        return self.routes[gradient](points, *extras, *self.leaves)

    def has_kernel(self, gradient: bool) -> bool:
        """Whether batches are evaluated by a kernel. A kernel computes eight rows in the time of one."""
        return self.trace and (self.routes[gradient].by_kernel.serves(2) or self._value_kernel(2) is not None)

    def _plain(self, gradient: bool, points: Tensor, *shared: Tensor) -> Sequence[Tensor]:
        """``shared`` is the extras and then the leaves, which come as arguments so that a tape takes them as inputs."""
        with torch.set_grad_enabled(gradient):
            values = self.fn(points.requires_grad_(gradient), *shared[: len(shared) - len(self.leaves)])
            if not gradient:
                return [values]
            if not values.requires_grad:
                return [values, *map(torch.zeros_like, [points, *self.leaves])]
            gradients = torch.autograd.grad(values.sum(), [points, *self.leaves], materialize_grads=True)
            return [values.detach(), *gradients]

    def _value_kernel(self, rows: int) -> Kernel | None:
        """The part of the gradient's kernel that computes values, which spares them a recording of their own."""
        route = self.routes[True].by_kernel
        return route.kernel.first if route.kernel is not None and route.serves(rows) else None
