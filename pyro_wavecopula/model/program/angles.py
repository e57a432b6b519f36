"""Latents on a circle. torch gives them the whole real line, on which their density repeats for ever."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, Transform, constraints
from torch.nn.functional import softplus

_CIRCULAR = (torch.distributions.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)


class Turn(Transform):
    """Maps the real line onto the circle less the point opposite ``centre``, as angles in [-π, π).

    angle = wrap(centre + π tanh(z / 2)), so that log |d angle / dz| = log 2π - softplus(z) - softplus(-z).
    """

    domain = constraints.real
    codomain = constraints.interval(-math.pi, math.pi)
    bijective = True

    def __init__(self, centre: Tensor) -> None:
        super().__init__()
        self.centre = centre

    def _call(self, x: Tensor) -> Tensor:
        return wrap(self.centre + math.pi * torch.tanh(x / 2))

    def _inverse(self, y: Tensor) -> Tensor:
        return 2 * torch.atanh(wrap(y - self.centre) / math.pi)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return math.log(2 * math.pi) - softplus(x) - softplus(-x)


def wrap(angle: Tensor) -> Tensor:
    return torch.remainder(angle + math.pi, 2 * math.pi) - math.pi


def is_circular(fn: Any) -> bool:
    """Whether a distribution is one of angles, under any reshaping, masking or mixing."""
    while not isinstance(fn, _CIRCULAR):
        if isinstance(fn, MixtureSameFamily):
            fn = fn.component_distribution
        elif isinstance(fn, dist.MaskedMixture):
            return is_circular(fn.component0) and is_circular(fn.component1)
        elif isinstance(getattr(fn, "base_dist", None), Distribution) and not hasattr(fn, "transforms"):
            fn = fn.base_dist
        else:
            return False
    return True
