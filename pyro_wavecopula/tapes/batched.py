"""Run a tape on many rows at once."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .internals import outside_jit
from .record import record
from .tape import Tape

#: Recordings are kept for this many batch sizes.
_MAX_TAPES = 8


class Batched:
    """``torch.vmap(fn)``, recorded for each batch size that recurs.

    The recording skips vmap's overhead, and unlike vmap it can be traced by the JIT. ``fn`` must be made of tapes and
    pure tensor operations.
    """

    def __init__(self, fn: Callable[..., Sequence[Tensor]]) -> None:
        self.fn = fn
        self.tapes: dict[int, Tape | None] = {}

    def __call__(self, rows: Tensor) -> Sequence[Tensor]:
        with outside_jit():
            size = int(rows.shape[0])
        if size == 1:
            return [result[None] for result in self.fn(rows[0])]
        tape = self.tapes.get(size)
        if tape is None and (torch.jit.is_tracing() or (size in self.tapes and rows.requires_grad)):
            with outside_jit(), torch.no_grad():
                tape = record(torch.vmap(self.fn), rows.detach().contiguous()).tape
        if size not in self.tapes and len(self.tapes) == _MAX_TAPES:
            del self.tapes[next(iter(self.tapes))]
        self.tapes[size] = tape
        return torch.vmap(self.fn)(rows) if tape is None else tape(rows.contiguous())
