"""Many short Hamiltonian Monte Carlo chains, started from the guide's draws and whitened by its covariance."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximation import Approximation
from ..model.target import Target
from .importance import log_density

_TARGET_ACCEPTANCE = 0.7
_MAX_LEAPS = 8


class State(NamedTuple):
    y: Tensor
    z: Tensor
    height: Tensor
    slope: Tensor  # In whitened coordinates.


class Sweep(NamedTuple):
    z: Tensor  # Every chain's position, in the model's unconstrained coordinates.
    gradients: int  # How many each chain has used so far.
    moved: float  # The share of chains that have left their start.


def run_chains(approximation: Approximation, target: Target, count: int) -> Iterator[Sweep]:
    """Yields the chains' starts, and then their positions after each trajectory, without end."""
    family = approximation.family
    factor = family.copula.factor

    def evaluate(y: Tensor) -> State:
        parts = []
        for chunk in y.split(max(8, approximation.setup.chunk)):
            with torch.enable_grad():
                height, z = log_density(approximation, target, chunk.requires_grad_())
                parts.append((z, height.detach(), torch.autograd.grad(height.sum(), chunk)[0]))
        z, height, slope = (torch.cat(column) for column in zip(*parts))
        return State(y, z, height, factor.apply(slope.nan_to_num(0, 0, 0), transposed=True))

    state = evaluate(family.from_noise(approximation.setup.noise(count))[0])
    step, used, moved = (
        min(0.8, 1.4 * approximation.setup.dim**-0.25),
        1,
        torch.zeros_like(state.height, dtype=torch.bool),
    )
    yield Sweep(state.z, used, 0.0)
    while True:
        # A spread of step sizes lets some chains into regions that are much narrower than the guide.
        size = step * 1.3 * 0.35 ** torch.rand_like(state.height)[:, None]
        leaps = min(_MAX_LEAPS, math.ceil(2 / step), 2 + used)
        momentum, proposal = torch.randn_like(state.y), state
        energy = 0.5 * momentum.square().sum(1) - state.height
        for _ in range(leaps):
            momentum = momentum + 0.5 * size * proposal.slope
            proposal = evaluate(proposal.y + factor.apply(size * momentum))
            momentum = momentum + 0.5 * size * proposal.slope
        log_ratio = (energy + proposal.height - 0.5 * momentum.square().sum(1)).nan_to_num(-math.inf)
        accept = torch.rand_like(log_ratio).log() < log_ratio
        state = State(*(torch.where(accept.view(-1, *[1] * (a.dim() - 1)), a, b) for a, b in zip(proposal, state)))
        step = min(1.3, step * math.exp(1.5 * (log_ratio.clamp(max=0).exp().mean().item() - _TARGET_ACCEPTANCE)))
        used, moved = used + leaps, moved | accept
        yield Sweep(state.z, used, moved.double().mean().item())


def refined(approximation: Approximation, target: Target, count: int, gradients: int) -> Iterator[dict[str, Tensor]]:
    """Chunks of draws of the latent sites, each the end of a chain of its own."""
    size = min(1024, max(32, approximation.setup.chunk))
    for first in range(0, count, size):
        # Even one draw gets company, since the chains tune their step together.
        sweeps = run_chains(approximation, target, max(32, min(size, count - first)))
        z = next(sweep.z for sweep in sweeps if sweep.gradients >= gradients)
        yield approximation.setup.values(z[: count - first])
