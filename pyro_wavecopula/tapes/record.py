"""Record a function of tensors as a tape.

This does the job of ``torch.fx``'s ``make_fx``, which takes milliseconds for each operation and seconds to import:
more than a whole fit of a small model. It also folds away whatever does not depend on the inputs.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .internals import internals, leaves, outside_jit
from .rewrites import REWRITES, SPARSE_PRODUCTS, sparse_product
from .tape import ERROR_CHECK, Slot, Step, Tape, tags, without_collection

#: Operations that read only the shape of their argument.
_FRESH = {"lift_fresh", "zeros_like", "ones_like", "full_like", "empty_like"}
_FRESH |= {"new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided"}
_PRODUCTS = {"mv", "addmv", "mm", "bmm", "addmm", "baddbmm", "linalg_cholesky_ex", "linalg_solve_triangular"}
#: Methods that read a tensor's values into Python, where no recording can follow them.
_ESCAPES = {"tolist", "numpy", "__array__", "__dlpack__", "__deepcopy__", "__reduce_ex__"}
_ESCAPES |= {"item", "__float__", "__int__", "__index__", "__complex__", "__bool__"}
#: Functions that do the same to tensors in a list, as in ``torch.tensor([[1, rho], [rho, 1]])``.
_LITERALS = {"tensor", "as_tensor", "asarray", "new_tensor", "new", "sparse_coo_tensor"}
_READS_A_VALUE = "it reads a value into Python or NumPy, as .item(), `if` and torch.tensor([...]) do"
_TORCH_HAS_CHANGED = "this torch has changed a private name that recording relies on"


class Recording(NamedTuple):
    tape: Tape
    results: list[Tensor]
    #: Why the tape may differ from the function on other inputs, as when a value was branched on. Empty if it cannot.
    fault: str
    random: bool  # Whether it draws from torch's generator, as each replay then does afresh.
    mutates: bool


@without_collection()
def record(fn: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> Recording:
    """Run ``fn(*inputs)`` once, and record what it does, any backward pass included."""
    recorder = _Recorder(inputs)
    with outside_jit(), _EscapeWatch(recorder), internals().watching(recorder.dispatch):
        results = list(fn(*inputs))
    tape = recorder.finish(len(inputs), results)
    mutates = any(step.name.endswith("_") or "out" in step.kwargs for step in tape.steps)
    fault = recorder.fault or (_TORCH_HAS_CHANGED if internals().changed else "")
    return Recording(tape, results, fault, recorder.random, mutates)


def record_pure(fn: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> Recording:
    """As :func:`record`, with writes in place rewritten, so that the tape can be cut and batched."""
    first = record(fn, *inputs)
    if not first.mutates:
        return first
    # ``functionalize`` rewrites only tensors that come from the arguments, so the constants are passed as arguments.
    tape = first.tape
    pure = torch.func.functionalize(replace(tape, inputs=[*tape.inputs, *tape.constants], constants={}))
    with torch.no_grad():
        second = record(lambda *inputs: pure(*inputs, *tape.constants.values()), *inputs)
    for step in second.tape.steps:
        if step.name == "detach":  # The rewriting leaves these between its steps.
            step.op = "aten.alias.default"
    return first._replace(tape=second.tape, mutates=second.mutates)


def _memory(tensor: Tensor) -> int:
    """Identifies the memory that a tensor shares with its views."""
    return internals().memory(tensor) if tensor.layout is torch.strided else id(tensor)


#: Each operation with its full and short names, by its id: both ``str`` and ``hash`` are slow on an operation.
_NAMES: dict[int, tuple[Any, str, str]] = {}


class _Recorder:
    """Notes each operation as it runs, and which tensors depend on the inputs. A *slot* numbers one tensor."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self.tensors: list[Tensor] = []  # By slot. Holding them keeps their identities distinct.
        self.memories: list[int] = []
        self.slots: dict[int, Slot] = {}  # By the tensor's id.
        self.steps: list[tuple[Step, list[int], set[int]]] = []  # With the slots read, and the memories written.
        for tensor in inputs:
            self._add(tensor)
        self.varying = set(self.memories)  # Memories whose contents depend on the inputs, or on chance.
        self.own: set[int] = set()  # Memories made during the recording.
        self.viewed: set[int] = set()  # Memories that several tensors share.
        self.fault, self.random = "", False

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if id(func) not in _NAMES:
            _NAMES[id(func)] = func, str(func), str(func).split(".")[1]
        _, op, name = _NAMES[id(func)]
        if name in _FRESH:
            return self._call(torch.ops.aten.clone.default, func(*args, **kwargs))
        if name in REWRITES and (result := REWRITES[name](self._call, *args)) is not None:
            return result
        if name in SPARSE_PRODUCTS and "out" not in kwargs and self._has_constant_sparse_factor(args):
            return sparse_product(self._call, *args, **kwargs)
        step = Step(op, self._encode(args), {k: self._encode(v) for k, v in kwargs.items()} if kwargs else {}, [], 0, 0)
        reads, random = step.reads(), step.is_random
        read = {self.memories[slot] for slot in reads}
        varying = random or not read.isdisjoint(self.varying)
        targets = internals().written(func, args, kwargs)
        written = {_memory(tensor) for tensor in leaves(targets) if tensor is not None} if targets else set()

        result = func(*args, **kwargs)
        results = result if isinstance(result, (tuple, list)) else () if result is None else (result,)
        if not isinstance(result, Tensor) and not all(item is None or isinstance(item, Tensor) for item in results):
            if varying:
                self.fault = _READS_A_VALUE
            return result
        if varying and "dynamic_output_shape" in tags(op) and (name != "index" or self._has_varying_mask(args[1])):
            self.fault = "a shape in it depends on a value"
        if not written <= self.own:
            self.fault = "it changes a tensor that outlives it"

        # matmul and HalfNormal write in place to their own temporaries. Recording the copying form of those writes
        # spares ``record_pure`` a second recording.
        if name == "squeeze_" or (name == "masked_fill_" and written <= self.own and written.isdisjoint(self.viewed)):
            step.op = op.replace(name, name[:-1])
        for item in results:
            step.results.append(-1 if item is None else self._add(item).index)
            if item is None:
                continue
            if (memory := self.memories[-1]) not in read:
                self.own.add(memory)
                step.elements += item.numel()
                if varying:
                    self.varying.add(memory)
            elif memory not in written:
                self.viewed.add(memory)
        if varying:
            self.varying |= written
        self.random |= random
        if name in _PRODUCTS:
            matrix = args[1] if "add" in name else args[0]
            step.flops = 2 * results[0].numel() * matrix.shape[-1]
        self.steps.append((step, reads, written))
        return result

    def finish(self, inputs: int, results: Sequence[Tensor]) -> Tape:
        """The steps that lead from the inputs to ``results``. Whatever else they read becomes a constant."""
        outputs = [self._encode(tensor).index for tensor in results]
        written = set().union(*(memories for *_, memories in self.steps))
        unstable = self.varying | written
        live, replayed = set(range(inputs)), []
        for step, reads, writes in self.steps:
            own = (self.memories[slot] for slot in step.results if slot >= 0)
            if not live.isdisjoint(reads) or not unstable.isdisjoint(own):
                live.update(step.results)
                replayed.append((step, reads, writes))

        needed, memories, steps = set(outputs), {self.memories[slot] for slot in outputs}, []
        for step, reads, writes in reversed(replayed):
            # An unused draw is kept too, so that a replay takes the same random numbers.
            forced = step.op == ERROR_CHECK or (self.random and step.is_random)
            if forced or not needed.isdisjoint(step.results) or not memories.isdisjoint(writes):
                needed.update(reads)
                memories.update([self.memories[slot] for slot in reads])
                if step.op in ("aten.view.default", "aten._unsafe_view.default") and not written:
                    step.op = "aten.reshape.default"  # Inputs may come with other strides.
                steps.append(step)
        constants = {slot: self.tensors[slot].detach() for slot in needed - live}
        return Tape(list(range(inputs)), constants, steps[::-1], outputs)

    def varies(self, tensor: Tensor) -> bool:
        return id(tensor) in self.slots and self.memories[self.slots[id(tensor)].index] in self.varying

    def _add(self, tensor: Tensor) -> Slot:
        slot = self.slots[id(tensor)] = Slot(len(self.tensors))
        self.tensors.append(tensor)
        self.memories.append(_memory(tensor))
        return slot

    def _encode(self, arg: Any) -> Any:
        if isinstance(arg, (tuple, list)):
            return [self.slots.get(id(item)) or self._encode(item) for item in arg]
        if not isinstance(arg, Tensor):
            return arg
        if id(arg) in self.slots:
            return self.slots[id(arg)]
        if _memory(arg) in self.varying:
            self.fault = "it shares a tensor's memory by a way that cannot be recorded"
        return self._add(arg)

    def _call(self, func: Any, *args: Any, **kwargs: Any) -> Tensor:
        return self.dispatch(func, args, kwargs)

    def _has_constant_sparse_factor(self, args: Sequence[Tensor]) -> bool:
        """Whether just one of a product's arguments is sparse, and is a constant that multiplies a variable."""
        sparse = [arg for arg in args if arg.layout != torch.strided]
        left, right = args[-2:]
        if len(sparse) != 1 or self.varies(sparse[0]):
            return False
        return (sparse[0] is left and self.varies(right)) or (sparse[0] is right and self.varies(left))

    def _has_varying_mask(self, indices: Sequence[Tensor | None]) -> bool:
        return any(index is not None and index.dtype == torch.bool and self.varies(index) for index in indices)


class _EscapeWatch(TorchFunctionMode):
    """Notices the ways of reading a tensor that bypass the dispatcher."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if any(map(self.recorder.varies, _escaping(getattr(func, "__name__", ""), args, kwargs))):
            self.recorder.fault = _READS_A_VALUE
        return func(*args, **kwargs)


def _escaping(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    """The arguments whose values a function of this name takes past the dispatcher."""
    if name in _ESCAPES:
        return [args[0]]
    if name == "__set__":  # As in ``weight.data = latent``.
        return [args[1]]
    if name in _LITERALS:
        return list(leaves([arg for arg in (*args, *kwargs.values()) if isinstance(arg, list | tuple)]))
    if name in ("__getitem__", "__setitem__"):
        indices = args[1] if isinstance(args[1], tuple) else (args[1],)
        return list(leaves([index for index in indices if isinstance(index, list | tuple)]))
    return []
