"""Whether chains have converged well enough to be the answer, and if not, how much longer they need."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..family.base import normal_tail
from ..sampler.convergence import proportions
from .thresholds import LEVELS, QUANTILES, Thresholds

#: Nested R-hat. With 32 superchains, the first needs about 800 effective draws: chains have then forgotten their
#: starts. Beyond the second they have not even begun to.
R_HAT_LIMIT, R_HAT_UNMIXED = 1.02, 1.2
#: The draws should be within this Kolmogorov-Smirnov distance of every marginal. That leaves room, under the promised
#: 0.05, for the noise of taking some thousands of them.
KS_ERROR = 0.04
#: The chance that any scalar misses that, or has a 90% interval that is too narrow.
RISK = 0.02
#: An interval's end need not be placed more finely than to within this mass, however long the tail.
LEAST_SLACK = 0.01
#: The effective draws that any verdict from chains needs: that risk, for a single scalar.
LEAST_EFFECTIVE = 1500
#: The risk is that of a user who takes this many draws.
USER_DRAWS = 10_000
#: Each divergence may be a visit to a region that the chains cannot enter. This many for each effective draw would
#: hide about as much mass.
MAX_DIVERGENCES = 0.01
_GROWTHS = torch.logspace(0, 3, 76, dtype=torch.float64)


class MonteCarloError(NamedTuple):
    """Each tensor has one entry for each scalar."""

    bulk_size: Tensor  # The least effective sample size among the central quantiles,
    tail_size: Tensor  # and at the 5% and 95% ones.
    r_hat: Tensor  # The largest nested R-hat among all of them.
    risk: Tensor  # The chance that the scalar's draws are too far off.
    divergences: int  # In the later half of the draws.
    growth: float  # How many times as many draws are needed. At 1, there are enough.

    @property
    def mixed(self) -> bool:
        """Whether the chains have forgotten their starts, and can go wherever the posterior does."""
        return bool(self.r_hat.max() <= R_HAT_LIMIT) and not self.diverging

    @property
    def diverging(self) -> bool:
        return self.divergences > MAX_DIVERGENCES * self.bulk_size.min().item() / 2

    @property
    def converged(self) -> bool:
        return self.mixed and self.growth == 1


def monte_carlo_error(chains: Tensor, divergences: Tensor, is_thinned: bool = False) -> MonteCarloError:
    """From draws ``(iterations, chains, quantities)`` and counts of divergences ``(iterations, chains)``.

    With n effective draws, a marginal is off by more than ε with probability at most 2 exp(-2 n ε²) (Dvoretzky, Kiefer
    and Wolfowitz). An interval is too narrow if the error of the CDF at an end exceeds that end's slack.

    :param is_thinned: Whether memory limits the number of draws, so that a longer run only spaces them further apart.
    """
    thresholds = Thresholds.of(chains.flatten(0, 1))
    found = proportions(chains, thresholds.values[QUANTILES])
    ends, kept = [0, len(LEVELS) - 1], chains.shape[0] * chains.shape[1]
    # No estimate is believed to be better than independent draws would be.
    sizes = found.effective_size.clamp(max=kept)
    bulk = sizes[2:-2].amin(0)
    slack, end_variance = thresholds.slack().clamp(min=LEAST_SLACK), found.error[ends].square()

    # The user's draws are some of those kept, which adds noise. But where memory holds too few, they are all of those
    # and further ones that are spaced alike.
    share_kept, picking_variance = 1.0, LEVELS[0] * (1 - LEVELS[0]) / USER_DRAWS
    if is_thinned and kept < USER_DRAWS and bulk.min() >= LEAST_EFFECTIVE:
        share_kept, picking_variance = kept / USER_DRAWS, 0.0

    def risk(growth: float) -> Tensor:
        too_far = 2 * (-2 * growth / share_kept * bulk * KS_ERROR**2).exp()
        too_narrow = normal_tail(slack / (end_variance * share_kept / growth + picking_variance).sqrt())
        return too_far + too_narrow.sum(0)

    growth = next((g for g in _GROWTHS.tolist() if risk(g).sum() <= RISK), _GROWTHS[-1].item())
    late = int(divergences[len(divergences) // 2 :].sum())
    return MonteCarloError(bulk, sizes[ends].amin(0), found.r_hat.amax(0), risk(1), late, growth)
