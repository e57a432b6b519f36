"""A tape: a list of torch's primitive (ATen) operations, which can be run, differentiated, batched and saved."""

import gc
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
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

    @property
    def is_random(self) -> bool:
        return "nondeterministic_seeded" in tags(self.op)

    def reads(self) -> list[int]:
        return slots_in([*self.args, *self.kwargs.values()] if self.kwargs else self.args)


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
            if not needed.isdisjoint(step.results):
                kept.add(position)
                needed.update(set(step.reads()) - given)
        made = {slot for position in kept for slot in self.steps[position].results}
        steps = [
            # A step with several results must not overwrite one that is now an input.
            step
            if given.isdisjoint(step.results)
            else replace(step, results=[-1 if slot in given else slot for slot in step.results])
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
        """For each step: its function and arguments, the positions of tensors among them, and the slots it frees."""
        program, live, bare = [], set(self.outputs), internals().bare
        for step in reversed(self.steps):
            plain = tuple([(position, arg.index) for position, arg in enumerate(step.args) if type(arg) is Slot])
            nested = tuple([position for position, arg in enumerate(step.args) if type(arg) is list and slots_in(arg)])
            reads = step.reads()
            spent = tuple({*reads, *step.results} - live)
            live.update(reads)
            op = _abs if step.op == "aten.abs.default" else bare(resolve(step.op))
            program.append((op, step.args, plain, nested, step.kwargs, step.results, spent))
        return program[::-1]


def _abs(x: Tensor) -> Tensor:
    """|x|, with the same derivatives. The second derivative of torch's own spends a second importing its compiler."""
    return x * x.detach().sign() if x.requires_grad and x.is_floating_point() else x.abs()


@cache
def resolve(op: str) -> Any:
    namespace, name, overload = op.split(".")
    return getattr(getattr(getattr(torch.ops, namespace), name), overload)


@cache
def tags(op: str) -> frozenset[str]:
    """The names of an operation's ``torch.Tag``s."""
    return frozenset(tag.name for tag in resolve(op).tags)


def slots_in(args: Iterable[Any]) -> list[int]:
    slots = []
    for arg in args:
        if type(arg) is Slot:
            slots.append(arg.index)
        elif type(arg) is list:
            slots += slots_in(arg)
    return slots


def fill(arg: Any, values: dict[int, Any]) -> Any:
    if type(arg) is list:
        return [values[item.index] if type(item) is Slot else fill(item, values) for item in arg]
    return values[arg.index] if type(arg) is Slot else arg


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector while a tape is made or translated.

    That work makes many short-lived objects, which would set off passes over every object in the process.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
