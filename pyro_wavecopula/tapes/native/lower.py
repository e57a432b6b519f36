"""Turns a tape into a circuit.

The tape is replayed on an example. Each of its tensors is paired with a tensor of codes (see ``circuit``) that has the
same strides. Views of the codes then share memory as the real views do, so writes in place need no special treatment.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tape import Step, Tape, fill, resolve, tags
from .circuit import Array, Circuit, is_cell
from .formulas import FORMULAS, LOGICAL, where

aten = torch.ops.aten

#: These only move numbers, once their indices are known.
_MOVES = {
    *("clone", "cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "constant_pad_nd"),
    *("index", "_unsafe_index", "index_select", "gather", "take", "index_copy", "index_fill", "fill", "zero"),
    *("select_backward", "slice_backward", "diagonal_backward", "select_scatter", "slice_scatter", "diagonal_scatter"),
    *("view_copy", "expand_copy", "select_copy", "slice_copy", "permute_copy", "squeeze_copy", "unsqueeze_copy"),
}
_INDEX_ARGUMENTS = {"index", "indices"}
_INDEX_PUTS = {"index_put", "_index_put_impl", "_unsafe_index_put"}
#: A kernel is worth having only if it exchanges at most this many numbers with torch, for each step of the tape and
#: for each number that the tape computes.
_TRAFFIC_PER_STEP, _TRAFFIC_PER_ELEMENT = 100, 0.2


class Unsupported(Exception):
    """The interpreter cannot run this tape."""


class Port(NamedTuple):
    """The shape for one row, and the dtype, of a tensor that leaves the interpreter."""

    shape: tuple[int, ...]
    dtype: torch.dtype


class Segment(NamedTuple):
    """The part of a circuit between two operations that are left to torch.

    ``call`` is the operation that follows it, for one row. It takes ``outputs``, and gives the next segment's inputs.
    """

    outputs: list[Port]
    call: Tape | None


def lower(
    tape: Tape, example: Tensor, rounded: bool = False, assumes_finite: bool = False
) -> tuple[Circuit, list[Segment]]:
    """The circuit of a tape with one input. Operations that it has no formula for are left to torch.

    :param rounded: Whether to round to float32 wherever the tape does. Otherwise the circuit is float64 throughout.
    :param assumes_finite: As for :class:`Circuit`.
    """
    lowering = _Lowering(Circuit(assumes_finite), tape.constants, rounded)
    lowering.examples[tape.inputs[0]] = example.clone()
    lowering.load(tape.inputs)
    affordable = _TRAFFIC_PER_STEP * len(tape.steps) + _TRAFFIC_PER_ELEMENT * tape.elements
    for step in tape.steps:
        lowering.add(step)
        if lowering.traffic > affordable:
            raise Unsupported("most of its work is torch's, and the interpreter would only add copying")
    lowering.store(tape.outputs, None)
    return lowering.circuit, lowering.segments


class _Lowering:
    def __init__(self, circuit: Circuit, constants: dict[int, Tensor], rounded: bool) -> None:
        self.circuit, self.rounded = circuit, rounded
        self.segments: list[Segment] = []
        self.examples = dict(constants)
        self.codes = _Codes(self.examples)
        self.inputs = 0  # The number of inputs of the present segment.
        self.traffic = 0  # How many numbers have gone to torch or come back.

    def add(self, step: Step) -> None:
        op = resolve(step.op)
        results = _tensors(_run(op, step, self.examples))
        if any(result is not None and (result.is_complex() or result.layout != torch.strided) for result in results):
            raise Unsupported(f"{step.op} makes a complex or sparse tensor")
        self.examples.update(zip(step.results, results))

        if step.op in ("aten.view.dtype", "aten.resize_.default"):
            raise Unsupported(f"{step.op} reinterprets memory")
        if op.is_view or step.name == "_unsafe_view" or "inplace_view" in tags(step.op):
            self.codes.update(zip(step.results, _tensors(_run(op, step, self.codes))))
        elif op._schema.is_mutable:
            self._write_in_place(step)
        else:
            self._compute(step)

    def load(self, slots: Sequence[int]) -> None:
        self.inputs = len(slots)
        for port, slot in enumerate(slots):
            self._assign(slot, self.circuit.load(port, self.examples[slot].shape))

    def store(self, slots: Sequence[int], call: Tape | None) -> None:
        """End the segment."""
        for port, slot in enumerate(slots, self.inputs):
            self.circuit.store(port, self._array(slot))
        ports = [Port(tuple(self.examples[slot].shape), self.examples[slot].dtype) for slot in slots]
        self.segments.append(Segment(ports, call))
        self.circuit.segment += 1

    def _write_in_place(self, step: Step) -> None:
        kwargs = dict(step.kwargs)
        target = kwargs.pop("out") if "out" in kwargs else step.args[0]
        if len(step.results) != 1 or self.examples[step.results[0]] is not self.examples[target.index]:
            raise Unsupported(f"{step.op} writes to several tensors")
        codes = self.codes[target.index]
        self._compute(replace(step, op=_pure_form(step), kwargs=kwargs))
        if codes.shape != self.codes[step.results[0]].shape:
            raise Unsupported(f"{step.op} resizes its result")
        self.codes[step.results[0]] = codes.copy_(self.codes[step.results[0]])

    def _compute(self, step: Step) -> None:
        ordinary = step.op.startswith("aten.") and step.results and min(step.results) >= 0
        arrays = self._translate(step) if ordinary else None
        if arrays is not None:
            for slot, array in zip(step.results, _tensors(arrays), strict=True):
                single = self.examples[slot].dtype == torch.float32
                self.circuit.has_float32 |= single
                self._assign(slot, array.apply("to_float32") if single and self.rounded else array)
            return

        varying = [slot for slot in dict.fromkeys(step.reads()) if self._varies(slot)]
        results = [slot for slot in step.results if slot >= 0]
        if not varying:
            for slot in results:
                self.codes[slot] = self.examples[slot].to(torch.float64, copy=True)
            return
        constants = {slot: self._constant(slot) for slot in step.reads() if slot not in varying}
        self.store(varying, Tape(varying, constants, [step], results))
        self.load(results)
        self.traffic += sum(self.examples[slot].numel() for slot in varying + results)

    def _translate(self, step: Step) -> Any:
        """The step's results as arrays, or ``None`` to leave it to torch."""
        name, dtype = step.name, self.examples[step.results[0]].dtype
        if not any(self.examples[slot].numel() for slot in step.results):
            return [self.circuit.array(np.empty(0)) for _ in step.results]
        if name in ("_to_copy", "copy"):
            source = step.args[name == "copy"].index
            array = self._array(source).moved(np.broadcast_to, self.examples[step.results[0]].shape)
            return _cast(array, self.examples[source].dtype, dtype)
        if dtype == torch.bool and name in ("add", "sum", "scatter_add"):
            return None  # Truth values add as "or".
        if name == "nan_to_num" and dtype != torch.float64:
            return None  # What stands for infinity depends on the dtype.
        moves = name in _MOVES or name in _INDEX_PUTS or name in ("index_add", "scatter_add")
        if moves and (moved := self._move(step)) is not None:
            return moved

        formula = FORMULAS.get(LOGICAL.get(name, name) if dtype == torch.bool else name)
        reads = {slot: self.examples[slot] for slot in step.reads()}
        if formula is None or any(tensor.layout != torch.strided for tensor in reads.values()):
            return None
        if "dtype" in step.kwargs and not dtype.is_floating_point:
            return None
        arrays = {slot: self._array(slot) for slot in reads}
        args = fill(step.args, arrays)
        dtypes = {dtype, *(tensor.dtype for tensor in reads.values())}
        if self.rounded and torch.float32 in dtypes and torch.float64 not in dtypes:  # torch rounds scalars too.
            args = [torch.tensor(arg, dtype=torch.float32).item() if isinstance(arg, float) else arg for arg in args]
        if not isinstance(args[0], Array):
            args[0] = self.circuit.array(args[0])
        return formula(*args, **{key: fill(value, arrays) for key, value in step.kwargs.items()})

    def _move(self, step: Step) -> Array | None:
        op = resolve(step.op)
        indices = [arg for arg, formal in zip(step.args, op._schema.arguments) if formal.name in _INDEX_ARGUMENTS]
        slots = replace(step, args=indices, kwargs={}).reads()
        if any(self._varies(slot) for slot in slots):
            return None
        args = fill(step.args, {**{slot: self.codes[slot] for slot in step.reads()}, **self._examples_of(slots)})

        # Reading a tensor of positions with the same indices shows where each term is added.
        if step.name in _INDEX_PUTS and len(args) > 3 and args[3]:
            return self._scatter_add(args[0], lambda places: aten.index(places, args[1]), args[2])
        if step.name == "index_add":
            terms = args[3] if step.kwargs.get("alpha", 1) == 1 else None
            return self._scatter_add(args[0], lambda places: places.index_select(args[1], args[2]), terms)
        if step.name == "scatter_add":
            terms = args[3][tuple(slice(size) for size in args[2].shape)]
            return self._scatter_add(args[0], lambda places: places.gather(args[1], args[2]), terms)
        return self._wrap(op(*args, **step.kwargs))

    def _scatter_add(self, start: Tensor, read: Callable[[Tensor], Tensor], terms: Tensor | None) -> Array | None:
        if terms is None:
            return None
        targets = read(torch.arange(start.numel()).view(start.shape))
        if terms.numel() != targets.numel():
            terms = terms.expand(targets.shape)
        sums = self.circuit.accumulate(self._wrap(terms).codes.ravel(), targets.numpy().ravel(), start.numel())
        return self._wrap(start) + Array(self.circuit, sums.reshape(start.shape))

    def _examples_of(self, slots: Sequence[int]) -> dict[int, Tensor]:
        return {slot: self._constant(slot) for slot in slots}

    def _constant(self, slot: int) -> Tensor:
        """The value that a slot had before this step, which may have written to its example."""
        example = self.examples[slot]
        return self.codes[slot].to(example.dtype, copy=True) if slot in self.codes else example

    def _assign(self, slot: int, array: Array) -> None:
        example = self.examples[slot]
        codes = torch.empty_strided(example.shape, example.stride(), dtype=torch.float64)
        codes.numpy().view(np.int64)[...] = array.codes.reshape(example.shape)
        self.codes[slot] = codes

    def _varies(self, slot: int) -> bool:
        return slot in self.codes and bool(is_cell(self._array(slot).codes).any())

    def _array(self, slot: int) -> Array:
        return self._wrap(self.codes[slot])

    def _wrap(self, codes: Tensor) -> Array:
        return Array(self.circuit, codes.numpy().view(np.int64))


class _Codes(dict[int, Tensor]):
    """The codes of each slot. A constant's are made when they are first wanted."""

    def __init__(self, examples: dict[int, Tensor]) -> None:
        self.examples = examples

    def __missing__(self, slot: int) -> Tensor:
        codes = self.examples[slot].double()
        missing = codes.isnan()
        self[slot] = codes.masked_fill(missing, torch.nan) if missing.any() else codes  # Other NaNs are codes of cells.
        return self[slot]


def _run(function: Callable, step: Step, values: dict[int, Any]) -> Any:
    return function(*fill(step.args, values), **{key: fill(value, values) for key, value in step.kwargs.items()})


def _tensors(result: Any) -> list[Any]:
    if result is None:
        return []
    return list(result) if isinstance(result, (tuple, list)) else [result]


def _pure_form(step: Step) -> str:
    """The operation that returns what this one writes."""

    def signature(op: Any) -> list[tuple[str, str]]:
        return [(formal.name, str(formal.type)) for formal in op._schema.arguments if not formal.is_out]

    packet = getattr(aten, step.name.removesuffix("_"), None)
    for overload in packet.overloads() if packet else ():
        op = getattr(packet, overload)
        if not op._schema.is_mutable and signature(op) == signature(resolve(step.op)):
            return str(op)
    raise Unsupported(f"{step.op} has no pure form")


def _cast(array: Array, source: torch.dtype, target: torch.dtype) -> Array | None:
    """The interpreter holds every number as a float64, so a cast between float32 and float64 moves nothing."""
    if target in (source, torch.float32, torch.float64):
        return array
    if target == torch.bool:
        return 1 - array.equals(0)
    if target == torch.int64 and source == torch.float64:
        whole = array.apply("abs").apply("floor")
        return where(array < 0, 0 - whole, whole)
    return array if source == torch.bool else None
