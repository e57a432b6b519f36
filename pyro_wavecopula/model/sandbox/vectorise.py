"""``torch.vmap`` for user code, and the size of the batches that it is given."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

#: Draws and points are worked on in chunks that hold about this many numbers in memory.
CHUNK_ELEMENTS = 2_000_000


def rows_at_once(elements: int) -> int:
    """How many rows make a chunk, if each takes so many numbers."""
    return max(1, CHUNK_ELEMENTS // max(1, elements))


def quiet_vmap(fn: Callable, randomness: str) -> Callable:
    """vmap, without its warning that an operation is batched by a loop, which a user can do nothing about."""

    def batched(*args: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="There is a performance drop")
            return torch.vmap(fn, randomness=randomness)(*args)

    return batched
