"""Checks of the arguments that several public functions share."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor


def plain(value: Any) -> Any:
    """The Python scalar in a NumPy scalar, or in an array or tensor with no dimensions. Anything else is left as is."""
    if isinstance(value, np.generic | np.ndarray | Tensor) and value.ndim == 0:
        return value.item()
    return value


def require_count(name: str, value: Any) -> int:
    """The value as a positive Python integer."""
    count = plain(value)
    if isinstance(count, bool) or not isinstance(count, int) or count < 1:
        raise ValueError(f"{name} must be a positive integer, but got {value!r}.")
    return count


def require_memory(count: int, bytes_per_draw: int) -> None:
    """Refuse a number of draws that the machine's memory, or this process's limit on it, cannot hold."""
    limits: list[float] = [math.inf]
    with suppress(ImportError, ValueError, OSError):  # Windows has neither.
        import resource

        limits += [resource.getrlimit(resource.RLIMIT_AS)[0], os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(ValueError, OSError):  # A container's limit.
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    needed, memory = count * bytes_per_draw, min(limit for limit in limits if limit > 0)
    if needed > memory:
        raise ValueError(
            f"{count:,} draws need {needed / 1e9:,.1f} GB of memory, and there are {memory / 1e9:,.1f} GB. "
            "Lower num_samples, or ask for fewer sites."
        )


def choose_sites(wanted: Sequence[str] | None, known: Sequence[str], argument: str = "sites") -> list[str]:
    """The names in ``wanted``, which may be one name, or ``None`` for all that are known."""
    if wanted is None:
        return list(known)
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in names:
        if name not in known:
            raise ValueError(f"{argument} names {name!r}, which is not among {list(known)}.")
    return names
