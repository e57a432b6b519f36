"""Checks of the arguments that several public functions share."""

from collections.abc import Sequence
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


def choose_sites(wanted: Sequence[str] | None, known: Sequence[str], argument: str = "sites") -> list[str]:
    """The names in ``wanted``, which may be one name, or ``None`` for all that are known."""
    if wanted is None:
        return list(known)
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in names:
        if name not in known:
            raise ValueError(f"{argument} names {name!r}, which is not among {list(known)}.")
    return names
