"""Effective sample size and nested R-hat, for the event that a quantity lies below a threshold.

Such events are what quantiles and intervals are made of, and they have every moment whatever the posterior's tails.
Thresholds near the median show the chains' location, and those in the tails show their spread.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

#: Chains start in at most this many groups, each from one point: the superchains of nested R-hat.
MAX_SUPERCHAINS = 32
#: Chains are cut into about this many batches in all, for an effective size that is right to within about a tenth.
BATCHES = 256
#: A shorter batch would hide the draws' autocorrelation.
MIN_BATCH = 25
#: Draws are compared with thresholds so many numbers at a time, which stay in the cache.
_CACHE_ELEMENTS = 30_000


class Proportions(NamedTuple):
    """Each of shape ``(thresholds, quantities)``. An event that never or always happens has no error."""

    mean: Tensor
    error: Tensor  # Its standard error.
    effective_size: Tensor
    r_hat: Tensor


def superchain_of(chains: int) -> Tensor:
    """The superchain of each chain. Every superchain has at least two."""
    return torch.arange(chains) % min(MAX_SUPERCHAINS, chains // 2)


def by_superchain(values: Tensor) -> Tensor:
    """Means within superchains, of values with the chains along their first dimension."""
    groups = superchain_of(len(values)).to(values.device)
    sizes = groups.bincount().view(-1, *[1] * (values.dim() - 1))
    return values.new_zeros(len(sizes), *values.shape[1:]).index_add_(0, groups, values) / sizes


def share_below(draws: Tensor, thresholds: Tensor) -> Tensor:
    """Of draws ``(count, ..., columns)``, the share at or below each threshold: ``(..., thresholds, columns)``."""
    blocks = draws.unsqueeze(-2).split(max(1, _CACHE_ELEMENTS // draws[0].numel()))
    total = draws.new_zeros(*draws.shape[1:-1], len(thresholds), draws.shape[-1], dtype=torch.float32)
    below = total.new_empty(len(blocks[0]), *total.shape)
    for block in blocks:
        total += torch.le(block, thresholds, out=below[: len(block)]).sum(0)
    return total.double() / len(draws)


def proportions(draws: Tensor, thresholds: Tensor) -> Proportions:
    """How often ``draws``, shaped ``(iterations, chains, quantities)``, are at or below each row of ``thresholds``.

    The error comes from the scatter of batch means, or of the superchains' means if that is clearly larger.
    Nested R-hat is √(1 + B / W), where B is the variance between the superchains' means and W that within superchains
    (Margossian et al., arXiv 2110.13017). It is near 1 only when chains have forgotten where they started.
    """
    iterations, chains = draws.shape[:2]
    count = max(1, min(BATCHES // chains, iterations // MIN_BATCH))
    batches = draws[iterations % count :].unflatten(0, (count, -1))
    # (count, chains, thresholds, quantities)
    means = torch.stack([share_below(batch, thresholds) for batch in batches])

    mean, groups = means.mean((0, 1)), by_superchain(means.mean(0))
    variance = mean * (1 - mean)
    between = groups.var(0)
    within = (variance - between * (len(groups) - 1) / len(groups)).clamp(min=0)
    by_batches = means.flatten(0, 1).var(0) / (count * chains)
    # Discounted by two of its own standard errors, so that mere noise in it does not prolong a run.
    by_groups = between / len(groups) / (1 + 2 * math.sqrt(2 / (len(groups) - 1)))
    squared_error = torch.maximum(by_batches, by_groups)

    constant = variance == 0
    return Proportions(
        mean=mean,
        error=squared_error.sqrt(),
        effective_size=(variance / squared_error).masked_fill(constant, math.inf),
        r_hat=(1 + between / within).sqrt().masked_fill(constant, 1),
    )
