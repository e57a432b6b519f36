"""Measures the true conditional of each coordinate of η at given θ, from the model's gradients alone.

At one θ, every coordinate visits the same nodes, each in its own random order. So each row is like a draw of η, and a
few dozen gradients give every coordinate's score along its own axis. Integrating the score gives its log density, and
so its quantiles. That is exact for effects that are independent given θ. For others, the ties add noise around the
best independent fit, which the regression over θ averages away.
"""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from .spline import KNOTS, REACH, SPACING, Spline, Warp

#: From rows of the model's flat vector to the gradients of its log density.
Gradient = Callable[[Tensor], Tensor]

#: Nodes are evenly spaced quantiles of the standard normal, but for the outermost, which lie on the outermost knots.
NODES = 32
#: The log density is integrated on an even grid of this many points, out to this many SDs.
_GRID_POINTS = 61
_GRID_REACH = 5.0
#: Scores are clipped to this, so that one node at which the density drops steeply cannot outweigh the rest.
_MAX_SCORE = 20.0
#: One measurement changes a log derivative by at most this, since it sees little beyond its nodes.
_MAX_LOG_CHANGE = 1.5


class Warpable(Protocol):
    """What a warp needs of the ``Frame`` that it is fitted for."""

    order: Tensor
    unit: Tensor
    warp: Warp | None

    @property
    def elements(self) -> int: ...

    def unwarped(self, theta: Tensor, xi: Tensor) -> Tensor: ...


def excess_scores(frame: Warpable, gradient: Gradient, theta: Tensor, spline: Spline, eta: Tensor) -> Tensor:
    """W'(η) ∂log p/∂ξ + η, which is zero where η's conditional is standard normal and W is linear.

    :param eta: Of shape (rows of θ, effects, draws), as is the result.
    """
    xi, derivative = spline(eta)
    with torch.enable_grad():
        z = frame.unwarped(theta, xi.requires_grad_().mT)
        (score,) = torch.autograd.grad((z * gradient(z.detach().flatten(0, 1)).view_as(z)).sum(), xi)
    return score * derivative + eta


def measure(frame: Warpable, gradient: Gradient, theta: Tensor) -> Tensor:
    """The parameters (rows of θ, effects, 1 + KNOTS) of the splines that would make η standard normal.

    The nodes pass through the frame's present warp, so that each round looks where the last one found the mass.
    """
    shape = (len(theta), len(frame.unit))
    parameters = frame.warp.parameters(theta) if frame.warp else theta.new_zeros(*shape, 1 + KNOTS)
    spline = Spline(parameters)

    nodes = torch.special.ndtri((torch.arange(NODES).to(theta) + 0.5) / NODES)
    nodes[0], nodes[-1] = -REACH, REACH
    order = torch.rand(*shape, NODES, device=theta.device).argsort(-1)
    scores = excess_scores(frame, gradient, theta, spline, nodes[order])
    scores = torch.empty_like(scores).scatter_(-1, order, scores)
    scores = scores.nan_to_num(0.0).clamp(-_MAX_SCORE, _MAX_SCORE)

    grid = torch.linspace(-_GRID_REACH, _GRID_REACH, _GRID_POINTS).to(theta)
    log_density = scores @ _integrator(nodes, grid) - 0.5 * grid.square()
    log_density += spline(grid.expand(*shape, -1))[1].log()

    # Each derivative is set by the distance between the quantiles half a cell either side of its knot.
    edges = SPACING * (torch.arange(KNOTS + 1).to(theta) - KNOTS / 2)
    quantiles = spline(_quantiles(grid, log_density, torch.cat([edges.new_zeros(1), edges])))[0]
    present = spline(edges.expand(*shape, -1))[0]
    change = (quantiles[..., 1:].diff() / present.diff()).log().nan_to_num(0.0)
    return torch.cat([quantiles[..., :1], parameters[..., 1:] + change.clamp(-_MAX_LOG_CHANGE, _MAX_LOG_CHANGE)], -1)


def _integrator(nodes: Tensor, grid: Tensor) -> Tensor:
    """The matrix (nodes, grid) that interpolates values at the nodes linearly, and integrates them along the grid."""
    right = torch.searchsorted(nodes, grid).clamp(1, len(nodes) - 1)
    share = ((grid - nodes[right - 1]) / (nodes[right] - nodes[right - 1])).clamp(0, 1)
    identity = torch.diag(torch.ones_like(nodes))
    interpolator = torch.lerp(identity[:, right - 1], identity[:, right], share)
    return torch.nn.functional.pad(torch.cumulative_trapezoid(interpolator, grid), (1, 0))


def _quantiles(grid: Tensor, log_density: Tensor, levels: Tensor) -> Tensor:
    """The points below which lies the mass Φ(``levels``), for log densities (..., grid).

    Each point of the grid holds the mass of the cell around it. The CDF is interpolated on the normal scale.
    """
    step = grid[1] - grid[0]
    cdf = log_density.softmax(-1).cumsum(-1)[..., :-1].contiguous()
    levels = levels.expand(*cdf.shape[:-1], -1)
    right = torch.searchsorted(cdf, torch.special.ndtr(levels).contiguous()).clamp(1, cdf.shape[-1] - 1)

    tiny = torch.finfo(cdf.dtype).eps
    low, high = (torch.special.ndtri(cdf.gather(-1, at).clamp(tiny, 1 - tiny)) for at in (right - 1, right))
    share = ((levels - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
    return grid[right] + (share - 0.5) * step
