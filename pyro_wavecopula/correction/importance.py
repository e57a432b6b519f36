"""Importance weights of the guide's draws: the ELBO, the evidence and Pareto k̂."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..approximation import Approximation, Setup
from ..arviz_api import pareto_smoothed
from ..cost import DRAWN_COORDINATE, VALUE_SHARE
from ..model.density.density import Density
from .proposal import Proposal

#: Above this k̂, an importance-sampling estimate converges too slowly to use (Vehtari et al., arXiv 1507.02646).
KHAT_LIMIT = 0.7


@dataclass(frozen=True)
class Weights:
    """Every estimate but the ELBO uses the Pareto-smoothed weights, which are the ones that k̂ vouches for."""

    log: Tensor  # log p(z, data) - log q(z), of shape (draws,); -inf where the density is zero.

    @property
    def elbo(self) -> tuple[float, float]:
        """The estimate and its standard error."""
        return self.log.mean().item(), self.log.std().item() / math.sqrt(len(self.log))

    @property
    def log_evidence(self) -> float:
        return self.smoothed.logsumexp(0).item() - math.log(len(self.log))

    @property
    def efficiency(self) -> float:
        """The effective share of the draws."""
        return (1 / (len(self.log) * self.smoothed.softmax(0).square().sum())).nan_to_num(0).item()

    @property
    def impossible_share(self) -> float:
        """The share of the draws at which the model's density is zero or undefined."""
        return self.log.isinf().double().mean().item()

    @property
    def khat(self) -> float:
        return self._fitted[1]

    @property
    def smoothed(self) -> Tensor:
        """The log weights, with the largest replaced by quantiles of the Pareto distribution that fits them."""
        return self._fitted[0]

    @cached_property
    def _fitted(self) -> tuple[Tensor, float]:
        is_possible = self.log.isfinite()
        if is_possible.sum() < tail_size(len(self.log)):
            return self.log, math.inf
        log = self.log.clamp(min=self.log.max() - 1e4)
        normalised, khat = pareto_smoothed(log.cpu().numpy())
        change = torch.from_numpy(normalised).to(log) - log
        return self.log + change - change[log.argmin()], khat


def tail_size(draws: int) -> int:
    """How many of the largest weights are smoothed, at most."""
    return math.ceil(min(draws / 5, 3 * math.sqrt(draws))) + 1


def draw_cost(setup: Setup) -> float:
    """The nominal seconds of one draw from the guide."""
    return DRAWN_COORDINATE * setup.dim + VALUE_SHARE * setup.frame_cost.point


def value_cost(density: Density) -> float:
    """The nominal seconds of one log density, with no gradient."""
    return VALUE_SHARE * density.cost.point


def log_weights(density: Density, z: Tensor, log_prob: Tensor) -> Tensor:
    log_density = density.evaluate(z, gradient=False).log_density
    return (log_density - log_prob).nan_to_num(-math.inf, -math.inf, -math.inf)


def weigh(approximation: Approximation, density: Density, count: int) -> Weights:
    """The weights of ``count`` new draws."""
    batches = Proposal.of(approximation, quickly=False).batches(count)
    return Weights(torch.cat([log_weights(density, *batch) for batch in batches]))
