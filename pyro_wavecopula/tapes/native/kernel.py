"""A tape for one row, as a function of any number of rows."""

import copy
import ctypes
import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from ...cost import THREAD
from ..internals import internals
from ..record import record
from ..tape import Tape, without_collection
from .circuit import Instruction
from .library import CELL_BYTES, LANES, interpreter
from .lower import Port, Segment, Unsupported, lower
from .schedule import schedule

#: The most numbers that a tape may write for one row. Its tables take a few times as many bytes while they are made.
MAX_ELEMENTS = 6_000_000
#: The most cells that a kernel holds: 64 MB.
_MAX_CELLS = 1_000_000


class Kernel:
    """Computes ``tape`` on each row of a matrix, in float64 whatever the tape's precision.

    A float32 tape's constants were rounded, so float64 can cross a bound that the tape only reaches: with g = 0.2,
    g + (1 - g) is 1 in float32, but more than 1 if only the second term was rounded. So that no tail is cut off, a row
    whose results are not finite is computed again, with the tape's own rounding.

    :param tape: From one ``(1, dim)`` input to outputs whose first dimension is 1. It must draw nothing at random.
    :param example: An input on which the tape runs.
    :param rounded: Whether this is the kernel that rounds as the tape does.
    :param with_first: Whether to make ``first``, a kernel for the first output alone, such as a value without its
        gradient. It stays ``None`` if some operation is left to torch.
    :param assumes_finite: Whether products with zero may be skipped. A row that overflows may then stay finite.
    :raises Unsupported: If the interpreter is not in use, or cannot run this tape.
    """

    @without_collection()
    def __init__(
        self, tape: Tape, example: Tensor, rounded: bool = False, with_first: bool = False, assumes_finite: bool = False
    ) -> None:
        run = interpreter()
        if run is None:
            raise Unsupported("the C interpreter is missing or switched off")
        self._interpreter = run
        if not example.is_cpu or tape.elements > MAX_ELEMENTS:
            raise Unsupported("the tape is too large, or not on the CPU")
        try:
            with torch.no_grad():
                circuit, segments = lower(tape, example.detach(), rounded, assumes_finite)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            raise Unsupported("an operation is used in a way that its formula does not cover") from error
        self._tape, self._example = tape, example
        self._recomputes = circuit.has_float32 and not rounded
        self.assemble(circuit.instructions, segments)
        if self.code.cells > _MAX_CELLS and not rounded:
            raise Unsupported("the tape needs too much memory")

        self.first: Kernel | None = None
        if with_first and len(segments) == 1:
            # The last instructions store the outputs, in order, and whatever no store needs is dropped.
            kept = len(circuit.instructions) - len(tape.outputs) + 1
            self.first = copy.copy(self)
            self.first.assemble(circuit.instructions[:kept], [Segment(segments[0].outputs[:1], None)])

    def assemble(self, instructions: list[Instruction], segments: list[Segment]) -> None:
        """Take these instructions as the kernel's code."""
        self.code, self.segments = schedule(instructions, len(segments)), segments
        self.row_seconds = self.code.row_seconds
        self._arrays = [torch.from_numpy(array) for array in (self.code.tables, self.code.weights)]
        self._records = [torch.from_numpy(records.view("int32")) for records in self.code.segments]
        self._calls: dict[tuple[int, int], Tape] = {}  # By segment and number of rows.
        self._spare: list[Tensor] = []  # Memory that no call is using.

    def __call__(self, rows: Tensor) -> list[Tensor]:
        if is_recording():
            _RECORDED[id(self)] = self
            return torch.ops.wavecopula.kernel(rows, id(self))
        return self.evaluate(rows)

    def evaluate(self, rows: Tensor) -> list[Tensor]:
        """The tape's outputs for each row. They do not depend on the number of threads."""
        if rows.shape[1:] != self._example.shape[1:] or not rows.is_cpu:  # The interpreter would read past their end.
            raise ValueError(f"This kernel takes rows of shape {tuple(self._example.shape[1:])} on the CPU.")
        results = self._evaluate(rows)
        if self._recomputes and not math.isfinite(sum(result.sum().item() for result in results)):
            failed = finite_rows([rows]) & ~finite_rows(results)
            if failed.any():
                for result, again in zip(results, self._rounded.evaluate(rows[failed])):
                    result[failed] = again.to(result.dtype)
        return _cast(results, self.segments[-1].outputs)

    @cached_property
    def _rounded(self) -> "Kernel":
        return Kernel(self._tape, self._example, rounded=True)

    def _evaluate(self, rows: Tensor) -> list[Tensor]:
        blocks, room = math.ceil(len(rows) / LANES), max(1, _MAX_CELLS // self.code.cells)
        threads = max(1, min(torch.get_num_threads(), blocks, room, int(len(rows) * self.row_seconds / THREAD)))
        # An arena is the memory for a block of LANES rows. A thread reuses one for all its blocks, unless torch
        # runs between segments.
        arenas = threads if len(self.segments) == 1 else blocks
        if arenas > room:
            pieces = [self._evaluate(piece) for piece in rows.split(room * LANES)]
            return [torch.cat(results) for results in zip(*pieces)]

        memory = self._memory(arenas)
        values = [rows]
        for index, segment in enumerate(self.segments):
            values = self._run(index, values, len(rows), memory, arenas, threads)
            if segment.call is not None:
                values = self._call(index, segment.call, _cast(values, segment.outputs))
        self._spare.append(memory)
        return values

    def _run(
        self, index: int, inputs: Sequence[Tensor], count: int, memory: Tensor, arenas: int, threads: int
    ) -> list[Tensor]:
        segment, records, (tables, weights) = self.segments[index], self._records[index], self._arrays
        skipped = 1 if segment.call is None else 0  # The tape's own outputs have a dimension for the row.
        outputs = [memory.new_empty((count, *port.shape[skipped:])) for port in segment.outputs]
        tensors = [tensor.double().contiguous() for tensor in inputs] + outputs
        ports = (ctypes.c_void_p * len(tensors))(*[tensor.data_ptr() for tensor in tensors])
        program = (records.data_ptr(), len(self.code.segments[index]), tables.data_ptr(), weights.data_ptr())
        cells = (memory.data_ptr(), self.code.cells * CELL_BYTES, arenas)
        self._interpreter(*program, ctypes.addressof(ports), count, *cells, threads)
        return outputs

    def _call(self, index: int, call: Tape, inputs: Sequence[Tensor]) -> list[Tensor]:
        """``torch.vmap(call)``, recorded to spare vmap's overhead."""
        key = (index, len(inputs[0]))
        if key in self._calls:
            return self._calls[key](*inputs)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="There is a performance drop")
            # vmap needs a result, which a check for errors does not have.
            batched = torch.vmap(lambda *row: [*call(*row), row[0]])
            recording = record(lambda *rows: batched(*rows)[:-1], *inputs)
        if not recording.fault:
            self._calls[key] = recording.tape
        return recording.results

    def _memory(self, arenas: int) -> Tensor:
        if self._spare and len(memory := self._spare.pop()) >= arenas:
            return memory
        memory = torch.empty(arenas, self.code.cells, LANES, dtype=torch.float64, device="cpu")
        memory[:, : len(self.code.constants)] = torch.from_numpy(self.code.constants)[:, None]
        return memory


def _cast(outputs: Sequence[Tensor], ports: Sequence[Port]) -> list[Tensor]:
    return [out if port.dtype == out.dtype else out.to(port.dtype) for out, port in zip(outputs, ports)]


def finite_rows(tensors: Sequence[Tensor]) -> Tensor:
    """Whether each row is finite in all of the tensors."""
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], 1).isfinite().all(1)


def is_recording() -> bool:
    """Whether something is watching torch's operations, as a recorder does."""
    return internals().is_watched()


# A recorder cannot see into C, so a kernel is registered as a torch operation, which finds it here by its id.
_RECORDED: WeakValueDictionary[int, Kernel] = WeakValueDictionary()


def _on_batches(info: Any, dims: tuple[int, None], rows: Tensor, kernel: int) -> tuple[list[Tensor], list[int]]:
    rows = rows.movedim(dims[0], 0)
    results = torch.ops.wavecopula.kernel(rows.flatten(0, 1), kernel)
    return [result.unflatten(0, rows.shape[:2]) for result in results], [0] * len(results)


_LIBRARY = torch.library.Library("wavecopula", "FRAGMENT")
_LIBRARY.define("kernel(Tensor rows, int kernel) -> Tensor[]")
_LIBRARY.impl("kernel", lambda rows, kernel: _RECORDED[kernel].evaluate(rows), "CPU")
torch.library.register_vmap("wavecopula::kernel", _on_batches, lib=_LIBRARY)
