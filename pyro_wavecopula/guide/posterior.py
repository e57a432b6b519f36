"""The guide as a distribution over the model's flat unconstrained vector, and as a transform of Gaussian noise."""

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Transform

from ..approximation import Approximation
from ..family.base import LOG_ROOT_TWO_PI
from .summaries import moments


class _Draw(NamedTuple):
    value: Tensor
    log_prob: Tensor


class Posterior(TorchDistribution):
    """The latest draw's log density comes from the pass that drew it, with the path gradient if that was asked for.

    :ivar family: The :class:`WaveletCopula`, which is this distribution itself when no site is conditioned.
    """

    arg_constraints: dict = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, approximation: Approximation, path_gradient: bool = False) -> None:
        self.approximation = approximation
        self.path_gradient = path_gradient
        self.family = approximation.family
        self._latest: _Draw | None = None
        super().__init__(event_shape=torch.Size([approximation.setup.dim]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Posterior":
        new = copy.copy(self)
        new.__dict__.update(_batch_shape=torch.Size(batch_shape), _latest=None)
        return new

    @property
    def mean(self) -> Tensor:
        """By quadrature; under conditioning, from up to 10,000 draws with a fixed seed. It has no gradient."""
        mean, _ = self._moments
        return mean.expand(self.shape())

    @property
    def variance(self) -> Tensor:
        """Found as :attr:`mean` is."""
        _, variance = self._moments
        return variance.expand(self.shape())

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        return moments(self.approximation)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        setup = self.approximation.setup
        noise = setup.noise(math.prod(shape[:-1]))
        if torch.is_grad_enabled() or len(noise) <= setup.chunk:
            z, log_prob = self.approximation.draw(noise, self.path_gradient)
        else:
            parts = [self.approximation.draw(chunk) for chunk in noise.split(setup.chunk)]
            z, log_prob = (torch.cat(column) for column in zip(*parts))
        self._latest = _Draw(z.to(setup.dtype).reshape(shape), log_prob.to(setup.dtype).reshape(shape[:-1]))
        return self._latest.value

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            value = self.rsample(sample_shape)
        self._latest = None  # Its log density must still be differentiable in the weights.
        return value

    def log_prob(self, value: Tensor) -> Tensor:
        if self._latest is not None and value is self._latest.value:
            return self._latest.log_prob
        _, log_prob = self.to_noise(value)
        return log_prob.to(value.dtype).expand(torch.broadcast_shapes(log_prob.shape, self.batch_shape))

    def to_noise(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The noise that gives ``value``, and its log density."""
        y, log_det = self.approximation.setup.from_model(value.reshape(-1, value.shape[-1]))
        noise, log_prob = self.family.to_noise(y)
        return noise.reshape(value.shape), (log_prob - log_det).reshape(value.shape[:-1])


class NoiseTransform(Transform):
    """Takes standard normal noise to draws of ``posterior``."""

    domain = constraints.real_vector
    codomain = constraints.real_vector
    bijective = True

    def __init__(self, posterior: Posterior) -> None:
        super().__init__()
        self.posterior = posterior

    def _call(self, x: Tensor) -> Tensor:
        z, _ = self._draw(x)
        return z.reshape(x.shape).to(x.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        noise, _ = self.posterior.to_noise(y)
        return noise.to(y.dtype)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        """log φ(x) - log q(y), since the map takes the one density to the other."""
        _, log_prob = self._draw(x)
        normal = -(0.5 * x.double().square() + LOG_ROOT_TWO_PI).sum(-1)
        return (normal - log_prob.reshape(x.shape[:-1])).to(x.dtype)

    def _draw(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.posterior.approximation.draw(x.reshape(-1, x.shape[-1]).double())
