"""The coordinates in which chains can run. Each is an exact change of variables, so the guide affects only speed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..cost import Cost, of_leapfrog
from ..family.factors import Diagonal, Factor
from ..model.density.density import Density
from ..sampler.hmc import State
from .proposal import Proposal


class Coordinates(NamedTuple):
    """A map from roughly whitened positions x to the model's unconstrained vector z. Both come as rows."""

    name: str
    evaluate: Callable[[Tensor], State]
    from_model: Callable[[Tensor], Tensor]
    cost: Cost  # Of one leapfrog step.


def candidates(proposal: Proposal, density: Density, draws: Tensor) -> list[Coordinates]:
    """The coordinates worth trying, cheapest first. ``draws`` are rows of z from near the posterior."""
    if proposal.setup.frame is None:
        return [_model_coordinates(density, proposal.centre, proposal.factor)]
    centre = draws.median(0).values
    scale = (draws - centre).abs().mean(0).clamp(min=torch.finfo(draws.dtype).tiny)
    return [_model_coordinates(density, centre, Diagonal(scale)), _conditioned_coordinates(density, proposal)]


def _model_coordinates(density: Density, centre: Tensor, factor: Factor) -> Coordinates:
    """z = centre + F x. A step is cheapest here, but funnels remain."""

    def evaluate(x: Tensor) -> State:
        z = centre + factor.apply(x)
        found = density.evaluate(z)
        return State(x, found.log_density, factor.apply(found.gradient, transposed=True), z, found.log_density)

    return Coordinates("model", evaluate, lambda z: factor.solve(z - centre), leapfrog_cost(density, len(centre)))


def _conditioned_coordinates(density: Density, proposal: Proposal) -> Coordinates:
    """y = centre + F x, which the guide's conditioning takes to z. That removes the funnels."""
    setup, centre, factor = proposal.setup, proposal.centre, proposal.factor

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
