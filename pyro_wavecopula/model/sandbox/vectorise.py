"""``torch.vmap`` for user code."""

import warnings
from collections.abc import Callable
from typing import Any

import torch


def quiet_vmap(fn: Callable, randomness: str) -> Callable:
    """vmap, less its warning that some operation is batched by a loop: a user can do nothing about that."""

    def batched(*args: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="There is a performance drop")
            return torch.vmap(fn, randomness=randomness)(*args)

    return batched
