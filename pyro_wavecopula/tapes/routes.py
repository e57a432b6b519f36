"""Faster routes to a function's results. Each is taken only after it agreed with the function on fresh input.

A *tape* is a recording of the function's tensor operations, which torch replays. A *kernel* is a tape translated for
the C interpreter. The routes differ in rounding, so the choice depends on counts and never on a clock,
and a seed repeats it.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from .native.kernel import Kernel, finite_rows, is_recording
from .native.library import interpreter
from .native.lower import Unsupported
from .native.substitutes import Substitutes
from .record import record
from .tape import Tape, without_collection

#: A row is moved by about this share of its size before it is recorded, so that the check is on a different input.
_NUDGE = 0.01
#: The function may fail at some points, so a recording is tried at this many.
_RECORDING_ATTEMPTS = 3

Function = Callable[..., Sequence[Tensor]]


class Fastest:
    """Calls ``fn(rows, *shared)`` by a kernel if it can, else by a tape, else as it is. It is not differentiable.

    Each row of each result should depend on that row of ``rows`` alone. A call with ``shared`` arguments gets no
    kernel. Any other tensor that ``fn`` reads must not change between calls.

    :param with_first: As for :class:`Kernel`.
    """

    def __init__(self, fn: Function, with_first: bool = False) -> None:
        self.by_kernel, self.by_tape = KernelRoute(fn, with_first=with_first), TapeRoute(fn)

    def __call__(self, rows: Tensor, *shared: Tensor) -> Sequence[Tensor]:
        if shared or self.by_kernel.declined or not len(rows):
            return self.by_tape(rows.detach().contiguous(), *shared)
        return self.by_kernel(rows.detach())


class TapeRoute:
    """Calls ``fn`` by a tape, with one tape for each set of input shapes.

    The second call with those shapes is recorded, and the third compares the tape with ``fn`` from the same random
    state. If the recording is faulty or they disagree, the route is *declined*, and ``fn`` is called from then on.
    """

    def __init__(self, fn: Function) -> None:
        self.fn, self.declined = fn, False
        self.tapes: dict[tuple, Tape] = {}
        self._unchecked: dict[tuple, Tape] = {}
        self._calls: Counter = Counter()

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        key = tuple(tensor.shape for tensor in inputs)
        if key in self.tapes:
            with torch.no_grad():
                return self.tapes[key](*inputs)
        if self.declined or is_recording():
            return self.fn(*inputs)

        self._calls[key] += 1
        if self._calls[key] == 1:
            return self.fn(*inputs)
        if key not in self._unchecked:
            recording = record(self.fn, *inputs)
            self._unchecked[key] = recording.tape
            if recording.fault:
                self._decline()
            return recording.results

        with torch.random.fork_rng(devices=[]), torch.no_grad():
            replayed = self._unchecked[key](*inputs)
        results = self.fn(*inputs)
        if all(agree(a, b, 100 * torch.finfo(b.dtype).eps) for a, b in zip(replayed, results)):
            self.tapes[key] = self._unchecked.pop(key)
        else:
            self._decline()
        return results

    def _decline(self) -> None:
        self.declined, self.tapes, self._unchecked = True, {}, {}


class KernelRoute:
    """Calls ``fn`` by a kernel, which is made at the second call and used once it has agreed with ``fn``.

    Making one costs about as much as ten plain calls. If none can be made or it disagrees with ``fn``, the route is
    *declined*, and ``fn`` is called from then on.

    :param precision: The coarsest dtype that the function works in, if its results do not show it.
    :param options: For the :class:`Kernel`.
    """

    def __init__(self, fn: Function, precision: torch.dtype = torch.float64, **options: bool) -> None:
        self._precision, self._options = precision, options
        self.fn, self.calls, self.declined = fn, 0, interpreter() is None
        self.kernel: Kernel | None = None
        self._typical: Sequence[Tensor] = ()  # The results at the row that was recorded.
        self._checked_rows = 0  # The most rows on which the kernel has agreed.

    def serves(self, rows: int) -> bool:
        """Whether a call would go to the kernel. A batch needs a check on two rows or more, as rows may interact."""
        return self._checked_rows >= min(rows, 2) > 0

    def __call__(self, rows: Tensor) -> Sequence[Tensor]:
        if self.kernel is not None and self.serves(len(rows)):
            return self.kernel(rows)
        if self.declined or is_recording():
            return self.fn(rows.contiguous())

        self.calls += 1
        if self.kernel is None and self.calls > 1:
            self._make_kernel(rows[:1])
        results = self.fn(rows.detach().contiguous())
        if self.kernel is not None:
            self._check(self.kernel, rows, results)
        return results

    @without_collection()
    def _make_kernel(self, row: Tensor) -> None:
        example = row + _NUDGE * (1 + row.abs()) * torch.arange(1, 1 + row.numel()).to(row).sin().view_as(row)
        try:
            with torch.random.fork_rng(devices=[]), Substitutes():
                recording = record(self.fn, example.clone())
        except Exception:  # If the fault is not this row's own, the plain call raises it again.
            self.declined = self.calls > _RECORDING_ATTEMPTS
            return
        by_row = all(result.shape[:1] == (1,) and result.is_floating_point() for result in recording.results)
        if by_row and not recording.fault and not recording.random:
            with suppress(Unsupported):
                self.kernel = Kernel(recording.tape, example, **self._options)
        self.declined, self._typical = self.kernel is None, recording.results

    def _check(self, kernel: Kernel, rows: Tensor, expected: Sequence[Tensor]) -> None:
        try:
            agrees = _rows_agree(kernel(rows), expected, self._typical, self._precision)
            if agrees and kernel.first is not None:
                agrees = _rows_agree([*kernel.first(rows), *expected[1:]], expected, self._typical, self._precision)
        except RuntimeError:  # vmap has no rule for an operation that the kernel left to torch.
            agrees = False
        if agrees:
            self._checked_rows = max(self._checked_rows, int(finite_rows(expected).sum()))
        else:
            self.declined, self.kernel, self._checked_rows = True, None, 0


def agree(a: Tensor, b: Tensor, tolerance: float) -> bool:
    """Whether two tensors are equal, to a tolerance relative to the largest finite element of ``b``."""
    size = b.nan_to_num(0, 0, 0).abs().max().item() if b.numel() else 0.0
    return a.shape == b.shape and torch.allclose(a, b, rtol=tolerance, atol=tolerance * size, equal_nan=True)


def _rows_agree(
    found: Sequence[Tensor], expected: Sequence[Tensor], typical: Sequence[Tensor], precision: torch.dtype
) -> bool:
    """Whether the results are finite on the same rows, and agree there to half of their digits.

    A kernel adds in another order, so it cannot be exact. A gradient vanishes at a mode while its rounding error does
    not, so the tolerance is relative to the size of a ``typical`` result as well as to the row's own.
    """
    if [(a.shape, a.dtype) for a in found] != [(b.shape, b.dtype) for b in expected]:
        return False
    finite = finite_rows(expected)
    coarsest = max(torch.finfo(dtype).eps for dtype in [precision, *(b.dtype for b in expected)])
    # In lower precision the plain function may overflow where the kernel does not.
    if coarsest == torch.finfo(torch.float64).eps:
        same_failures = torch.allclose(found[0][~finite], expected[0][~finite], equal_nan=True)
        if not same_failures or not torch.equal(finite_rows(found), finite):
            return False
    for a, b, usual in zip(found, expected, typical):
        if not b.numel():
            continue
        a, b = a.reshape(len(a), -1)[finite], b.reshape(len(b), -1)[finite]
        size = b.abs().amax(1, keepdim=True) + usual.nan_to_num(0, 0, 0).abs().max()
        if not ((a - b).abs() <= coarsest**0.5 * size).all():
            return False
    return True
