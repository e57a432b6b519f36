"""Values and gradients of a batched function, by a recorded tape once that has been seen to agree with it."""

from collections import Counter
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..tapes.record import record
from ..tapes.tape import Tape


class Gradients:
    """Evaluates ``fn(points, *extras)``, which gives one value for each row of ``points``.

    The second call with given shapes is recorded. The third runs both the tape and ``fn``, from the same random state,
    and only if they agree do later calls use the tape. A recording that read a value into Python is never used.
    """

    def __init__(self, fn: Callable[..., Tensor], leaves: Sequence[Tensor] = (), trace: bool = True) -> None:
        self.fn, self.leaves, self.trace = fn, list(leaves), trace
        self.calls: Counter = Counter()
        self.tapes: dict[tuple, Tape] = {}

    def __call__(self, points: Tensor, extras: Sequence[Tensor] = (), gradient: bool = True) -> Sequence[Tensor]:
        """The values; then, if asked, their gradients by row, and those of their sum for each leaf."""
        key = (gradient, len(points), *(len(extra) for extra in extras))
        self.calls[key] += 1
        inputs = [points.detach().contiguous(), *extras, *self.leaves]

        def eager(points: Tensor, *_: Tensor) -> Sequence[Tensor]:
            with torch.set_grad_enabled(gradient):
                values = self.fn(points.requires_grad_(gradient), *extras)
                if not gradient:
                    return [values]
                if not values.requires_grad:
                    return [values, *map(torch.zeros_like, [points, *self.leaves])]
                slopes = torch.autograd.grad(values.sum(), [points, *self.leaves], materialize_grads=True)
                return [values.detach(), *slopes]

        if not self.trace or self.calls[key] == 1:
            return eager(*inputs)
        if key not in self.tapes:
            recording = record(eager, *inputs)
            self.tapes[key], self.trace = recording.tape, not recording.fault
            self.calls[key] = 2
            return recording.results
        if self.calls[key] > 3:
            with torch.no_grad():
                return self.tapes[key](*inputs)
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            replayed = self.tapes[key](*inputs)
        results = eager(*inputs)
        self.trace = all(agree(a, b, 100 * torch.finfo(b.dtype).eps) for a, b in zip(replayed, results))
        return results


def agree(a: Tensor, b: Tensor, tolerance: float) -> bool:
    """Whether they are equal, to a tolerance relative to the largest element."""
    size = b.nan_to_num(0, 0, 0).abs().max().item() if b.numel() else 0.0
    return a.shape == b.shape and torch.allclose(a, b, rtol=tolerance, atol=tolerance * size, equal_nan=True)
