"""A batch of precisions P = L Lᵀ, held in the form that is cheapest to draw from. Vectors are packed."""

from dataclasses import dataclass

from torch import Tensor

from .arrow import Arrow
from .cholesky import dense_draw
from .layout import Layout

#: This share of the diagonal is added where the prior gives none, lest rounding make P indefinite.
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


Precision = ArrowPrecision
