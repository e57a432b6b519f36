"""Contexts that let a model run privately, and leave Pyro's global state as it was."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.poutine import runtime
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch import Tensor
from torch.distributions import Distribution

#: The indices to give each subsampled plate, by its name.
Rows = dict[str, Tensor]

_LOCK = threading.RLock()


@contextmanager
def exclusive() -> Iterator[None]:
    """Make other threads wait. Pyro's handlers, param store, validation switches and seeds belong to the process.

    It may be nested, and used as a decorator: ``@exclusive()``.
    """
    with _LOCK:
        yield


@contextmanager
def isolated(validate: bool = False) -> Iterator[None]:
    """Hide the caller's handlers and plates. Validation, which vmap cannot trace, is off unless asked for."""
    with _LOCK:
        handlers, plates = runtime._PYRO_STACK[:], runtime._DIM_ALLOCATOR._stack
        enumeration = dict(vars(runtime._ENUM_ALLOCATOR))
        switches: list[tuple[Any, str]] = [
            (Distribution, "_validate_args"),
            (pyro.distributions.util, "_VALIDATION_ENABLED"),
            (pyro.infer.util, "_VALIDATION_ENABLED"),
            (pyro.poutine.util, "_VALIDATION_ENABLED"),
        ]
        settings = [getattr(owner, name) for owner, name in switches]
        try:
            runtime._PYRO_STACK.clear()
            runtime._DIM_ALLOCATOR._stack = []
            for (owner, name), setting in zip(switches, settings):
                setattr(owner, name, setting and validate)
            yield
        finally:
            runtime._PYRO_STACK[:] = handlers
            runtime._DIM_ALLOCATOR._stack = plates
            vars(runtime._ENUM_ALLOCATOR).update(enumeration)
            for (owner, name), setting in zip(switches, settings):
                setattr(owner, name, setting)


@contextmanager
def plate_rows(rows: Rows) -> Iterator[None]:
    """Give the named plates these indices.

    A handler can choose a plate's indices but not how many there are, so this stands in for the method that draws them.
    """
    with _LOCK:
        original = vars(SubsampleMessenger)["_subsample"]

        def subsample(name: str, size: Any, count: Any, indices: Any, *rest: Any) -> Any:
            return original(name, size, *((None, rows[name]) if name in rows else (count, indices)), *rest)

        try:
            if rows:
                SubsampleMessenger._subsample = staticmethod(subsample)  # type: ignore[method-assign,assignment]
            yield
        finally:
            if rows:
                SubsampleMessenger._subsample = original  # type: ignore[method-assign]


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed torch, NumPy and Python for a while, then give them their states back. ``None`` does nothing."""
    if seed is None:
        yield
        return
    if isinstance(seed, bool) or not hasattr(seed, "__index__") or not 0 <= seed < 2**32:
        raise ValueError(f"seed must be None or an integer from 0 to 2**32 - 1, but got {seed!r}.")
    with _LOCK:
        state = pyro.util.get_rng_state()
        with torch.random.fork_rng(devices=range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)):
            try:
                pyro.set_rng_seed(int(seed))
                yield
            finally:
                pyro.util.set_rng_state(state)
