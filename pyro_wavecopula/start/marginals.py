"""A start for the marginals' shapes, read off the gradients of the log density at the family's own draws.

Let x be a draw's normal scores, with correlation matrix C, and let ρ = log p - log q. Given xⱼ, the other scores have
the mean xⱼ Cⱼ, so the slope of E[ρ | xⱼ] is E[(C ∇ρ)ⱼ | xⱼ]. To first order, E[ρ | xⱼ] is what the j-th marginal's
log density lacks. So one batch of gradients corrects every marginal at once: a round estimates each slope by kernel
regression, and integrates it. With independent coordinates, that is the update of mean-field coordinate ascent.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..approximation import Approximation, Setup
from ..cost import of_family
from ..family.base import get_base
from ..family.basis import coefficient_positions
from ..family.kinds import KINDS, GaussianKind
from ..family.whitened import Whitened
from ..model.density.density import Density

#: The draws of one round, and the most rounds.
_DRAWS, _MAX_ROUNDS = 64, 8
#: The shapes are left to training if those draws take over this many nominal seconds.
_MAX_SECONDS = 1.0
#: The SD of the regression's kernel, in SDs of the Gaussian start.
_BANDWIDTH = 0.4
#: A round is kept if it raises the ELBO by this many nats, beyond two standard errors.
_LEAST_GAIN = 0.02


class _Measured(NamedTuple):
    log_weights: Tensor  # ρ at each draw, (draws,).
    points: Tensor  # The draws before any bend, in SDs of the Gaussian start, (draws, dim).
    slopes: Tensor  # C ∇ρ, as a derivative in those units, of the same shape.


def start_marginals(setup: Setup, density: Density, count: int, seconds: float) -> Setup:
    """The setup with shapes for its first ``count`` marginals, from as many rounds as raise the ELBO on fresh draws.

    :param seconds: The most that all the rounds may cost.
    """
    if not _is_suitable(setup, density, min(_MAX_SECONDS, seconds / _MAX_ROUNDS)):
        return setup
    generator = torch.Generator("cpu").manual_seed(0)

    def fresh_noise() -> Tensor:
        noise = setup.noise(_DRAWS // 2, generator)
        return torch.cat([noise, -noise])

    measured = _measure(setup, density, fresh_noise())
    for _ in range(_MAX_ROUNDS):
        # Half the variance of the log weights is about the divergence that is left to remove.
        if not (measured.log_weights.var() / 2 > _LEAST_GAIN and measured.slopes.isfinite().all()):
            break
        shaped = replace(setup, family=_corrected(setup.family, measured, count))
        noise = fresh_noise()
        measured = _measure(shaped, density, noise)
        gains = measured.log_weights - _measure(setup, density, noise).log_weights
        if not gains.mean() - 2 * gains.std() / _DRAWS**0.5 > _LEAST_GAIN:
            break
        setup = shaped
    return setup


def _is_suitable(setup: Setup, density: Density, seconds: float) -> bool:
    """The density must be exact and must stay as it is, which it does not if the model has parameters of its own."""
    if density.noisy or density.joint.program.opaque or setup.has_params:
        return False
    family = setup.family
    cost = density.cost.plus(setup.frame_cost).plus(of_family(setup.dim, sum(family.sizes), family.sizes.copula))
    is_gaussian = family.base == "normal" and issubclass(KINDS[family.copula], GaussianKind)
    return is_gaussian and cost.batch(_DRAWS) < seconds


@torch.enable_grad()
def _measure(setup: Setup, density: Density, noise: Tensor) -> _Measured:
    approximation = Approximation(setup, setup.initial_weights().double())
    values, gradients = [], []
    for rows in noise.split(setup.chunk):
        z, log_prob = approximation.draw(rows.requires_grad_())
        log_weights = density(z) - log_prob
        gradients.append(torch.autograd.grad(log_weights.sum(), rows)[0])
        values.append(log_weights.detach())

    copula, shapes = approximation.family.copula, approximation.family.marginals.shapes
    points = shapes.from_normal(copula.correlate(noise).T)
    return _Measured(torch.cat(values), points.w.T, copula.correlate(torch.cat(gradients)) * points.stretch().T)


def _corrected(family: Whitened, measured: _Measured, count: int) -> Whitened:
    """The family with the estimate of E[ρ | xⱼ] added to the log density of each of its first marginals."""
    points, slopes = measured.points[:, :count], measured.slopes[:, :count]
    grid = get_base(family.base).reach * coefficient_positions(family.wavelet, family.knots).to(points)
    rises = []
    for left, right in zip(grid[:-1].tolist(), grid[1:].tolist()):
        kernel = (-0.5 * ((points - (left + right) / 2) / _BANDWIDTH).square()).exp()
        # One more draw, of slope zero, leaves a tail as it is where no draws reach.
        rises.append((right - left) * (kernel * slopes).sum(0) / (kernel.sum(0) + 1))

    shapes = pad(torch.stack(rises, 1).cumsum(1), (1, 0)) / 2  # The density is the square of the coefficients.
    if family.start_shapes is not None:
        shapes = shapes + family.start_shapes
    return replace(family, start_shapes=shapes - shapes[:, len(grid) // 2, None])
