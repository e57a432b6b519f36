"""Checks of the arguments that several public functions share."""

from collections.abc import Sequence
from typing import Any


def require_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise ValueError(f"{name} must be a positive integer, but got {value!r}.")


def choose_sites(wanted: Sequence[str] | None, known: Sequence[str], argument: str = "sites") -> list[str]:
    wanted = known if wanted is None else [wanted] if isinstance(wanted, str) else wanted
    for name in wanted:
        if name not in known:
            raise ValueError(f"{argument} names {name!r}, which is not among {list(known)}.")
    return list(wanted)
