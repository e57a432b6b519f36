"""The baseline distributions F of a transformation model. Both are symmetric about zero."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import log_ndtr, ndtri

#: The gradient of ``log_ndtr`` has the relative error z² ε, so the normal's tail takes its asymptotic form beyond this.
_FAR = 1e4
#: Where width × (1 + |midpoint|) is less than this, a series gives a normal interval's log probability to 1e-11.
_NARROW = 1e-2


class Baseline(NamedTuple):
    log_density: Callable[[Tensor], Tensor]
    cdf: Callable[[Tensor], Tensor]
    icdf: Callable[[Tensor], Tensor]
    #: ``(start, width)`` to log(F(start + width) - F(start)), in float64. The interval's midpoint must not be negative,
    #: which symmetry can always arrange. Its width may be infinite.
    log_interval: Callable[[Tensor, Tensor], Tensor]


def normal_cdf(z: Tensor) -> Tensor:
    """Φ(z). Unlike torch's own, it keeps its relative precision in the lower tail."""
    return 0.5 * torch.erfc(-z / math.sqrt(2))


def _normal_log_density(z: Tensor) -> Tensor:
    return -0.5 * z * z - 0.5 * math.log(2 * math.pi)


def _normal_log_interval(start: Tensor, width: Tensor) -> Tensor:
    beyond = (start - _FAR).clamp(min=0)
    start, width = start.clamp(-_FAR, _FAR), width.clamp(max=2 * _FAR)
    middle = start + width / 2
    narrow = width * (1 + middle) < _NARROW

    # A wide interval is a difference of two tail probabilities. For a narrow one they would cancel, so it is its width
    # times the density at its midpoint, with a correction for curvature.
    log_tail = log_ndtr(-start)
    share = torch.where(narrow, width, -torch.expm1(log_ndtr(-start - width) - log_tail))
    log_height = _normal_log_density(middle) + (middle * middle - 1) * width * width / 24
    return torch.where(narrow, log_height, log_tail) + share.log() - beyond * (_FAR + beyond / 2)


def _logistic_log_density(z: Tensor) -> Tensor:
    return logsigmoid(z) + logsigmoid(-z)


def _logistic_log_interval(start: Tensor, width: Tensor) -> Tensor:
    """σ(b) - σ(a) = σ(-a) σ(b) (1 - exp(a - b)), in which nothing cancels."""
    return logsigmoid(-start) + logsigmoid(start + width) + torch.log(-torch.expm1(-width))


BASELINES = {
    "normal": Baseline(_normal_log_density, normal_cdf, ndtri, _normal_log_interval),
    "logistic": Baseline(_logistic_log_density, torch.sigmoid, torch.logit, _logistic_log_interval),
}
