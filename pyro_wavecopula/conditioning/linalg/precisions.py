"""A batch of precisions P = L Lᵀ, held in the form that is cheapest to draw from. Vectors are packed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .arrow import Arrow
from .cholesky import cholesky, dense_draw, log_det, solve
from .layout import Layout

#: This share of the diagonal is added where the prior gives none, so that rounding cannot make P indefinite.
_JITTER = 1e-13


@dataclass
class ArrowPrecision:
    """P = diag(``prior``) + ``rest``, where ``rest`` may be one matrix for all the rows."""

    layout: Layout
    prior: Tensor | None
    rest: Arrow

    def draw(self, linear: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """P⁻¹ ``linear`` + L⁻ᵀ ``noise`` of shape (rows, packed), and log det L."""
        if self.prior is not None and self.rest.corner.dim() == 2 and not self.layout.blocks.numel():
            return dense_draw(self.prior, self.rest.corner, linear, noise)
        return self._sum().draw(linear, noise)

    def colour(self, noise: Tensor) -> Tensor:
        """L⁻ᵀ ``noise``, for several vectors to a row: (rows, vectors, packed)."""
        return self._sum().colour(noise)

    def whiten(self, x: Tensor) -> Tensor:
        """Lᵀ ``x``, of shape (rows, packed)."""
        return self._sum().whiten(x)

    def diagonal(self) -> Tensor:
        return self._sum().diagonal()

    def _sum(self) -> Arrow:
        prior = _JITTER * self.rest.diagonal().detach() if self.prior is None else self.prior
        padding = self.layout.order == self.layout.size
        return self.rest + Arrow.from_diagonal(self.layout, prior + padding)


class LowRankPrecision:
    """P = D + A RᵀR A, for diagonals D and A of shape (rows, effects) and one R with few rows.

    With B = R A D^-½ and I + B Bᵀ = C Cᵀ, it takes L⁻ᵀ = D^-½ (I - Bᵀ C⁻ᵀ (C + I)⁻¹ B). That is Andrews's square root
    (AIAA Journal, 1968). It is not triangular, and only C, which has the order of R's rows, is factorised.
    """

    def __init__(self, prior: Tensor, scale: Tensor, root: Tensor) -> None:
        self.root, self.prior_sd = root, prior.rsqrt()[:, None]
        self.scale = scale[:, None] * self.prior_sd
        identity = torch.diag(torch.ones_like(root[:, 0]))
        self.tril = cholesky((root * self.scale.square()) @ root.T + identity)
        self.raised = self.tril + identity

    def draw(self, linear: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        linear, noise = linear[:, None] * self.prior_sd, noise[:, None]
        half = solve(self.tril, self._down(linear)) + solve(self.raised, self._down(noise))
        draw = (linear + noise - self._up(solve(self.tril, half, transposed=True))) * self.prior_sd
        return draw[:, 0], log_det(self.tril) - self.prior_sd.log().sum((1, 2))

    def colour(self, noise: Tensor) -> Tensor:
        half = solve(self.raised, self._down(noise))
        return (noise - self._up(solve(self.tril, half, transposed=True))) * self.prior_sd

    def whiten(self, x: Tensor) -> Tensor:
        x = x[:, None] / self.prior_sd
        return (x + self._up(solve(self.raised, self._down(x), transposed=True)))[:, 0]

    def diagonal(self) -> Tensor:
        return ((1 + self.scale.square() * self.root.square().sum(0)) / self.prior_sd.square())[:, 0]

    def _down(self, vectors: Tensor) -> Tensor:
        """B x, from (rows, vectors, effects) to (rows, rank, vectors)."""
        return ((vectors * self.scale) @ self.root.T).mT

    def _up(self, columns: Tensor) -> Tensor:
        """Bᵀ x, the other way."""
        return (columns.mT @ self.root) * self.scale


Precision = ArrowPrecision | LowRankPrecision
