"""When to stop: once the averaged weights of two successive windows give the same marginals."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..approximation import Setup
from ..family.base import normal_tail
from ..family.whitened import Whitened

#: The Kolmogorov-Smirnov distance allowed between two windows. Their mean is then within about half of it.
TOLERANCE = 0.01
_FIRST_WINDOW = 25
_SCORES = [-1.9, -1.2, -0.6, 0.0, 0.6, 1.2, 1.9]


def tolerance(steps: int, step_cost: float) -> float:
    """It loosens once a fit has taken many steps or nominal seconds, since the last digit would take many more."""
    return TOLERANCE * min(2.0, math.sqrt(max(1.0, steps / 500, steps * step_cost / 4)))


def least_steps(setup: Setup) -> int:
    """A scale with few effects has long tails, which take shape too slowly for two short windows to show it."""
    frame = setup.frame
    return 300 if frame and (setup.dim <= 150 or len(frame.theta) > 64) else 100


class Windows:
    """Averages iterates over windows that grow with the run, so that slow drift adds up and noise dies down."""

    def __init__(self, like: Tensor, least: int) -> None:
        self.least = least
        self.steps, self.count = 0, 0
        self.total = torch.zeros_like(like)
        self.closed: list[Tensor] = []  # The last two windows' means.

    def add(self, iterate: Tensor) -> bool:
        """Returns whether this closed a window that can be compared with the one before."""
        self.total += iterate
        self.steps, self.count = self.steps + 1, self.count + 1
        if self.count < max(_FIRST_WINDOW, self.steps // 4):
            return False
        self.closed = [*self.closed[-1:], self.total / self.count]
        self.total, self.count = torch.zeros_like(self.total), 0
        return self.steps >= self.least

    def average(self, latest: Tensor) -> Tensor:
        """The best estimate so far."""
        if self.count == 0 and len(self.closed) == 2:
            return (self.closed[0] + self.closed[1]) / 2
        if self.count >= _FIRST_WINDOW // 2:
            return self.total / self.count
        return self.closed[-1] if self.closed else latest


@torch.no_grad()
def movement(family: Whitened, before: Tensor, after: Tensor) -> float:
    """The largest distance between two weights' marginals, less the allowance that the largest of many needs."""
    first, second = family(before).marginals, family(after).marginals
    scores = before.new_tensor(_SCORES)[:, None]
    distance = (second.cdf(first.from_normal(scores)) - normal_tail(-scores)).abs().amax(0)
    allowance = torch.full_like(distance, max(1.0, math.log(len(distance)) / 2.6))
    allowance[: family.bending].clamp_(max=1.8)  # A large hierarchy's few scales must not hide among its effects.
    return (distance / allowance).max().item()


def allowed_rise(family: Whitened) -> float:
    """The ELBO also gains as the weights' jitter dies down, and a dense copula has very many weights."""
    dim, dense = len(family.loc), family.sizes[3] * (family.copula == "gaussian")
    return 1 + dim / 1000 + dense / 40_000


def rise(elbo: Sequence[float], errors: float) -> float:
    """The ELBO's gain from the third quarter of a run to the fourth, less so many standard errors."""
    before, after = torch.tensor(elbo[-2 * (len(elbo) // 4) :], dtype=torch.float64).chunk(2)
    return (after.mean() - before.mean() - errors * ((before.var() + after.var()) / len(after)).sqrt()).item()
