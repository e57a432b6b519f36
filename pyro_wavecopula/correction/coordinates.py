"""The coordinates in which chains can run. Each is an exact change of variables, so the guide affects only speed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximation import Approximation
from ..cost import Cost, of_leapfrog
from ..family.copulas import GaussianCopula
from ..family.factors import Diagonal, Factor
from ..family.joint import WaveletCopula
from ..model.density.density import Density
from ..sampler.hmc import State


class Coordinates(NamedTuple):
    """A map from roughly whitened positions x to the model's unconstrained vector z. Both come as rows."""

    name: str
    evaluate: Callable[[Tensor], State]
    from_model: Callable[[Tensor], Tensor]
    cost: Cost  # Of one leapfrog step.


def candidates(approximation: Approximation, density: Density, draws: Tensor) -> list[Coordinates]:
    """The coordinates worth trying, cheapest first. ``draws`` are rows of z from near the posterior."""
    if approximation.setup.frame is None:
        family = approximation.family
        return [_model_coordinates(density, family.marginals.loc, _linear_part(family))]
    centre = draws.median(0).values
    scale = (draws - centre).abs().mean(0).clamp(min=torch.finfo(draws.dtype).tiny)
    return [_model_coordinates(density, centre, Diagonal(scale)), _conditioned_coordinates(density, approximation)]


def _linear_part(family: WaveletCopula) -> Factor:
    """A factor of roughly the family's covariance."""
    return family.copula.factor if isinstance(family.copula, GaussianCopula) else Diagonal(family.marginals.scale)


def _model_coordinates(density: Density, centre: Tensor, factor: Factor) -> Coordinates:
    """z = centre + F x. A step is cheapest here, but funnels remain."""

    def evaluate(x: Tensor) -> State:
        z = centre + factor.apply(x)
        found = density.evaluate(z)
        return State(x, found.log_density, factor.apply(found.gradient, transposed=True), z, found.log_density)

    return Coordinates("model", evaluate, lambda z: factor.solve(z - centre), leapfrog_cost(density, len(centre)))


def _conditioned_coordinates(density: Density, approximation: Approximation) -> Coordinates:
    """y = centre + F x, which the guide's conditioning takes to z. That removes the funnels."""
    setup, family = approximation.setup, approximation.family
    centre, factor = family.marginals.loc, _linear_part(family)

    def evaluate_chunk(x: Tensor) -> State:
        with torch.enable_grad():
            y = (centre + factor.apply(x)).requires_grad_()
            z, log_det = setup.to_model(y)
            found = density.evaluate(z.detach())
            (gradient,) = torch.autograd.grad((torch.linalg.vecdot(z, found.gradient) + log_det).sum(), y)
        log_density = (found.log_density + log_det).detach()
        return State(x, log_density, factor.apply(gradient, transposed=True), z.detach(), found.log_density)

    def evaluate(x: Tensor) -> State:
        chunks = x.chunk(math.ceil(len(x) / setup.chunk))
        return State(*(torch.cat(column) for column in zip(*map(evaluate_chunk, chunks))))

    def from_model(z: Tensor) -> Tensor:
        return factor.solve(torch.cat([setup.from_model(chunk)[0] for chunk in z.split(setup.chunk)]) - centre)

    cost = leapfrog_cost(density, setup.dim).plus(setup.frame_cost)
    return Coordinates("conditioned", evaluate, from_model, cost)


def leapfrog_cost(density: Density, dim: int) -> Cost:
    return density.cost.plus(of_leapfrog(dim))
