"""The mass matrix, as a linear map from whitened coordinates to the sampler's.

It is estimated from positions and their gradients together (Seyboldt, Carlson and Carpenter's Fisher-divergence rule,
as in nutpie). For a Gaussian that is exact however little the chains have spread, so a poor start is soon mended.
"""

from typing import NamedTuple

import torch
from torch import Tensor

#: Every direction is examined up to this dimension, given this many points for each.
MAX_DENSE, POINTS_PER_DIMENSION = 300, 3
#: Otherwise only so many leading directions of the positions are, and as many of the gradients.
RANK = 16
#: A direction whose SD is within this factor of 1 is not worth its share of two matrix products a step.
CUTOFF = 1.3
#: Gradients are clipped at this many of their mean absolute deviations, so that one point in a neck does not rule.
CLIP = 8.0
#: Added to a covariance of unit scale, to keep it invertible.
RIDGE = 1e-10


class Metric(NamedTuple):
    """F = diag(``scale``) (I + U diag(``stretch`` - 1) Uᵀ), where F Fᵀ is the inverse mass matrix."""

    scale: Tensor  # (dim,)
    directions: Tensor  # U, orthonormal: (dim, rank)
    stretch: Tensor  # (rank,)

    @classmethod
    def identity(cls, like: Tensor) -> "Metric":
        """For vectors such as ``like``, of shape ``(dim,)``."""
        return cls(torch.ones_like(like), like.new_zeros(len(like), 0), like.new_zeros(0))

    def colour(self, whitened: Tensor) -> Tensor:
        """F x, for rows x."""
        return self._stretched(whitened, self.stretch) * self.scale

    def whiten(self, offset: Tensor) -> Tensor:
        """F⁻¹ x, for rows x."""
        return self._stretched(offset / self.scale, 1 / self.stretch)

    def whiten_gradient(self, gradient: Tensor) -> Tensor:
        """Fᵀ g, for rows g."""
        return self._stretched(gradient * self.scale, self.stretch)

    def _stretched(self, rows: Tensor, stretch: Tensor) -> Tensor:
        if not len(stretch):
            return rows
        return torch.addmm(rows, (rows @ self.directions) * (stretch - 1), self.directions.T)


def estimate_metric(positions: Tensor, gradients: Tensor) -> Metric:
    """The metric for which F Fᵀ Cov(g) F Fᵀ = Cov(x), from rows x and g of shape ``(count, dim)``."""
    count, dim = positions.shape
    positions, gradients = positions - positions.mean(0), gradients.nan_to_num(0, 0, 0)
    gradients -= gradients.median(0).values
    limit = CLIP * gradients.abs().mean(0)
    gradients.clamp_(-limit, limit)
    gradients -= gradients.mean(0)

    # A coordinate that has not moved, or in which the density is flat, keeps its unit.
    scale = (positions.norm(dim=0) / gradients.norm(dim=0)).sqrt().nan_to_num(1, 1, 1)
    scale = torch.where(scale > 0, scale, 1)
    positions /= scale
    gradients *= scale

    if dim <= MAX_DENSE and count >= POINTS_PER_DIMENSION * dim:
        basis = torch.diag(torch.ones_like(scale))
    elif count >= 4 * RANK * POINTS_PER_DIMENSION and dim >= 2 * RANK:
        # Half of the points choose the directions, and the others measure them, or noise would pass for structure.
        half = count // 2
        leading = [torch.svd_lowrank(rows[:half], RANK)[2] for rows in (positions, gradients)]
        basis = torch.linalg.qr(torch.cat(leading, 1))[0]
        positions, gradients = positions[half:] @ basis, gradients[half:] @ basis
    else:
        return Metric.identity(scale)._replace(scale=scale)

    variances, directions = torch.linalg.eigh(_solve_riccati(_covariance(gradients), _covariance(positions)))
    stretch = variances.clamp(min=RIDGE).sqrt()
    kept = (stretch > CUTOFF) | (stretch < 1 / CUTOFF)
    return Metric(scale, basis @ directions[:, kept], stretch[kept])


def _covariance(rows: Tensor) -> Tensor:
    covariance = rows.T @ rows / len(rows)
    covariance.diagonal().add_(RIDGE * (1 + covariance.diagonal().mean()))
    return covariance


def _solve_riccati(a: Tensor, b: Tensor) -> Tensor:
    """The positive S with S A S = B. With A = V Λ Vᵀ and R = V √Λ, it is R⁻ᵀ (Rᵀ B R)^½ R⁻¹."""
    values, vectors = torch.linalg.eigh(a)
    roots = values.clamp(min=RIDGE).sqrt()
    inner_values, inner_vectors = torch.linalg.eigh((vectors * roots).T @ b @ (vectors * roots))
    half = (vectors / roots) @ inner_vectors * inner_values.clamp(min=RIDGE**2) ** 0.25
    return half @ half.T
