"""Many chains that take the same number of steps, so that every gradient is one batched call."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .adaptation import MAX_LEAPFROGS, Projection, Tuning, adapt
from .hmc import Evaluate, State, transition
from .metric import Metric, estimate_metric

#: Trajectory lengths are spread evenly by this share either way, or some coordinate could return to its start.
LENGTH_JITTER = 0.5
#: Each step size is cut by a factor of up to 10, raised to a uniform to this power. So most are nearly whole, and a
#: few can enter or leave a region that is much narrower than the rest.
STEP_JITTER_POWER = 12
#: The metric is estimated at this iteration, and again whenever the count has doubled. Changes that come ever more
#: rarely leave the chains' averages right (Chimisov, Łatuszyński and Roberts, 2018).
FIRST_WINDOW = 10
#: A length that suited a poorer metric would take hundreds of iterations to shrink, so a new metric cuts it. After this
#: iteration the metric changes little, and a long trajectory has been earned.
LAST_RESET = 40
#: The metric comes from at most this many points, and this many numbers.
WINDOW_POINTS, WINDOW_ELEMENTS = 2048, 4_000_000
#: Until the tuning has settled, a trajectory may take this many more steps with each iteration.
LEAPFROG_RAMP = 4


class Statistics(NamedTuple):
    """One iteration, by chain. The names are ArviZ's."""

    acceptance_rate: Tensor
    diverging: Tensor
    step_size: Tensor
    n_steps: Tensor
    energy: Tensor


class Lockstep:
    """Adaptive chains from ``positions``, of shape ``(chains, dim)``, in coordinates that are roughly whitened.

    :param evaluate: The log density and its gradient, which must be finite at ``positions``.
    :param probes: Further points from near the target, from which to estimate the first metric.
    :param tuning: That of an earlier run, to go on from.
    :ivar gradients: How many batched calls of ``evaluate`` were made.
    """

    def __init__(
        self, evaluate: Evaluate, positions: Tensor, probes: Tensor | None = None, tuning: Tuning | None = None
    ) -> None:
        self.evaluate, self.state, self.gradients = evaluate, evaluate(positions), 1
        self.tuning = tuning or Tuning.initial(positions.shape[1])
        self.metric = Metric.identity(positions[0])
        self._centre, self._widest = positions.mean(0), _widest_direction(positions - positions.mean(0))
        self._window: list[State] = []
        self._window_end = max(FIRST_WINDOW, 2 * self.tuning.iteration)
        if probes is not None:
            batches = probes.split(len(positions))
            self._estimate_metric([evaluate(batch) for batch in batches])
            self.gradients += len(batches)

    def move_to(self, positions: Tensor) -> None:
        """Go on from other positions, with the same tuning."""
        self.state = self.evaluate(positions)
        self.gradients += 1

    def step(self, max_leapfrogs: int = MAX_LEAPFROGS) -> Statistics:
        """Move every chain by one trajectory."""
        start, tuning = self.state, self.tuning
        length = tuning.length * (1 + LENGTH_JITTER * (2 * torch.rand(()).item() - 1))
        most = min(max_leapfrogs, LEAPFROG_RAMP * (1 + tuning.iteration))
        num_steps = max(1, min(most, round(length / tuning.step_size)))
        step_size = tuning.step_size * 0.1 ** (torch.rand_like(start.log_density) ** STEP_JITTER_POWER)

        self.state, trajectory = transition(self.evaluate, start, self.metric, step_size[:, None], num_steps)
        self.gradients += num_steps

        projection = Projection(
            self._project(start.position), self._project(trajectory.end), trajectory.velocity @ self._widest
        )
        tuning = adapt(tuning, trajectory, projection, num_steps * step_size)
        self.tuning = tuning._replace(length=min(tuning.length, max_leapfrogs * tuning.step_size))
        self._observe()
        n_steps = torch.full_like(step_size, num_steps)
        return Statistics(trajectory.acceptance, trajectory.divergent, step_size, n_steps, trajectory.energy)

    def _project(self, positions: Tensor) -> Tensor:
        return self.metric.whiten(positions - self._centre) @ self._widest

    def _observe(self) -> None:
        """Keep evenly spaced states from the second half of the run so far, and estimate the metric at its end."""
        chains, dim = self.state.position.shape
        capacity = max(1, min(WINDOW_POINTS, WINDOW_ELEMENTS // dim) // chains)
        remaining = self._window_end - self.tuning.iteration
        spacing = max(1, self._window_end // (2 * capacity))
        if remaining % spacing == 0 and remaining < min(spacing * capacity, self._window_end // 2 + 1):
            self._window.append(self.state)
        if remaining == 0:
            self._estimate_metric(self._window)
            self._window, self._window_end = [], 2 * self._window_end

    def _estimate_metric(self, states: list[State]) -> None:
        positions = torch.cat([state.position for state in states])
        self.metric = estimate_metric(positions, torch.cat([state.gradient for state in states]))
        self._centre = positions.mean(0)
        self._widest = _widest_direction(self.metric.whiten(positions - self._centre))
        if self.tuning.iteration <= LAST_RESET:
            half_period = math.pi * max(1.0, self._project(positions).std().item())
            self.tuning = self.tuning._replace(length=min(self.tuning.length, half_period))


def _widest_direction(centred: Tensor, rounds: int = 20) -> Tensor:
    """The first principal component, by power iteration from the widest coordinate."""
    direction = torch.zeros_like(centred[0])
    direction[centred.norm(dim=0).argmax()] = 1
    for _ in range(rounds):
        direction = torch.nn.functional.normalize(centred.T @ (centred @ direction), dim=0)
    return direction
