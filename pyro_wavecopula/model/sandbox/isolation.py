"""Contexts that let a model run privately, and leave Pyro's global state as it was."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
import pyro
import torch
from pyro.poutine import runtime
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch import Tensor
from torch.distributions import Distribution

#: The indices to give each subsampled plate, by its name.
Rows = dict[str, Tensor]

#: The seed of our own trial runs, which leave the user's random state alone and are the same in every process.
PROBE_SEED = 0

_LOCK = threading.RLock()
#: Where torch, and then Pyro, keep whether they validate.
_SWITCHES: list[tuple[Any, str]] = [
    (Distribution, "_validate_args"),
    (pyro.distributions.util, "_VALIDATION_ENABLED"),
    (pyro.infer.util, "_VALIDATION_ENABLED"),
    (pyro.poutine.util, "_VALIDATION_ENABLED"),
]
#: The switches as each open :func:`isolated` found them. The first are the user's.
_suspended: list[list[bool]] = []


@contextmanager
def exclusive() -> Iterator[None]:
    """Make other threads wait. Pyro's handlers, param store, validation switches and seeds belong to the process.

    It may be nested, and used as a decorator: ``@exclusive()``.
    """
    with _LOCK:
        yield


@contextmanager
def isolated(validate: bool = False) -> Iterator[None]:
    """Hide the caller's handlers and plates. Validation, which vmap cannot trace, is off or as the user set it."""
    with _LOCK, uncompiled():
        handlers = runtime._PYRO_STACK[:]
        plates = runtime._DIM_ALLOCATOR._stack
        enumeration = dict(vars(runtime._ENUM_ALLOCATOR))
        _suspended.append(_switches())
        try:
            runtime._PYRO_STACK.clear()
            runtime._DIM_ALLOCATOR._stack = []
            _set_switches([validate and setting for setting in _suspended[0]])
            yield
        finally:
            runtime._PYRO_STACK[:] = handlers
            runtime._DIM_ALLOCATOR._stack = plates
            vars(runtime._ENUM_ALLOCATOR).update(enumeration)
            _set_switches(_suspended.pop())


@contextmanager
def uncompiled() -> Iterator[None]:
    """Run compiled functions and modules one operation at a time, so that they can be recorded and batched."""
    # Nothing has been compiled unless the compiler has been imported, and importing it takes seconds.
    eager = torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext()
    with eager, torch.jit.optimized_execution(False):
        yield


def user_validates() -> bool:
    """Whether the user has left the validation of distributions on, as it is by default."""
    with _LOCK:
        return (_suspended[0] if _suspended else _switches())[0]


@contextmanager
def patched(owner: type, name: str, replacement: Any) -> Iterator[None]:
    """Replace an attribute of a class for a while."""
    with _LOCK:
        original = vars(owner)[name]
        try:
            setattr(owner, name, replacement)
            yield
        finally:
            setattr(owner, name, original)


@contextmanager
def plate_rows(rows: Rows) -> Iterator[None]:
    """Give the named plates these indices.

    A handler can choose a plate's indices but not how many there are, so this stands in for the method that draws them.
    """
    if not rows:
        yield
        return

    def subsample(name: str, size: Any, count: Any, indices: Any, use_cuda: Any = None, device: Any = None) -> Any:
        if name in rows:
            device = "cuda" if use_cuda else device
            count, indices = None, rows[name] if device is None else rows[name].to(device)
        return original(name, size, count, indices, use_cuda, device)

    with _LOCK:
        original = SubsampleMessenger._subsample
        with patched(SubsampleMessenger, "_subsample", staticmethod(subsample)):
            yield


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed torch, NumPy and Python for a while, then give them their states back. ``None`` does nothing.

    A GPU that is not yet in use is left alone: torch would keep its seed for later, with no state to give back.
    """
    if seed is None:
        yield
        return
    if isinstance(seed, bool) or not hasattr(seed, "__index__") or not 0 <= seed < 2**32:
        raise ValueError(f"seed must be None or an integer from 0 to 2**32 - 1, but got {seed!r}.")
    generators = [torch.default_generator]
    for backend in (torch.cuda, torch.xpu):
        generators += backend.default_generators if backend.is_initialized() else ()
    with _LOCK, ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        random.seed(int(seed))
        np.random.seed(int(seed))
        for generator in generators:
            restore.callback(generator.set_state, generator.get_state())
            generator.manual_seed(int(seed))
        yield


def foreign_random_state() -> tuple:
    """The states of Python's and NumPy's global generators, whose draws neither vmap nor a tape can follow."""
    _, keys, *position = np.random.get_state()
    return random.getstate(), np.asarray(keys).tobytes(), position


def _switches() -> list[bool]:
    return [getattr(owner, name) for owner, name in _SWITCHES]


def _set_switches(settings: list[bool]) -> None:
    for (owner, name), setting in zip(_SWITCHES, settings):
        setattr(owner, name, setting)
