"""``torch.vmap`` for user code."""

import warnings
from collections.abc import Callable
from typing import Any

import torch


def quiet_vmap(fn: Callable, randomness: str) -> Callable:
    """vmap, without its warning that an operation is batched by a loop, which a user can do nothing about."""

    def batched(*args: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="There is a performance drop")
            return torch.vmap(fn, randomness=randomness)(*args)

    return batched
