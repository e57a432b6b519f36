"""Importance weights of the guide's draws: the ELBO, the evidence and Pareto k̂."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximation import Approximation, Setup
from ..arviz_api import pareto_k
from ..cost import DRAWN_COORDINATE, VALUE_SHARE
from ..model.density.density import Density

#: Above this k̂, an importance-sampling estimate converges too slowly to use (Vehtari et al., arXiv 1507.02646).
KHAT_LIMIT = 0.7
#: Draws are weighed in batches of at most this size, so that one recording of the density serves them all.
BATCH = 500


class Weights(NamedTuple):
    log: Tensor  # log p(z, data) - log q(z), of shape (draws,); -inf where the density is zero.

    @property
    def elbo(self) -> tuple[float, float]:
        """The estimate and its standard error."""
        return self.log.mean().item(), self.log.std().item() / math.sqrt(len(self.log))

    @property
    def log_evidence(self) -> float:
        return self.log.logsumexp(0).item() - math.log(len(self.log))

    @property
    def efficiency(self) -> float:
        """The effective share of the draws."""
        return (1 / (len(self.log) * self.log.softmax(0).square().sum())).nan_to_num(0).item()

    @property
    def impossible_share(self) -> float:
        """The share of the draws at which the model's density is zero or undefined."""
        return self.log.isinf().double().mean().item()

    @property
    def khat(self) -> float:
        return pareto_k(self.log.clamp(min=-1e300).cpu().numpy())


def draw_cost(setup: Setup) -> float:
    """The nominal seconds of one draw from the guide."""
    return DRAWN_COORDINATE * setup.dim + VALUE_SHARE * setup.frame_cost.point


def value_cost(density: Density) -> float:
    """The nominal seconds of one log density, with no gradient."""
    return VALUE_SHARE * density.cost.point


@torch.no_grad()
def guide_draws(approximation: Approximation, count: int, quickly: bool = True) -> Iterator[tuple[Tensor, Tensor]]:
    """Batches of z and log q(z)."""
    setup = approximation.setup
    size = min(BATCH, setup.batch)
    for first in range(0, count, size):
        y, log_prob = approximation.family.from_noise(setup.noise(min(size, count - first)))
        z, log_dets = zip(*(setup.to_model(chunk, quickly) for chunk in y.split(setup.chunk)))
        yield torch.cat(z), (log_prob - torch.cat(log_dets) if setup.frame else log_prob)


def log_weights(density: Density, z: Tensor, log_prob: Tensor) -> Tensor:
    log_density = density.evaluate(z, gradient=False).log_density
    return (log_density - log_prob).nan_to_num(-math.inf, -math.inf, -math.inf)


def weigh(approximation: Approximation, density: Density, count: int) -> Weights:
    """The weights of ``count`` new draws."""
    return Weights(
        torch.cat([log_weights(density, *batch) for batch in guide_draws(approximation, count, quickly=False)])
    )
