"""A tape: a list of torch's primitive (ATen) operations, which can be run, differentiated, batched and saved."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .internals import internals

#: Returns nothing, but must run: it is how ``torch.linalg`` reports a failed factorisation.
ERROR_CHECK = "aten._linalg_check_errors.default"


@dataclass(frozen=True)
class Slot:
    """Stands for a tensor among a step's arguments."""

    index: int


@dataclass
class Step:
    op: str  # As in "aten.add.Tensor".
    args: list[Any]
    kwargs: dict[str, Any]
    results: list[int]
    elements: int  # How many numbers it writes.
    flops: int  # The arithmetic of matrix products and factorisations.

    @property
    def name(self) -> str:
        return self.op.split(".")[1]

    def reads(self) -> list[int]:
        return list(slots_in([*self.args, *self.kwargs.values()]))


@dataclass(repr=False)  # vmap takes the repr of whatever it maps.
class Tape:
    """Called with one tensor for each of ``inputs``, it returns one for each of ``outputs``."""

    inputs: list[int]
    constants: dict[int, Tensor]
    steps: list[Step]
    outputs: list[int]

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        values: dict[int, Any] = dict(self.constants)
        values.update(zip(self.inputs, inputs, strict=True))
        for op, template, plain, nested, kwargs, results, spent in self._program:
            args = template.copy()
            for position, slot in plain:
                args[position] = values[slot]
            for position in nested:
                args[position] = fill(args[position], values)
            result = op(*args, **{k: fill(v, values) for k, v in kwargs.items()}) if kwargs else op(*args)
            if isinstance(result, Tensor):
                values[results[0]] = result
            elif results:
                values.update(zip(results, result))
            for slot in spent:
                del values[slot]
        return [values[slot] for slot in self.outputs]

    def select(self, outputs: Sequence[int], inputs: Sequence[int] | None = None) -> "Tape":
        """The part that computes the slots ``outputs`` from the slots ``inputs``. No step may write in place."""
        inputs = list(self.inputs if inputs is None else inputs)
        given, needed, kept = set(inputs), set(outputs) - set(inputs), set()
        for position in reversed(range(len(self.steps))):
            step = self.steps[position]
            if needed.intersection(step.results):
                kept.add(position)
                needed.update(slot for slot in step.reads() if slot not in given)
        made = {slot for position in kept for slot in self.steps[position].results}
        steps = [
            # A step with several results must not overwrite one that is now an input.
            replace(step, results=[-1 if slot in given else slot for slot in step.results])
            for position, step in enumerate(self.steps)
            if position in kept or (step.op == ERROR_CHECK and made.issuperset(step.reads()))
        ]
        return Tape(inputs, {k: v for k, v in self.constants.items() if k in needed}, steps, list(outputs))

    def bind(self, values: dict[int, Tensor]) -> "Tape":
        """A tape that owns copies of its constants, and in which the inputs named in ``values`` are constant too."""
        used = self.used()
        constants = {k: v.detach().clone() for k, v in {**self.constants, **values}.items() if k in used}
        return replace(self, inputs=[slot for slot in self.inputs if slot not in values], constants=constants)

    def used(self) -> set[int]:
        """The slots that some step or output reads."""
        return {slot for step in self.steps for slot in step.reads()}.union(self.outputs)

    @property
    def elements(self) -> int:
        return sum(step.elements for step in self.steps)

    @property
    def flops(self) -> int:
        return sum(step.flops for step in self.steps)

    @cached_property
    def _program(self) -> list[tuple]:
        program, live, bare = [], set(self.outputs), internals().bare
        for step in reversed(self.steps):
            plain = [(position, arg.index) for position, arg in enumerate(step.args) if isinstance(arg, Slot)]
            nested = [
                p for p, arg in enumerate(step.args) if isinstance(arg, list) and any(True for _ in slots_in(arg))
            ]
            spent = {*step.reads(), *step.results} - live
            live.update(step.reads())
            program.append((bare(resolve(step.op)), step.args, plain, nested, step.kwargs, step.results, spent))
        return program[::-1]


def resolve(op: str) -> Any:
    namespace, name, overload = op.split(".")
    return getattr(getattr(getattr(torch.ops, namespace), name), overload)


def slots_in(args: Iterable[Any]) -> Iterator[int]:
    for arg in args:
        if isinstance(arg, Slot):
            yield arg.index
        elif isinstance(arg, list):
            yield from slots_in(arg)


def fill(arg: Any, values: dict[int, Any]) -> Any:
    if isinstance(arg, Slot):
        return values[arg.index]
    return [fill(item, values) for item in arg] if isinstance(arg, list) else arg
