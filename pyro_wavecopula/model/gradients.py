"""Values and gradients of a batched function, by the fastest route that has been seen to agree with it."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..tapes.native.kernel import Kernel, is_recording
from ..tapes.native.library import interpreter
from ..tapes.native.lower import Unsupported
from ..tapes.record import Recording, record
from ..tapes.tape import Tape

#: A kernel is made once plain calls have cost this many counted seconds, which is about what making one costs.
_KERNEL_PRICE = 0.1
#: Counted seconds of a plain call: for each operation, and for each number that it writes.
_PLAIN_STEP, _PLAIN_ELEMENT = 3e-5, 2e-9
#: A row is moved by about this share of its size before it is recorded, so that no later input equals it.
_NUDGE = 0.01
#: The function may fail at some points, so a recording is tried at this many.
_RECORDING_ATTEMPTS = 3

Function = Callable[..., Sequence[Tensor]]


class Gradients:
    """Evaluates ``fn(points, *extras)``, which gives one value for each row of ``points``, from that row alone.

    There are three routes: ``fn`` itself; a tape of it for each shape of input; and a :class:`Kernel`, which serves any
    number of rows. A tape or a kernel is used only after it agreed with ``fn`` on input that it was not recorded on.
    The choice depends on counts and never on a clock, so a seed repeats it.

    :ivar trace: Whether ``fn`` may be recorded. It turns false if a recording is found not to follow ``fn``.
    """

    def __init__(self, fn: Callable[..., Tensor], leaves: Sequence[Tensor] = (), trace: bool = True) -> None:
        self.fn, self.leaves, self.trace = fn, list(leaves), trace
        self.calls: Counter = Counter()
        self.tapes: dict[tuple, Tape] = {}
        self._unchecked: dict[tuple, Tape] = {}
        self.native = {gradient: _NativeRoute() for gradient in (False, True)}
        if trace and not leaves:
            interpreter()  # The compiler works meanwhile.

    def __call__(self, points: Tensor, extras: Sequence[Tensor] = (), gradient: bool = True) -> Sequence[Tensor]:
        """The values; then, if asked, their gradients by row, and those of their sum for each leaf."""
        points = points.detach()
        plain = partial(self._plain, gradient, extras)
        if not self.trace:
            return plain(points)

        native = self.native[gradient]
        if extras or self.leaves or native.declined or not len(points):
            return self._by_tape(plain, [points.contiguous(), *extras, *self.leaves], gradient)
        if not gradient and self._borrows(len(points)):
            return self(points)[:1]
        return native(plain, points)

    def _plain(self, gradient: bool, extras: Sequence[Tensor], points: Tensor, *_: Tensor) -> Sequence[Tensor]:
        with torch.set_grad_enabled(gradient):
            points = points.contiguous().requires_grad_(gradient)
            values = self.fn(points, *extras)
            if not gradient:
                return [values]
            if not values.requires_grad:
                return [values, *map(torch.zeros_like, [points, *self.leaves])]
            gradients = torch.autograd.grad(values.sum(), [points, *self.leaves], materialize_grads=True)
            return [values.detach(), *gradients]

    def _borrows(self, rows: int) -> bool:
        """Whether values are to come from the gradient's kernel, as they do until their own would repay its making."""
        lender, own = self.native[True], self.native[False]
        if lender.kernel is None or not lender.serves(rows) or own.kernel is not None:
            return False
        own.spent += lender.kernel.row_seconds * rows
        return own.spent < _KERNEL_PRICE

    def _by_tape(self, plain: Function, inputs: list[Tensor], gradient: bool) -> Sequence[Tensor]:
        """The second call with given shapes is recorded, and the third checks the tape from the same random state."""
        key = (gradient, *(tensor.shape for tensor in inputs))
        if key in self.tapes:
            with torch.no_grad():
                return self.tapes[key](*inputs)
        if is_recording():
            return plain(*inputs)

        self.calls[key] += 1
        if self.calls[key] == 1:
            return plain(*inputs)
        if key not in self._unchecked:
            recording = record(plain, *inputs)
            self._unchecked[key], self.trace = recording.tape, not recording.fault
            return recording.results

        with torch.random.fork_rng(devices=[]), torch.no_grad():
            replayed = self._unchecked[key](*inputs)
        results = plain(*inputs)
        self.trace = all(agree(a, b, 100 * torch.finfo(b.dtype).eps) for a, b in zip(replayed, results))
        if self.trace:
            self.tapes[key] = self._unchecked.pop(key)
        return results


class _NativeRoute:
    """Calls the plain function until a kernel would repay its making, then makes one, checks it and uses it."""

    def __init__(self) -> None:
        self.calls, self.spent, self.declined = 0, 0.0, False
        self.recording: Recording | None = None
        self.example = torch.empty(0)
        self.kernel: Kernel | None = None
        self.checked_rows = 0  # The most rows on which the kernel has agreed.

    def serves(self, rows: int) -> bool:
        """One row cannot show that rows are independent, so it vouches only for one."""
        return self.checked_rows >= min(rows, 2)

    def __call__(self, plain: Function, points: Tensor) -> Sequence[Tensor]:
        if self.kernel is not None and self.serves(len(points)):
            return self.kernel(points)
        if is_recording():
            return plain(points)

        self.calls += 1
        if self.recording is None and self.calls > 1:
            self._record(plain, points)
        if self.recording is not None and self.kernel is None and not self.declined:
            tape = self.recording.tape
            self.spent += _PLAIN_STEP * len(tape.steps) + _PLAIN_ELEMENT * tape.elements * len(points)
            if self.spent >= _KERNEL_PRICE:
                self._make_kernel(tape)
        results = plain(points)
        if self.kernel is not None:
            self._check(self.kernel, points, results)
        return results

    def _record(self, plain: Function, points: Tensor) -> None:
        row = points[:1]
        self.example = row + _NUDGE * (1 + row.abs()) * torch.arange(1, 1 + row.numel()).to(row).sin().view_as(row)
        try:
            with torch.random.fork_rng(devices=[]):
                self.recording = record(plain, self.example.clone())
        except Exception:  # If the fault is not this row's own, the plain call raises it again.
            self.declined = self.calls > _RECORDING_ATTEMPTS
            return
        shapes = [result.shape[:1] for result in self.recording.results]
        self.declined = bool(self.recording.fault) or self.recording.random or set(shapes) != {(1,)}

    def _make_kernel(self, tape: Tape) -> None:
        try:
            self.kernel = Kernel(tape, self.example)
        except Unsupported:
            self.declined = True

    def _check(self, kernel: Kernel, points: Tensor, expected: Sequence[Tensor]) -> None:
        assert self.recording is not None
        try:
            found = kernel(points)
        except RuntimeError:  # vmap has no rule for an operation that the kernel left to torch.
            found = None
        if found is None or not _rows_agree(found, expected, self.recording.results):
            self.kernel, self.declined = None, True
        else:
            self.checked_rows = max(self.checked_rows, int(_finite_rows(expected).sum()))


def agree(a: Tensor, b: Tensor, tolerance: float) -> bool:
    """Whether they are equal, to a tolerance relative to the largest element."""
    size = b.nan_to_num(0, 0, 0).abs().max().item() if b.numel() else 0.0
    return a.shape == b.shape and torch.allclose(a, b, rtol=tolerance, atol=tolerance * size, equal_nan=True)


def _finite_rows(results: Sequence[Tensor]) -> Tensor:
    return torch.cat([result.reshape(len(result), -1) for result in results], 1).isfinite().all(1)


def _rows_agree(found: Sequence[Tensor], expected: Sequence[Tensor], typical: Sequence[Tensor]) -> bool:
    """Whether they agree to half of their digits, since a kernel adds in another order, and fail on the same rows.

    A gradient vanishes at a mode and its rounding does not, so the size of a ``typical`` one counts too.
    """
    if [(a.shape, a.dtype) for a in found] != [(b.shape, b.dtype) for b in expected]:
        return False
    finite, coarsest = _finite_rows(expected), max(torch.finfo(b.dtype).eps for b in expected)
    # In lower precision the plain function may overflow where the kernel does not.
    if all(b.dtype == torch.float64 for b in expected):
        same_failures = torch.allclose(found[0][~finite], expected[0][~finite], equal_nan=True)
        if not same_failures or not torch.equal(_finite_rows(found), finite):
            return False
    for a, b, usual in zip(found, expected, typical):
        a, b = a.reshape(len(a), -1)[finite], b.reshape(len(b), -1)[finite]
        size = b.abs().amax(1, keepdim=True) + usual.nan_to_num(0, 0, 0).abs().max()
        if not ((a - b).abs() <= coarsest**0.5 * size).all():
            return False
    return True
