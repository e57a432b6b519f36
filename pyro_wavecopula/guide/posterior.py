"""The guide as a distribution over the model's flat unconstrained vector, and as a transform of Gaussian noise."""

import copy
import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Transform

from ..approximation import Approximation
from ..family.base import LOG_ROOT_TWO_PI


class Posterior(TorchDistribution):
    """The latest draw's log density comes from the pass that drew it, with the path gradient if that was asked for.

    :ivar family: The :class:`WaveletCopula`, which is this distribution itself when no site is conditioned.
    """

    arg_constraints: dict = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, approximation: Approximation, path_gradient: bool = False) -> None:
        self.approximation, self.path_gradient = approximation, path_gradient
        self.family = approximation.family
        self._latest: tuple[Tensor, Tensor] | None = None
        super().__init__(event_shape=torch.Size([approximation.setup.dim]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Posterior":
        new = copy.copy(self)
        vars(new).update(_batch_shape=torch.Size(batch_shape), _latest=None)
        return new

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape, approximation = self._extended_shape(sample_shape), self.approximation
        noise = approximation.setup.noise(math.prod(shape[:-1]))
        if torch.is_grad_enabled() or len(noise) <= approximation.setup.chunk:
            z, log_prob = approximation.draw(noise, self.path_gradient)
        else:
            parts = [approximation.draw(chunk) for chunk in noise.split(approximation.setup.chunk)]
            z, log_prob = (torch.cat(column) for column in zip(*parts))
        self._latest = (
            z.to(approximation.setup.dtype).reshape(shape),
            log_prob.to(approximation.setup.dtype).reshape(shape[:-1]),
        )
        return self._latest[0]

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            value = self.rsample(sample_shape)
        self._latest = None  # Its log density must still be differentiable in the weights.
        return value

    def log_prob(self, value: Tensor) -> Tensor:
        if self._latest is not None and value is self._latest[0]:
            return self._latest[1]
        log_prob = self.to_noise(value)[1].to(value.dtype)
        return log_prob.expand(torch.broadcast_shapes(log_prob.shape, self.batch_shape))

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
        return self._draw(x)[0].reshape(x.shape).to(x.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        return self.posterior.to_noise(y)[0].to(y.dtype)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        normal = -(0.5 * x.double().square() + LOG_ROOT_TWO_PI).sum(-1)
        return (normal - self._draw(x)[1].reshape(x.shape[:-1])).to(x.dtype)

    def _draw(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.posterior.approximation.draw(x.reshape(-1, x.shape[-1]).double())
