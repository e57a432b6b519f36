"""The step size and the trajectory length, tuned across the chains.

Every change is at most a constant over the root of the iteration, and the values stay within fixed bounds. That is the
diminishing adaptation under which Roberts and Rosenthal (2007) show that adaptive chains converge to their target.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .hmc import Trajectory

TARGET_ACCEPTANCE = 0.8
#: The step size's log moves by this much for each unit of error in the acceptance, and by half that after so many
#: iterations.
STEP_GAIN, STEP_HALF_LIFE = 2.0, 10
#: It falls by this much times the share of chains that diverged, and by less after so many iterations. The recovery
#: from that dies away faster, so a long run settles on a step that survives a funnel's neck.
DIVERGENCE_PENALTY, PENALTY_ITERATIONS = 16.0, 150
#: Neither the step size nor the length more than halves or doubles in one iteration.
MAX_CHANGE = math.log(2)
#: In whitened units. Leapfrog steps on a standard normal are unstable from 2.
MIN_STEP, MAX_STEP = 1e-6, 1.2
#: As for the step size, for each unit of the criterion's normalised gradient.
LENGTH_GAIN, LENGTH_HALF_LIFE = 0.3, 30
MAX_LEAPFROGS = 256


class Tuning(NamedTuple):
    step_size: float
    length: float  # The mean time of a trajectory.
    iteration: int = 0

    @classmethod
    def initial(cls, dim: int) -> "Tuning":
        """Right for a standard normal, where a quarter of a period gives an independent draw."""
        return cls(step_size=min(MAX_STEP, 1.2 * dim**-0.25), length=math.pi / 2)


class Projection(NamedTuple):
    """Each chain's centred coordinate along the posterior's widest direction, all of shape ``(chains,)``."""

    start: Tensor
    end: Tensor
    velocity: Tensor  # At the end.


def adapt(tuning: Tuning, trajectory: Trajectory, projection: Projection, times: Tensor) -> Tuning:
    """The tuning for the next iteration, after trajectories that lasted ``times``."""
    shortfall = trajectory.accuracy.mean().item() - TARGET_ACCEPTANCE
    change = STEP_GAIN / (1 + tuning.iteration / STEP_HALF_LIFE) * shortfall
    penalty = DIVERGENCE_PENALTY / math.sqrt(1 + tuning.iteration / PENALTY_ITERATIONS)
    change -= penalty * trajectory.divergent.double().mean().item()
    step_size = min(MAX_STEP, max(MIN_STEP, tuning.step_size * _factor(change)))

    gradient = _length_gradient(projection, trajectory, times)
    length = tuning.length * _factor(LENGTH_GAIN / (1 + tuning.iteration / LENGTH_HALF_LIFE) * gradient)
    return Tuning(step_size, max(step_size, length), tuning.iteration + 1)


def _length_gradient(projection: Projection, trajectory: Trajectory, times: Tensor) -> float:
    """The derivative of log E[a (x′² - x²)² / t] in log t, within ±1.

    That is the ChEES criterion (Hoffman, Radul and Sountsov, 2021), in the form of SNAPER (Sountsov and Hoffman, arXiv
    2110.11576): for each unit of time, and along one principal direction, since the slowest decides when a run stops.
    """
    acceptance = trajectory.acceptance
    jump = projection.end.square() - projection.start.square()
    criterion = torch.where(acceptance > 0, acceptance * jump.square(), 0).sum().item()
    derivative = 4 * acceptance * jump * projection.end * projection.velocity * times
    if not criterion > 0:
        return -1.0
    gradient = torch.where(acceptance > 0, derivative, 0).sum().item() / criterion - 1
    # Trajectories that leave the support are lost in proportion to their length.
    gradient += math.log(acceptance.sum().item() / trajectory.accuracy.sum().item())
    return max(-1.0, min(1.0, gradient))


def _factor(log_change: float) -> float:
    return math.exp(max(-MAX_CHANGE, min(MAX_CHANGE, log_change)))
