"""Evaluates the draws of several steps in one call, where a call is costly and its extra points are nearly free.

That is the case of a Python loop over time. The posterior's log density and gradient at a point y do not depend on the
weights, so they keep. A later step, with family q, finds the noise from which q would have drawn each y, and weights
the draw by q(y) / q₀(y), where q₀ did draw it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..approximation import Setup
from ..family.joint import WaveletCopula
from ..model.density import Cost, Density
from ..start.gaussian import evaluate

#: Under this many nominal seconds, a call costs little more than finding a draw's noise again.
_COSTLY_CALL = 3e-3
#: The family drifts from the one that made the stock, and sooner the more coordinates it has. So a stock is for at
#: most so many steps, and so many over the dimension.
_MAX_STEPS = 16
_MAX_STEPS_TIMES_DIM = 160
#: The rest of a stock is thrown away once a smaller share than this of a step's draws is effective.
_LEAST_EFFECTIVE = 0.5


class Batch(NamedTuple):
    """One step's draws of y, the family's variable."""

    y: Tensor  # (particles, dim)
    log_prob: Tensor  # (particles,), under the family that drew them.
    log_density: Tensor  # (particles,), the posterior's.
    gradient: Tensor  # (particles, dim)

    def linearised(self, y: Tensor) -> Tensor:
        """The log densities, differentiable in a ``y`` of the same value."""
        return self.log_density + ((y - y.detach()) * self.gradient).sum(1)


class Reused(NamedTuple):
    batch: Batch
    noise: Tensor  # (particles, dim), from which the present family draws ``batch.y``.
    ratio: Tensor  # (particles,), q / q₀.


def steps_per_call(cost: Cost, particles: int, dim: int) -> int:
    """How many steps' draws to evaluate at once: as many as cost about what the call does."""
    if cost.call < _COSTLY_CALL:
        return 1
    affordable = int(cost.call / (particles * cost.point))
    return max(1, min(affordable, _MAX_STEPS, _MAX_STEPS_TIMES_DIM // dim))


class Stock:
    """Batches that were drawn and evaluated ahead. Each is used once."""

    def __init__(self, setup: Setup, density: Density, particles: int, steps: int) -> None:
        self.setup = setup
        self.density = density
        self.particles = particles
        self.steps = steps
        self.batches: list[Batch] = []

    @torch.no_grad()
    def take(self, family: WaveletCopula) -> Reused:
        while True:
            fresh = not self.batches
            if fresh:
                self.batches = self._evaluate(family)
            batch = self.batches.pop()
            noise, log_prob = family.to_noise(batch.y)
            ratio = (log_prob - batch.log_prob).exp()
            if fresh or ratio.mean().square() >= _LEAST_EFFECTIVE * ratio.square().mean():
                return Reused(batch, noise, ratio)
            self.batches = []

    def _evaluate(self, family: WaveletCopula) -> list[Batch]:
        noise = self.setup.noise(self.steps * self.particles // 2)
        antithetic = torch.stack([noise, -noise], 1).flatten(0, 1)
        y, log_prob = family.from_noise(antithetic)
        found = evaluate(self._log_density, y.clone())
        columns = (column.split(self.particles) for column in (y, log_prob, found.log_density, found.gradient))
        return list(map(Batch, *columns))

    def _log_density(self, y: Tensor) -> Tensor:
        z, log_det = self.setup.to_model(y)
        return self.density(z) + log_det
