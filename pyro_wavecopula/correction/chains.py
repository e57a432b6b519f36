"""Runs chains on a model's density, in whichever coordinates give the most effective draws for their cost."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ModelError
from ..model.density.density import Density
from ..sampler.adaptation import MAX_LEAPFROGS, Tuning
from ..sampler.history import ChainHistory, Draw
from ..sampler.lockstep import Lockstep
from .coordinates import Coordinates, candidates
from .jumps import Jumps
from .proposal import Proposal

#: Coordinates are judged on a block of this many iterations, of which the first so many let the tuning settle.
BLOCK, SETTLING = 12, 4
#: They may change after any block up to this iteration, and then only each time that the run has doubled.
LAST_FREE_CHOICE = 10 * BLOCK
#: The best that coordinates can do: so many leapfrog steps an iteration (more in many dimensions), and so many
#: iterations an effective draw.
IDEAL_LEAPFROGS, IDEAL_CORRELATION_TIME = 4, 2.0
#: Other coordinates must promise to be this many times cheaper, since a block's measure is noisy. To cut a block short,
#: they must promise more.
SWITCH_GAIN, EARLY_SWITCH_GAIN = 1.3, 2.0
#: A run's first block is mostly tuning, after which its coordinates are taken to be this many times cheaper.
TUNING_GAIN = 3.0
#: This share of divergent trajectories doubles the expected cost, as the step size will have to fall.
COSTLY_DIVERGENCES = 0.005
#: At most this many points give the first metric in the model's coordinates, where a conditioned guide has none.
PROBES = 768
#: Chains go on only if their log densities are as they were: to so many nats, and so many units of rounding.
MAX_DENSITY_CHANGE, ROUNDING = 0.01, 1000


class Block(NamedTuple):
    """How the latest block of iterations went."""

    acceptance: float
    divergence_share: float


class ChainRun:
    """Goes on from ``history``, and adds to it.

    :param draws: Rows of z from near the posterior, at which the density is finite.
    :ivar spent: Nominal seconds so far,
    :ivar gradients: and gradients for each chain, both leaving out any earlier run.
    :ivar block: The latest whole block, or ``None`` if there was none yet in the present coordinates.
    """

    def __init__(self, proposal: Proposal, density: Density, draws: Tensor, history: ChainHistory) -> None:
        self.history, self._draws, self._dtype = history, draws, proposal.setup.dtype
        self._candidates = {found.name: found for found in candidates(proposal, density, draws)}
        self._samplers: dict[str, Lockstep] = {}
        history.costs = {name: self._ideal_cost(found) for name, found in self._candidates.items()} | history.costs
        self._recent: list[tuple[Tensor, dict[str, Tensor]]] = []
        self.spent, self.gradients = 0.0, 0
        self.block: Block | None = None
        self._next_choice = 0
        self._jumps = Jumps.restore(proposal.setup, density, history.jumps) if history.jumps else None
        self._enter(history.coordinates)

    @property
    def least_cost_per_draw(self) -> float:
        """Nominal seconds for every chain to make one effective draw, if all goes as well as it can."""
        return min(map(self._ideal_cost, self._candidates.values()))

    def add_jumps(self, jumps: Jumps) -> None:
        """From now on, follow each trajectory with these Metropolis moves."""
        self._jumps, self.history.jumps = jumps, jumps.stored()

    def step(self) -> None:
        """One iteration of every chain."""
        history = self.history
        sampler = self._samplers[history.coordinates]
        used, start = sampler.gradients, sampler.state.original
        statistics = sampler.step(self._jumps.max_leapfrogs if self._jumps else MAX_LEAPFROGS)._asdict()
        if self._jumps:
            moved = self._jumps.move(start, sampler.state.original)
            sampler.move_to(self._candidates[history.coordinates].from_model(moved))
            self.spent += self._jumps.cost.batch(history.chains)
        statistics |= {"diverging": statistics["diverging"].int(), "lp": sampler.state.original_log_density}
        self._charge(sampler.gradients - used)
        history.add(sampler.state.original.to(self._dtype), statistics)
        history.tuning = sampler.tuning

        self._recent.append((sampler.state.original, statistics))
        cost_per_iteration = self._leapfrog_cost() * sampler.tuning.length / sampler.tuning.step_size
        if len(self._recent) == BLOCK:
            self._end_block(cost_per_iteration)
        elif len(self._recent) > SETTLING and history.iterations <= LAST_FREE_CHOICE:
            # Even if every draw were as good as can be, the rest of the block might not be worth its cost.
            self._choose(cost_per_iteration * IDEAL_CORRELATION_TIME, EARLY_SWITCH_GAIN)

    def _end_block(self, cost_per_iteration: float) -> None:
        settled, self._recent = self._recent[SETTLING:], []
        divergences = torch.stack([statistics["diverging"] for _, statistics in settled]).double().mean().item()
        acceptance = torch.stack([statistics["acceptance_rate"] for _, statistics in settled]).mean().item()
        cost = cost_per_iteration * _correlation_time(torch.stack([position for position, _ in settled]))
        cost *= 1 + divergences / COSTLY_DIVERGENCES
        self.block, self.history.costs[self.history.coordinates] = Block(acceptance, divergences), cost
        if self.history.iterations >= self._next_choice:
            self._choose(cost, SWITCH_GAIN)
            self._next_choice = 2 * self.history.iterations if self.history.iterations > LAST_FREE_CHOICE else 0

    def _choose(self, cost: float, gain: float) -> None:
        """Leave the present coordinates, where an effective draw has this ``cost``, for any that promise the gain."""
        present, costs = self.history.coordinates, self.history.costs
        best = min(costs, key=costs.__getitem__)
        if best != present and gain * costs[best] < cost:
            costs[present] = cost / (TUNING_GAIN if self.history.iterations <= BLOCK else 1)
            self.history.tuning, self.block, self._recent = None, None, []
            self._enter(best)

    def _enter(self, name: str) -> None:
        history, coordinates = self.history, self._candidates[name]
        history.coordinates = name
        positions = coordinates.from_model(history.latest.double())
        if name in self._samplers:
            self._samplers[name].move_to(positions)
            self._charge(1)
            return
        probes = None
        if history.tuning is not None or (name == "model" and len(self._candidates) > 1):
            count = max(1, min(PROBES, len(self._draws)) // history.chains) * history.chains
            probes = coordinates.from_model(self._draws[:count])
        self._samplers[name] = Lockstep(coordinates.evaluate, positions, probes, history.tuning)
        self._charge(self._samplers[name].gradients)

    def _charge(self, gradients: int) -> None:
        self.gradients += gradients
        self.history.gradients += gradients
        self.spent += gradients * self._leapfrog_cost()

    def _leapfrog_cost(self) -> float:
        return self._candidates[self.history.coordinates].cost.batch(self.history.chains)

    def _ideal_cost(self, coordinates: Coordinates) -> float:
        tuning = Tuning.initial(self.history.latest.shape[1])
        leapfrogs = max(IDEAL_LEAPFROGS, tuning.length / tuning.step_size)
        return leapfrogs * IDEAL_CORRELATION_TIME * coordinates.cost.batch(self.history.chains)


def resume(proposal: Proposal, density: Density, history: ChainHistory) -> ChainRun:
    """A run that goes on from a copy of ``history``."""
    found, kept = density.evaluate(history.latest, gradient=False).log_density, history.draws[-1].statistics["lp"]
    rounding = ROUNDING * torch.finfo(history.latest.dtype).eps
    if not torch.allclose(found, kept, rtol=rounding, atol=MAX_DENSITY_CHANGE):
        raise ModelError(
            "The model's density is not the one that these chains ran on. Give it all the data that it was fitted "
            "to, unchanged, or fit again."
        )
    draws = history.positions().flatten(0, 1)
    return ChainRun(proposal, density, draws[torch.randperm(len(draws))[:PROBES]].double(), replace(history))


@torch.no_grad()
def run_on(proposal: Proposal, density: Density, history: ChainHistory) -> Iterator[Draw]:
    """Further draws without end, spaced as the kept ones are."""
    run = resume(proposal, density, history)
    run.history.draws = []
    while True:
        run.step()
        if run.history.iterations % history.spacing == 0:
            yield run.history.draws.pop()


def _correlation_time(positions: Tensor) -> float:
    """(1 + ρ) / (1 - ρ), for the largest lag-one autocorrelation ρ among ``(iterations, chains, dim)`` positions."""
    centred = positions - positions.mean((0, 1))
    scores = centred.div_(centred.abs().mean((0, 1))).tanh_()  # So that a long tail does not decide it.
    jump = scores.diff(dim=0).square_().mean((0, 1)) / (2 * scores.var((0, 1)))
    least = jump.nan_to_num(0).min().item()
    return max(IDEAL_CORRELATION_TIME, 2 / least - 1) if least > 0 else math.inf
