"""Compares the guide's marginals with the posterior's, as an exact method estimates them.

Agreement needs an upper bound on the error, and disagreement a lower one. Noise alone gives neither.
"""

from typing import NamedTuple

from scipy import stats
from torch import Tensor

from ..sampler.convergence import proportions, superchain_of
from .tally import Tally
from .thresholds import ENDS, QUANTILES, Thresholds, outward

#: A marginal agrees if its Kolmogorov-Smirnov distance is certainly under the first, and probably under the second.
KS_LIMIT, KS_TOLERANCE = 0.05, 0.035
#: It differs if that distance is probably over ``KS_TOLERANCE``, and certainly over this.
KS_NEGLIGIBLE = 0.02
#: Standard errors in an upper bound. Every scalar must pass, so their number needs no allowance.
UPPER_MARGIN = 2.5
#: The chance, over all the scalars and thresholds, that any lower bound is too high.
FALSE_ALARM = 0.01
#: Mass in a tail that is too little to argue over, however far it moves an interval's end.
LEAST_SLACK = 0.008


class Comparison(NamedTuple):
    """By scalar, each of shape ``(quantities,)``."""

    distance: Tensor  # The estimate of the Kolmogorov-Smirnov distance,
    at_least: Tensor  # its lower bound,
    at_most: Tensor  # and its upper bound.
    too_narrow: Tensor  # Whether the guide's 90% interval certainly falls short at an end,
    wide_enough: Tensor  # or certainly does not.

    @property
    def agrees(self) -> Tensor:
        return (self.at_most <= KS_LIMIT) & (self.distance <= KS_TOLERANCE) & self.wide_enough

    @property
    def differs(self) -> Tensor:
        return (self.at_least > KS_NEGLIGIBLE) & (self.distance > KS_TOLERANCE)


def compare_by_weights(guide: Tally) -> Comparison:
    """The guide's draws, all of them weighed, against the same draws weighted.

    With weights w that sum to one and indicators I, the difference is Σ (wᵢ - 1 / n) Iᵢ. Most of the noise cancels:
    its variance is that of the terms wᵢ (Iᵢ - F_w) - (Iᵢ - F) / n.
    """
    own, (exact, by_squares), even = guide.thresholds.cdf, guide.weighted, 1 / guide.draws
    total_square = (guide.log_totals[1] - 2 * guide.log_totals[0]).exp()

    variance = total_square * (by_squares * (1 - 2 * exact) + exact.square())
    variance += even * own * (1 - own) - 2 * even * exact * (1 - exact)
    return _compare(guide.thresholds, exact, variance.clamp(min=0).sqrt(), guide.draws)


def compare_by_chains(guide: Tally, chains: Tensor) -> Comparison:
    """The guide's draws against chains, shaped ``(iterations, chains, quantities)``."""
    thresholds = guide.thresholds
    exact = proportions(chains, thresholds.values)
    variance = thresholds.cdf * (1 - thresholds.cdf)
    # A few short chains may agree with each other by chance, so they are held to be no better than independent draws.
    of_chains = exact.error.square().maximum(variance / (chains.shape[0] * chains.shape[1]))
    error = (of_chains + variance / guide.draws).sqrt()
    return _compare(thresholds, exact.mean, error, int(superchain_of(chains.shape[1]).max()))


def _compare(guide: Thresholds, exact: Tensor, error: Tensor, degrees_of_freedom: int) -> Comparison:
    lower_margin = stats.t.isf(FALSE_ALARM / (2 * exact.numel()), degrees_of_freedom)
    gap = (exact - guide.cdf)[QUANTILES].abs()
    excess = outward((exact - guide.cdf)[ENDS]) - guide.slack().clamp(min=LEAST_SLACK)
    return Comparison(
        distance=gap.amax(0),
        at_least=(gap - lower_margin * error[QUANTILES]).amax(0).clamp(min=0),
        at_most=(gap + UPPER_MARGIN * error[QUANTILES]).amax(0),
        too_narrow=(excess - lower_margin * error[ENDS] > 0).any(0),
        wide_enough=(excess + UPPER_MARGIN * error[ENDS] <= 0).all(0),
    )
