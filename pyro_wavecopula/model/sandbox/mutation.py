"""Undoes what our own runs of a model do to its state, such as a batch norm's running statistics."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn
from torch.nn.modules.module import register_module_buffer_registration_hook, register_module_forward_pre_hook
from torch.overrides import TorchFunctionMode

from ...tapes.internals import leaves

_WRITING_METHODS = {"__setitem__", "__set__", "__iand__", "__ior__", "__ixor__", "__ipow__", "__ifloordiv__"}
#: These update the running statistics among their arguments, though nothing in their names or schemas says so.
_NORMALISATIONS = {"batch_norm", "instance_norm"}


@dataclass(eq=False)
class _Contents:
    """The numbers in a tensor that the model writes to."""

    tensor: Tensor

    def read(self) -> Tensor:
        return self.tensor.detach().clone()

    def write(self, value: Tensor) -> None:
        if value.shape == self.tensor.shape:
            self.tensor.data.copy_(value)
        else:
            self.tensor.data = value

    def holds(self, value: Tensor) -> bool:
        return torch.equal(self.tensor, value)


@dataclass(eq=False)
class _Attribute:
    """A buffer, a plain tensor or a number of a module, to which the model may assign."""

    module: nn.Module
    name: str

    def read(self) -> Any:
        return getattr(self.module, self.name, None)

    def write(self, value: Any) -> None:
        setattr(self.module, self.name, value)

    def holds(self, value: Any) -> bool:
        return self.read() is value


_Place = _Contents | _Attribute


class ModelState(Messenger):
    """A handler for a model's first run, which finds where the model keeps state for :meth:`kept` to restore.

    It finds every outside tensor that is written in place, and the buffers, tensors and numbers of modules. What only
    the first run changes is taken for an initialisation, and stays.
    """

    def __init__(self) -> None:
        super().__init__()
        self._places: dict[tuple[int, str], _Place] = {}
        self._before: dict[_Place, Any] = {}
        self._after_first_run: dict[_Place, Any] = {}
        self._just_found: list[_Place] = []
        self._watches: list[ExitStack] = []

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Leave the model's state as it is now, however often the model runs meanwhile."""
        self._before = {place: place.read() for place in self._places.values()}
        try:
            yield
        finally:
            expected = self._before | self._after_first_run
            changed = [place for place, value in expected.items() if not place.holds(value)]
            for place in reversed(changed):  # Views may overlap, so the earliest reading is written last.
                place.write(self._before[place])
            self._before = {}
            self._after_first_run = {}

    def __enter__(self) -> "ModelState":
        watches = ExitStack()
        watches.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", message="Using `torch.compile.module.` when there are global hooks")
        watches.enter_context(register_module_forward_pre_hook(lambda module, args: self._note_module(module)))
        watches.enter_context(register_module_buffer_registration_hook(lambda module, *_: self._note_module(module)))
        watches.enter_context(_WriteWatch(self))
        self._watches.append(watches)
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        self._watches.pop().close()
        self._after_first_run.update({place: place.read() for place in self._just_found})
        self._just_found = []

    def note_write(self, tensor: Tensor) -> None:
        self._note((id(tensor), ""), _Contents(tensor))

    def release(self, tensor: Tensor) -> None:
        """Stop protecting a tensor that is meant to change, such as a parameter that is being fitted."""
        for key, place in list(self._places.items()):
            if isinstance(place, _Contents) and _address(place.tensor) == _address(tensor):
                del self._places[key]
                self._before.pop(place, None)
                self._after_first_run.pop(place, None)

    def _note_module(self, module: nn.Module) -> None:
        buffers = [name for name, _ in module.named_buffers(recurse=False)]
        others = [name for name, value in vars(module).items() if isinstance(value, Tensor | int | float)]
        for name in buffers + others:
            self._note((id(module), name), _Attribute(module, name))

    def _note(self, key: tuple[int, str], place: _Place) -> None:
        if key not in self._places:
            self._places[key] = place
            self._before[place] = place.read()
            self._just_found.append(place)


class _WriteWatch(TorchFunctionMode):
    """Tells ``state`` of each tensor from outside the run that is about to be written in place."""

    def __init__(self, state: ModelState) -> None:
        super().__init__()
        self.state = state
        self.made: set[int] = set()  # The addresses of the memory that this run allocated.

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for tensor in _targets(getattr(func, "__name__", ""), args, kwargs):
            if _address(tensor) and _address(tensor) not in self.made:
                self.state.note_write(tensor)
        result = func(*args, **kwargs)
        given = {_address(tensor) for tensor in _tensors([args, kwargs])}
        self.made.update({_address(tensor) for tensor in _tensors(result)} - given)
        return result


def _targets(name: str, args: tuple, kwargs: dict[str, Any]) -> list[Tensor]:
    """The arguments that the torch function of this name writes to."""
    targets = [kwargs.get("out")]
    in_place = name.endswith("_") and not name.endswith("__")
    if in_place or name in _WRITING_METHODS or kwargs.get("inplace"):
        targets += args[:1]
    if name in _NORMALISATIONS:
        targets += [*args[1:], *kwargs.values()]
    return _tensors(targets)


def _tensors(values: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(values) if isinstance(leaf, Tensor)]


def _address(tensor: Tensor) -> int:
    """Where the memory that a tensor shares with its views begins, or zero if it has none of its own."""
    if tensor.layout != torch.strided or nn.parameter.is_lazy(tensor):
        return 0
    try:
        return tensor.untyped_storage().data_ptr()
    except (RuntimeError, NotImplementedError):  # Inside the model's own vmap.
        return 0
