"""The search for mass that a proposal leaves out, by tempering from the prior's whole range."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximation import Setup
from ..model.density.density import Density
from ..sampler.metropolis import Population, sweep
from ..sampler.mixture import fit_mixture
from ..sampler.tempering import expected_calls, temper
from .coordinates import PriorCoordinates, prior_range, sweep_cost, theta_positions
from .relabelling import Relabelling, find_relabelling

#: A search takes as many particles as it can afford within these limits, and at least so many for each coordinate.
MIN_PARTICLES, MAX_PARTICLES, _PARTICLES_PER_COORDINATE = 250, 2000, 25
#: A point is left out if the posterior's density there is this many times the proposal's.
_LEFT_OUT_RATIO = 30.0
#: A proposal fails if it leaves out more than this share of the mass. A quarter of that, among the particles, is enough
#: to have the mass weighed, since tempering alone gives a mode's share only roughly.
MAX_LEFT_OUT = 0.02
#: The mass is weighed in so many rounds, each with a fresh mixture and so many sweeps.
_ROUNDS, _SWEEPS = 4, 10


class Search(NamedTuple):
    """What a search that reached the posterior found."""

    coordinates: PriorCoordinates
    particles: Population  # From the whole posterior.
    left_out: float  # The share of the mass that the proposal leaves out.
    relabelling: Relabelling | None  # If set, all of the above is about the proposal's own labelling.


def search(setup: Setup, density: Density, draws: Tensor, seconds: float, most_seconds: float) -> Search | None:
    """Search the prior's range, or give ``None`` if that is too costly or fails.

    The search knows nothing of the proposal. It counts only if it finds the proposal's own mode again, or a better one.

    :param draws: Rows of z from the proposal, at which the density is positive.
    :param seconds: The nominal time to aim at,
    :param most_seconds: and the most that the fewest particles may take.
    """
    leading, cost = len(theta_positions(setup)), sweep_cost(setup, density)
    fewest = max(MIN_PARTICLES, _PARTICLES_PER_COORDINATE * leading)
    if fewest > MAX_PARTICLES or len(draws) <= 2 * leading:
        return None
    coordinates = PriorCoordinates(setup, density, prior_range(setup, density.joint.program, draws))
    calls = expected_calls(coordinates.u_of(draws).std(0))
    if calls * cost.batch(fewest) > most_seconds:
        return None

    coordinates, peaks = coordinates.scan(draws)
    count = min(MAX_PARTICLES, max(fewest, int((seconds / calls - cost.call) / cost.point)))
    particles = temper(coordinates.evaluate, setup.noise(count), leading, int(2 * most_seconds / cost.batch(count)))
    if particles is None:
        return None
    if len(peaks):  # Tempering can lose a mode, the more easily the more coordinates there are.
        particles = _with_peaks(coordinates, particles, draws, peaks)

    left_out, relabelling = _left_out(coordinates, particles, draws), None
    if left_out > MAX_LEFT_OUT and (relabelling := find_relabelling(setup, density, draws)):
        coordinates = coordinates._replace(range=coordinates.range._replace(increasing=relabelling.increasing))
        particles = coordinates.evaluate(coordinates.from_model(relabelling.undo(particles.original)))
        left_out = _left_out(coordinates, particles, draws)

    if left_out > MAX_LEFT_OUT / 4:
        was_elsewhere = left_out > 1 - MAX_LEFT_OUT
        particles = _shared_out(coordinates, particles, draws)
        left_out = _left_out(coordinates, particles, draws)
        if was_elsewhere and left_out <= MAX_LEFT_OUT:
            return None
    return Search(coordinates, particles, left_out, relabelling)


def _with_peaks(coordinates: PriorCoordinates, particles: Population, draws: Tensor, peaks: Tensor) -> Population:
    """With a third of the particles replaced by draws that were moved by the steps ``peaks``, in random order."""
    count = len(particles.position)
    moved = coordinates.from_model(draws[: count // 3])
    moved[:, : coordinates.leading] += peaks[torch.arange(len(moved)) % len(peaks)]
    kept = particles.position[torch.randperm(count)[len(moved) :]]
    pool = coordinates.evaluate(torch.cat([moved, kept])[torch.randperm(count)])
    return pool.take(pool.log_ratio.isfinite())


def _shared_out(coordinates: PriorCoordinates, particles: Population, draws: Tensor) -> Population:
    """Pool the particles with the proposal's draws, and let jumps share them out in proportion to the mass."""
    half = max(2 * MIN_PARTICLES, len(particles.position) // 2)
    own, found = (rows[torch.randperm(max(half, len(rows)))[:half] % len(rows)] for rows in (draws, particles.position))
    pool = coordinates.evaluate(torch.cat([coordinates.from_model(own), found])[torch.randperm(2 * half)])
    pool = pool.take(pool.log_ratio.isfinite())
    for _ in range(_ROUNDS):
        mixture = fit_mixture(pool.position[:, : coordinates.leading]).defended()
        for _ in range(_SWEEPS):
            pool = sweep(coordinates.evaluate, pool, mixture).population
    return pool


def _left_out(coordinates: PriorCoordinates, particles: Population, draws: Tensor) -> float:
    """How many more of the particles than of the draws lie where the posterior is far denser than the proposal.

    Both densities of u are estimated by mixtures, so a proposal needs only to give draws. Each half of the points is
    counted by the mixtures of the other half, so that overfitting cannot pass for a difference.
    """
    found, own = particles.position[:, : coordinates.leading].chunk(2), coordinates.u_of(draws).chunk(2)
    shares = [0.0, 0.0]
    for fitted, counted in [(0, 1), (1, 0)]:
        posterior, proposal = fit_mixture(found[fitted]), fit_mixture(own[fitted], iterations=3, most=2)
        for index, u in enumerate([found[counted], own[counted]]):
            log_ratio = posterior.log_prob(u) - proposal.normal_terms(u).logsumexp(0)
            shares[index] += (log_ratio > math.log(_LEFT_OUT_RATIO)).double().mean().item() / 2
    # If the two were one distribution, the shares would differ with this standard error.
    error = math.sqrt(shares[1] * (1 / len(particles.position) + 1 / len(draws)))
    return max(0.0, shares[0] - shares[1] - 2 * error)
