"""When to stop: once the averaged weights of two successive windows give the same marginals."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..family.base import normal_tail
from ..family.whitened import Whitened

#: The Kolmogorov-Smirnov distance allowed between two windows. Their mean is then within about half of it.
TOLERANCE = 0.01
#: Beyond this many steps or nominal seconds the tolerance grows, up to the factors below: see :func:`tolerance`.
_MANY_STEPS = 500
_MANY_SECONDS = 4
_MAX_LOOSENING = 2.0
_MAX_LOOSENING_BY_CHAINS = 10.0
#: Marginals are compared at these normal scores, about their 3% to 97% quantiles.
_NORMAL_SCORES = [-1.9, -1.2, -0.6, 0.0, 0.6, 1.2, 1.9]
#: Noise alone raises the largest of many distances, so the tolerance is multiplied by max(1, log(dim) / this).
_LOG_DIM_PER_ALLOWANCE = 2.6
#: For a hierarchy's few scales, that multiplier is at most what it is for 100 coordinates, however many the effects.
_MAX_ALLOWANCE_OF_SCALES = 1.8

#: See :func:`is_thorough`.
_EXACT_LOSS = 0.1
_TAIL_DRAWS, _MAX_TAIL_SECONDS = 6400, 8.0

#: A window spans this many steps, or this share of the run if that is more. Costly steps make shorter ones.
_FIRST_WINDOW, _LEAST_WINDOW = 25, 10
_WINDOWS_IN_A_RUN = 4

#: This many standard errors are subtracted from the ELBO's rise before it is judged. In a short run they are added.
_RISE_ERRORS = 2
_SHORT_RUN = 100
#: Falling jitter alone raises the ELBO, by about one for this many coordinates, or weights of a dense copula.
_COORDINATES_PER_NAT = 1000
_DENSE_WEIGHTS_PER_NAT = 40_000


def is_thorough(draws: int, seconds: float, loss: float, correction_cost: float) -> bool:
    """Whether a hierarchy has been trained for long enough to learn the tails of its scales.

    The tails lengthen too slowly for two windows to show it. So training needs a least number of ``draws``, unless the
    importance weights lose only a small share ``loss`` of the sample size, which shows that the fit is nearly exact, or
    the nominal ``seconds`` so far exceed a fixed limit or the cost of a correction by Hamiltonian Monte Carlo.
    """
    return loss < _EXACT_LOSS or draws >= _TAIL_DRAWS or seconds >= min(_MAX_TAIL_SECONDS, correction_cost)


def tolerance(steps: int, step_cost: float, correction_cost: float = math.inf) -> float:
    """The :func:`movement` under which a fit may stop, after ``steps`` of ``step_cost`` nominal seconds each.

    It grows in a long or costly run, and once the steps have cost more than a correction by Hamiltonian Monte Carlo.
    """
    effort = max(1.0, steps / _MANY_STEPS, steps * step_cost / _MANY_SECONDS)
    by_chains = min(_MAX_LOOSENING_BY_CHAINS, (steps * step_cost / correction_cost) ** 2)
    return TOLERANCE * max(by_chains, min(_MAX_LOOSENING, math.sqrt(effort)))


class Windows:
    """Averages iterates over windows that grow with the run, so that slow drift adds up and noise dies down.

    :param affordable: How many steps cost as much as a correction by Hamiltonian Monte Carlo.
    """

    def __init__(self, like: Tensor, affordable: float = math.inf) -> None:
        self.first = int(min(_FIRST_WINDOW, max(_LEAST_WINDOW, affordable / 2)))
        self.steps = 0
        self.count = 0  # The iterates in the open window,
        self.total = torch.zeros_like(like)  # and their sum.
        self.closed: list[Tensor] = []  # The last two windows' means.

    def add(self, iterate: Tensor) -> bool:
        """Returns whether this closed a window that can be compared with the one before."""
        self.total += iterate
        self.count += 1
        self.steps += 1
        if self.count < max(self.first, self.steps // _WINDOWS_IN_A_RUN):
            return False

        self.closed = [*self.closed[-1:], self.total / self.count]
        self.total = torch.zeros_like(self.total)
        self.count = 0
        return len(self.closed) == 2

    def average(self, latest: Tensor) -> Tensor:
        """The best estimate so far."""
        if self.count == 0 and len(self.closed) == 2:
            return (self.closed[0] + self.closed[1]) / 2
        if self.count >= self.first // 2:
            return self.total / self.count
        return self.closed[-1] if self.closed else latest


@torch.no_grad()
def movement(family: Whitened, before: Tensor, after: Tensor) -> float:
    """The largest distance between two weights' marginals, over the allowance that the largest of many needs."""
    scores = before.new_tensor(_NORMAL_SCORES)[:, None]
    quantiles = family(before).marginals.from_normal(scores)
    distance = (family(after).marginals.cdf(quantiles) - normal_tail(-scores)).abs().amax(0)

    allowance = torch.full_like(distance, max(1.0, math.log(len(distance)) / _LOG_DIM_PER_ALLOWANCE))
    allowance[: family.bending].clamp_(max=_MAX_ALLOWANCE_OF_SCALES)
    return (distance / allowance).max().item()


def has_levelled(family: Whitened, elbo: Sequence[float], is_spent: bool = False) -> bool:
    """Whether the ELBO has stopped climbing. A fit can creep along too slowly for its marginals to show it.

    :param is_spent: Whether the run has cost as much as a correction, so that it does not count as short.
    """
    dense_weights = family.sizes.copula if family.copula == "gaussian" else 0
    allowed = 1 + len(family.loc) / _COORDINATES_PER_NAT + dense_weights / _DENSE_WEIGHTS_PER_NAT
    errors = _RISE_ERRORS if is_spent or len(elbo) >= _SHORT_RUN else -_RISE_ERRORS
    return rise(elbo, errors) < allowed


def rise(elbo: Sequence[float], errors: float) -> float:
    """The ELBO's gain from the third quarter of a run to the fourth, less so many standard errors."""
    quarter = len(elbo) // 4
    half = torch.tensor(elbo[-2 * quarter :], dtype=torch.float64)
    before, after = half.chunk(2)
    # Successive differences have twice the noise's variance, and leave out the climb, which would pass for noise.
    standard_error = (half.diff().var() / quarter).sqrt()
    return (after.mean() - before.mean() - errors * standard_error).item()
