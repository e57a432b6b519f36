"""Wavelet marginals joined by a copula."""

from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from .copulas import Copula, IndependenceCopula
from .marginal import WaveletMarginal
from .quantiles import quantiles


class WaveletCopula(TorchDistribution):
    r"""The joint distribution of Piccirilli and Pinheiro (arXiv 2604.02116), over vectors of shape ``(dim,)``.

    .. math:: q(z) = c\big(F_1(z_1), \dots, F_d(z_d)\big) \prod_j q_j(z_j)

    That is the paper's equation (22), and its (23) or (24) with the independence or the Gaussian copula.

    >>> import torch
    >>> from pyro_wavecopula import GaussianCopula, WaveletMarginal
    >>> marginals = WaveletMarginal(torch.zeros(2), torch.ones(2), torch.rand(2, 33) + 0.5)
    >>> joint = WaveletCopula(marginals, GaussianCopula(torch.tensor([[1.0, 0.0], [0.6, 0.8]])))
    >>> joint.log_prob(joint.rsample([5])).shape
    torch.Size([5])

    :param marginals: A :class:`WaveletMarginal` of batch shape ``(dim,)``.
    :param copula: A :class:`GaussianCopula`, or by default the :class:`IndependenceCopula`.
    """

    arg_constraints: dict = {}
    has_rsample = True

    def __init__(
        self, marginals: WaveletMarginal, copula: Copula | None = None, validate_args: bool | None = None
    ) -> None:
        shape = marginals.batch_shape
        if len(shape) != 1:
            raise ValueError(f"marginals must have one batch dimension, but have batch shape {tuple(shape)}.")
        if copula is not None and copula.event_shape != shape:
            raise ValueError(f"There are {shape[0]} marginals, but copula has {copula.event_shape[0]} dimensions.")
        self.marginals = marginals
        self.copula = IndependenceCopula(shape[0], marginals.loc.device) if copula is None else copula
        super().__init__(event_shape=shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        return constraints.independent(self.marginals.support, 1)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn(self._extended_shape(sample_shape), dtype=torch.float64, device=self.marginals.loc.device)
        return self.marginals.from_normal(self.copula.correlate(noise))

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        log_prob = self.to_noise(value.reshape(-1, value.shape[-1]))[1]
        return log_prob.reshape(value.shape[:-1]).to(self.marginals.loc.dtype)

    def from_noise(self, noise: Tensor, path_gradient: bool = False) -> tuple[Tensor, Tensor]:
        """Draws ``(count, dim)`` and their log densities ``(count,)``, in one pass, from standard normal noise.

        The copula gives u = Φ(x), and each marginal's inverse CDF takes u to a draw, as in the paper's algorithm.

        With ``path_gradient`` the log density is differentiated through the draw alone (Roeder, Wu and Duvenaud,
        2017), which needs the normal base.
        """
        value, log_prob, score = self._draw(noise, path_gradient)
        return value, log_prob if score is None else log_prob + ((value - value.detach()) * score).sum(-1)

    def _draw(self, noise: Tensor, path_gradient: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        """Draws and log densities; for the path gradient, the densities are detached and ∂ log q / ∂z is given too."""
        marginals, copula = self.marginals, self.copula
        x = copula.correlate(noise)
        points = quantiles(marginals.shapes, x.T, path_gradient and torch.is_grad_enabled())
        value = torch.addcmul(marginals.loc, marginals.scale, points.w.T)
        with torch.set_grad_enabled(torch.is_grad_enabled() and not path_gradient):
            log_prob = points.log_density.sum(0) + copula.log_density(x, noise) - marginals.scale.log().sum()
        if points.score is None or points.stretch is None or not value.requires_grad:
            return value, log_prob, None
        with torch.no_grad():
            score = (points.score.T + copula.gradient(x, noise) * points.stretch.T) / marginals.scale
        # The JIT does not record no_grad, hence the explicit detaches.
        return value, log_prob.detach(), score.detach()

    def to_noise(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of :meth:`from_noise`, with the same log densities."""
        marginals = self.marginals
        points = marginals.shapes.to_normal(((value.double() - marginals.loc) / marginals.scale).T)
        noise = self.copula.decorrelate(points.x.T)
        log_prob = points.log_density.sum(0) + self.copula.log_density(points.x.T, noise)
        return noise, log_prob - marginals.scale.log().sum()
