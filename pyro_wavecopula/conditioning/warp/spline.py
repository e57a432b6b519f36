"""A monotone map of each coordinate of η, whose shape is a smooth function of θ.

The map ξ = W(η; θ) is a quadratic spline. Its derivative is piecewise linear through exp(aⱼ) at fixed knots of η, and
constant beyond them, and W(0) = b. Each effect's (b, a₁, …) is a kernel regression on θ:

    (b, a) = Σₘ k(θ, θₘ) wₘ,    k(θ, θ') = 1 + exp(-|s(θ) - s(θ')|² / 2).

s is bounded, so that far from the posterior the map stays as it is at the posterior's edge.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

#: The knots of η. An odd number puts one at zero, and the outermost leave 0.13% of the mass beyond each.
KNOTS = 9
REACH = 3.0
SPACING = 2 * REACH / (KNOTS - 1)
#: Whitened θ saturates at this many SDs of the points that a warp is fitted at, a little beyond the farthest.
SATURATION = 3.0


class Spline:
    """The maps with ``parameters`` of shape (..., 1 + KNOTS): b, then the log derivatives.

    Arguments and results have the shape (..., points).
    """

    def __init__(self, parameters: Tensor) -> None:
        self.derivatives = parameters[..., 1:].exp()
        rises = SPACING * (self.derivatives.cumsum(-1) - 0.5 * self.derivatives)
        self.values = rises + (parameters[..., :1] - rises[..., KNOTS // 2, None])

    def __call__(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """W(η) and W'(η)."""
        inside = eta.clamp(-REACH, REACH)
        cell = ((inside.detach().nan_to_num() + REACH) / SPACING).long().clamp(max=KNOTS - 2)
        offset = inside - (cell.to(eta.dtype) * SPACING - REACH)
        left = self.derivatives.gather(-1, cell)
        derivative = torch.lerp(left, self.derivatives.gather(-1, cell + 1), offset / SPACING)
        value = self.values.gather(-1, cell) + 0.5 * (left + derivative) * offset
        return torch.addcmul(value, derivative, eta - inside), derivative

    def inverse(self, xi: Tensor) -> tuple[Tensor, Tensor]:
        """η = W⁻¹(ξ), and W'(η)."""
        inside = xi.clamp(self.values[..., :1], self.values[..., -1:])
        cell = (inside[..., None] > self.values[..., None, 1:-1]).sum(-1)
        rise = inside - self.values.gather(-1, cell)
        left = self.derivatives.gather(-1, cell)
        curvature = (self.derivatives.gather(-1, cell + 1) - left) / SPACING
        derivative = (left.square() + 2 * curvature * rise).sqrt()
        eta = cell.to(xi.dtype) * SPACING - REACH + 2 * rise / (left + derivative)
        return eta + (xi - inside) / derivative, derivative


@dataclass
class RadialBasis:
    """k(θ, θₘ), with s(θ) = squash((θ - ``centre``) ``whitener``) ``metric``."""

    centre: Tensor  # (θ,)
    whitener: Tensor  # (θ, θ)
    metric: Tensor  # (θ, θ). It stretches the directions that the conditionals depend on.
    points: Tensor  # The θₘ, of shape (points, θ).

    def __call__(self, theta: Tensor) -> Tensor:
        """Of shape (rows, points)."""
        differences = (self.squashed(theta) @ self.metric)[:, None] - self.squashed(self.points) @ self.metric
        return 1 + (-0.5 * differences.square().sum(-1)).exp()

    def squashed(self, theta: Tensor) -> Tensor:
        return SATURATION * ((theta - self.centre) @ self.whitener / SATURATION).tanh()


@dataclass
class Warp:
    kernel: RadialBasis
    weights: Tensor  # The wₘ, of shape (points, effects, 1 + KNOTS).

    def __call__(self, theta: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """ξ of shape (rows, effects), and the log-determinant of the map."""
        xi, derivative = Spline(self.parameters(theta))(eta[..., None])
        return xi[..., 0], derivative.log().sum((1, 2))

    def inverse(self, theta: Tensor, xi: Tensor) -> tuple[Tensor, Tensor]:
        """η, and the log-determinant of the forward map there."""
        eta, derivative = Spline(self.parameters(theta)).inverse(xi[..., None])
        return eta[..., 0], derivative.log().sum((1, 2))

    def parameters(self, theta: Tensor) -> Tensor:
        """Of shape (rows, effects, 1 + KNOTS)."""
        return (self.kernel(theta) @ self.weights.flatten(1)).unflatten(1, self.weights.shape[1:])
