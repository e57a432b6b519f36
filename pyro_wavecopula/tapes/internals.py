"""The private names of torch that tapes rely on, each tried once and each with a public substitute.

A guide cannot do without tapes, since its maps onto the supports are tapes. The substitutes are enough to record
those. But a torch that has changed one name may have changed more, so every recording is then marked as faulty: no
density is replayed from one, no check is waived by one, and no kernel is made.
"""

import functools
import importlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Internals(NamedTuple):
    #: ``watching(callback)`` is a context in which ``callback(op, args, kwargs)`` runs in place of each ATen operation.
    watching: Callable[[Callable], Any]
    #: Whether any such context is open.
    is_watched: Callable[[], bool]
    #: Identifies the memory that a strided tensor shares with its views.
    memory: Callable[[Tensor], int]
    #: ``written(op, args, kwargs)`` is the arguments that the call writes to.
    written: Callable[[Any, Any, dict[str, Any]], list[Any]]
    #: ``bare(op)`` is the operation without its Python wrapper, which is quicker to call.
    bare: Callable[[Any], Callable]
    #: ``swap_trace(state)`` sets the state of ``torch.jit.trace``, and gives the one before.
    swap_trace: Callable[[Any], Any]
    #: The names that are missing, or that no longer do what they did.
    changed: tuple[str, ...]

    @property
    def notice(self) -> str:
        """What to tell the user, or nothing."""
        if not self.changed:
            return ""
        return (
            f"torch {torch.__version__} has changed {', '.join(self.changed)}, so the model runs by the slow path, "
            "with no recorded gradients. Upgrade pyro-wavecopula, or use an older torch."
        )


@functools.cache
def internals() -> Internals:
    """Torch's private functions, or their substitutes. Warns, once, if any has changed."""
    changed: list[str] = []

    def choose(name: str, private: Any, works: Callable[[Any], bool], substitute: Any) -> Any:
        try:
            if works(private):
                return private
        except Exception:  # A changed name may fail in any way.
            pass
        changed.append(name)
        return substitute

    # A dispatch mode is seen by no JIT trace, but the probes' tensors would be, so this comes first.
    swap_trace = choose("torch._C._set_tracing_state", _swap_trace, _swaps, _refuse_to_leave_trace)
    with _untraced(swap_trace), torch.inference_mode(False):
        add, x = torch.ops.aten.add_.Tensor, torch.ones(2, device="cpu")
        watching = choose("torch.utils._python_dispatch.TorchDispatchMode", _watching, _sees, _watching_as_fx_does)
        found = Internals(
            watching,
            choose("torch._C._len_torch_dispatch_stack", _is_watched, lambda fn: _tells(fn, watching), lambda: True),
            choose("UntypedStorage._cdata", _memory, lambda fn: fn(x) == fn(x[1:]) != fn(x + 1), _address),
            choose("OpOverload._schema", _written, lambda fn: [*map(id, fn(add, (x, 1), {}))] == [id(x)], _named),
            choose("OpOverload._op", _bare, lambda fn: fn(add)(x, x).tolist() == [2, 2], lambda op: op),
            swap_trace,
            tuple(changed),
        )
    if found.changed:
        warnings.warn(found.notice, RuntimeWarning, stacklevel=2)
    return found


@contextmanager
def outside_jit() -> Iterator[None]:
    """Hide some work from a running ``torch.jit.trace``."""
    with _untraced(internals().swap_trace):
        yield


def leaves(value: Any) -> Iterator[Any]:
    """Whatever is in ``value``, at any depth of lists, tuples and dicts."""
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


@contextmanager
def _untraced(swap_trace: Callable[[Any], Any]) -> Iterator[None]:
    state = swap_trace(None)
    try:
        yield
    finally:
        swap_trace(state)


# The private ways.


def _watching(callback: Callable) -> Any:
    return _mode(importlib.import_module("torch.utils._python_dispatch").TorchDispatchMode)(callback)


def _is_watched() -> bool:
    return torch._C._len_torch_dispatch_stack() > 0


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _written(op: Any, args: Any, kwargs: dict[str, Any]) -> list[Any]:
    if not op._schema.is_mutable:
        return []
    formals = op._schema.arguments
    actual = {**dict(zip((formal.name for formal in formals), args)), **kwargs}
    return [actual.get(f.name) for f in formals if f.alias_info is not None and f.alias_info.is_write]


def _bare(op: Any) -> Callable:
    return op._op


def _swap_trace(state: Any) -> Any:
    before = torch._C._get_tracing_state()
    torch._C._set_tracing_state(state)  # type: ignore[attr-defined]
    return before


# Their substitutes.


def _watching_as_fx_does(callback: Callable) -> Any:
    """Find ``TorchDispatchMode`` as the base of a class that ``torch.fx`` exports, which takes seconds to import."""
    from torch.fx.experimental.proxy_tensor import ProxyTorchDispatchMode

    return _mode(ProxyTorchDispatchMode.__mro__[-2])(callback)


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() or id(tensor)


def _named(op: Any, args: Any, kwargs: dict[str, Any]) -> list[Any]:
    """By ATen's conventions: ``add_`` writes to its first argument, and any tensor passed by keyword is an output."""
    in_place = str(op).split(".")[1].endswith("_")
    return [*args[:in_place], *(value for value in kwargs.values() if isinstance(value, Tensor))]


def _refuse_to_leave_trace(state: Any) -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(
            f"Under torch {torch.__version__} the guide cannot be traced by the JIT. Use Trace_ELBO in place of "
            "JitTrace_ELBO, upgrade pyro-wavecopula, or use an older torch."
        )


# The probes.


def _swaps(swap_trace: Callable[[Any], Any]) -> bool:
    with _untraced(swap_trace):
        return not torch.jit.is_tracing()


def _sees(watching: Callable) -> bool:
    seen, x = [], torch.ones(2, device="cpu")

    def note(op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        seen.append(str(op))
        return op(*args, **kwargs)

    with watching(note):
        x.exp()
    return seen == ["aten.exp.default"]


def _tells(is_watched: Callable[[], bool], watching: Callable) -> bool:
    with watching(lambda op, args, kwargs: op(*args, **kwargs)):
        return is_watched()


@functools.cache
def _mode(base: Any) -> type:
    class Watching(base):
        def __init__(self, callback: Callable) -> None:
            super().__init__()
            self.callback = callback

        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False  # Skipping it would import it.

        def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            return self.callback(func, args, kwargs or {})

    return Watching
