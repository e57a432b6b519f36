"""One Hamiltonian Monte Carlo transition of every chain (Neal, arXiv 1206.1901)."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .metric import Metric

#: An energy error above this is a divergence. Stan's is 1,000, but our trajectories are too short to build that up.
DIVERGENCE = 100.0

#: A named tuple of tensors that have a row for each chain.
Rows = TypeVar("Rows", bound=tuple)


class State(NamedTuple):
    position: Tensor  # (chains, dim)
    log_density: Tensor  # (chains,); -inf where the density is zero, and NaN where it could not be computed.
    gradient: Tensor  # (chains, dim)
    # Where the positions are a change of variables, the same points before it. They are only carried along.
    original: Tensor  # (chains, dim)
    original_log_density: Tensor  # (chains,)


#: From positions to their state.
Evaluate = Callable[[Tensor], State]


class Trajectory(NamedTuple):
    """What became of each chain's proposal."""

    end: Tensor  # (chains, dim)
    velocity: Tensor  # (chains, dim), at the end, in whitened coordinates.
    acceptance: Tensor  # (chains,): the probability that it had.
    accuracy: Tensor  # (chains,): the same, but ignoring an edge of the support, which no step size would avoid.
    divergent: Tensor  # (chains,)
    energy: Tensor  # (chains,): the Hamiltonian of the state that was kept.


def transition(
    evaluate: Evaluate, start: State, metric: Metric, step_size: Tensor, num_steps: int
) -> tuple[State, Trajectory]:
    """Take ``num_steps`` leapfrog steps, with a ``step_size`` of shape ``(chains, 1)``, then accept or reject.

    A trajectory is rejected if it ever diverges or leaves the support. So is its reverse, which keeps the balance.
    A density or a gradient that cannot be computed is a divergence, since there may be mass there.
    """
    momentum = torch.randn(start.position.shape, dtype=torch.float32, device=step_size.device).to(step_size.dtype)
    start_energy = _energy(start, momentum)
    half_step, state, force = 0.5 * step_size, start, metric.whiten_gradient(start.gradient)
    alive = torch.ones_like(start_energy, dtype=torch.bool)
    error = torch.full_like(start_energy, math.nan)  # The last energy error inside the support.

    for _ in range(num_steps):
        momentum = momentum.addcmul_(half_step, force)
        moved = torch.addcmul(state.position, step_size, metric.colour(momentum))
        # A lost chain waits at its start, where the model is sure to run.
        state = evaluate(moved if alive.all() else torch.where(alive[:, None], moved, start.position))
        force = metric.whiten_gradient(state.gradient)
        momentum = momentum.addcmul_(half_step, force)

        latest = _energy(state, momentum) - start_energy
        alive &= state.log_density != -math.inf
        error = torch.where(alive, latest.nan_to_num(math.inf, math.inf, math.inf), error)
        alive &= error < DIVERGENCE

    accuracy = (-error).clamp(max=0).exp().nan_to_num(0)
    acceptance = accuracy * alive
    accepted = torch.rand_like(acceptance) < acceptance
    energy = start_energy + torch.where(accepted, error, 0)
    trajectory = Trajectory(state.position, momentum, acceptance, accuracy, error >= DIVERGENCE, energy)
    return choose(accepted, state, start), trajectory


def choose(accepted: Tensor, proposed: Rows, start: Rows) -> Rows:
    """The rows of ``proposed`` that were accepted, and otherwise those of ``start``."""
    pairs = zip(proposed, start)
    return type(start)(*(torch.where(accepted.view(-1, *[1] * (new.dim() - 1)), new, old) for new, old in pairs))


def _energy(state: State, momentum: Tensor) -> Tensor:
    return 0.5 * torch.linalg.vecdot(momentum, momentum) - state.log_density
