"""Sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), from a standard normal reference to a target.

A cloud of particles follows the densities reference × (target / reference)^β as β rises from 0 to 1. At each
temperature it is reweighted, resampled and moved. It starts everywhere, so it can end in every mode.
"""

import math

import torch
from torch import Tensor

from .metropolis import Evaluate, Population, sweep
from .mixture import MAX_COMPONENTS, fit_mixture

#: Each rise in β keeps this share of the particles effective.
_EFFECTIVE_SHARE = 0.6
#: The particles are then moved until they have had this many chances of a jump accepted, or for this many sweeps.
_JUMPS, _MAX_SWEEPS = 1.5, 10
#: They stay at a temperature while that raises their mean log density by this much for each root of a dimension.
_LAG = 0.15
#: A temperature lasts only a few sweeps, so its mixture is a rough one.
_EM_ITERATIONS = 3


def expected_calls(widths: Tensor) -> int:
    """About how many calls :func:`temper` makes, for a target whose leading coordinates have these SDs."""
    information = -widths.log().clamp(max=0).sum().item()
    return 6 * math.ceil(3 + 1.5 * information / math.sqrt(len(widths)))


def temper(evaluate: Evaluate, noise: Tensor, leading: int, max_calls: int) -> Population | None:
    """Particles from the target, or ``None`` if they did not arrive within so many calls of ``evaluate``.

    :param noise: The first particles, drawn from the reference: ``(particles, dim)``.
    :param leading: How many coordinates the mixture describes. See ``metropolis``.
    """
    particles, power, calls, is_behind = evaluate(noise), 0.0, 1, False
    while power < 1 or is_behind:
        if calls > max_calls or particles.log_ratio.isfinite().sum() <= leading + 1:
            return None
        rise = 0.0 if is_behind else _largest_rise(particles.log_ratio, 1 - power)
        power = 1.0 if rise == 1 - power else power + rise
        particles = particles.take(resample((rise * particles.log_ratio).nan_to_num(-math.inf), len(noise)))

        mixture = fit_mixture(particles.position[:, :leading], _EM_ITERATIONS, MAX_COMPONENTS // 3).defended()
        before, jumps = particles.log_ratio, 0.0
        for _ in range(_MAX_SWEEPS):
            particles, jump_rate = sweep(evaluate, particles, mixture, power)
            jumps, calls = jumps + jump_rate, calls + 1
            if jumps >= _JUMPS:
                break
        # Moves leave the right distribution as it is. So if they still raise the density, it has not been reached.
        is_behind = power * (particles.log_ratio.mean() - before.mean()).item() > _LAG * math.sqrt(leading)
        # The density may now rule out a point that it let through by chance.
        particles, calls = evaluate(particles.position), calls + 1
    return particles.take(particles.log_ratio.isfinite())


def resample(log_weights: Tensor, count: int) -> Tensor:
    """The rows chosen by systematic resampling, which gives each one its expected number of copies to within one."""
    totals = log_weights.softmax(0).cumsum(0)
    levels = (torch.arange(count).to(totals) + torch.rand_like(totals[0])) / count
    return torch.searchsorted(totals, levels * totals[-1], right=True).clamp(max=len(totals) - 1)


def _largest_rise(log_ratio: Tensor, most: float) -> float:
    """By bisection on the log scale, as the first rise may be as small as the log density is large."""
    log_ratio = log_ratio[log_ratio.isfinite()]

    def is_bearable(log_rise: float) -> bool:
        weights = (math.exp(log_rise) * log_ratio).softmax(0)
        return _EFFECTIVE_SHARE * len(weights) * (weights @ weights).item() <= 1

    low, high = math.log(torch.finfo(log_ratio.dtype).tiny), math.log(most)
    if is_bearable(high):
        return most
    while high - low > 0.05:
        middle = (low + high) / 2
        low, high = (middle, high) if is_bearable(middle) else (low, middle)
    return math.exp(low)
