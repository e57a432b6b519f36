"""Importance weights of the guide's draws: the ELBO, the evidence and Pareto k̂."""

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor

from .arviz_api import pareto_k
from .subject import Subject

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
def weigh(subject: Subject, count: int, deadline: float = math.inf) -> Weights:
    """The weights of ``count`` draws, or of fewer if ``time.perf_counter`` would pass ``deadline``."""
    approximation, family, parts = subject.approximation, subject.family(), []
    size, last = min(approximation.chunk, max(MIN_DRAWS, count // 8)), time.perf_counter()
    for first in range(0, count, size):
        y, log_prob = family._from_noise(approximation.noise(min(size, count - first)))
        parts.append(subject.log_density(y)[0] - log_prob)
        lap, last = time.perf_counter() - last, time.perf_counter()
        if subject.joint.shards.max(last + lap > deadline) and first + size >= MIN_DRAWS:
            break
    return Weights(torch.cat(parts))
