"""The noise behind each step's draws, spread evenly so that few draws give a steady gradient."""

import math

import torch
from torch import Tensor

_GOLDEN = (math.sqrt(5) - 1) / 2


class EvenNoise:
    """Antithetic Latin hypercube samples, in which every row is standard normal.

    Each coordinate has one draw in each of ``count`` equally likely strata. A draw's place within its stratum turns by
    the golden ratio from one call to the next, so that successive steps cover the tails evenly too.
    """

    def __init__(self, count: int, like: Tensor) -> None:
        self.places = torch.rand(count // 2, len(like), dtype=torch.float64, device=like.device)
        self.strata = torch.arange(count // 2).to(self.places)[:, None]

    def __call__(self) -> Tensor:
        self.places = (self.places + _GOLDEN).frac()
        lower = torch.special.ndtri((self.strata + 1 - self.places) / (2 * len(self.strata)))
        keys = torch.rand_like(lower, dtype=torch.float32) - 0.5
        noise = lower.gather(0, keys.abs().argsort(0)).copysign(keys)
        return torch.cat([noise, -noise])
