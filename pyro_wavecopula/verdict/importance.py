"""Importance weights of the guide's draws: the ELBO, the evidence and Pareto k̂."""

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximation import Approximation
from ..arviz_api import pareto_k
from ..conditioning.cost import frame_cost
from ..model.density import Cost
from ..model.target import Target

MIN_DRAWS = 100


class Weights(NamedTuple):
    log: Tensor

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
        return 1 / (len(self.log) * self.log.softmax(0).square().sum().item())

    @property
    def khat(self) -> float:
        return pareto_k(self.log.clamp(min=-1e300).cpu().numpy())


@torch.no_grad()
def weigh(approximation: Approximation, target: Target, count: int, deadline: float = math.inf) -> Weights:
    """The weights of ``count`` draws, or of fewer if ``time.perf_counter`` would pass ``deadline``."""
    family, parts = approximation.family, []
    size, last = min(approximation.setup.chunk, max(MIN_DRAWS, count // 8)), time.perf_counter()
    for first in range(0, count, size):
        y, log_prob = family.from_noise(approximation.setup.noise(min(size, count - first)))
        parts.append(log_density(approximation, target, y)[0] - log_prob)
        lap, last = time.perf_counter() - last, time.perf_counter()
        if target.joint.shards.max(last + lap > deadline) and first + size >= MIN_DRAWS:
            break
    return Weights(torch.cat(parts))


def cost_of(approximation: Approximation, target: Target) -> Cost:
    return target.density.cost.plus(frame_cost(approximation.setup.frame))


def log_density(approximation: Approximation, target: Target, y: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior's log density in the family's own coordinates, -inf where it fails, and the matching z."""
    z, log_det = approximation.setup.to_model(y)
    return (target.density(z) + log_det).nan_to_num(-torch.inf, -torch.inf, -torch.inf), z.detach()
