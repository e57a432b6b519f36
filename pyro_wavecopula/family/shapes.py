"""Standardised wavelet densities, and the monotone maps between them and the standard normal.

With base density b and CDF B, a density is f(w) = b(w) r(B(w)), where r is piecewise linear through the squared
IDWT of the coefficients (the paper's equation 20), over its exact integral (21). Its CDF is piecewise quadratic in
B(w), and is inverted in closed form. Every probability is measured from the nearer tail, in float64, so that both
tails keep their precision.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .base import FAR, LOG_ROOT_TWO_PI, get_base, normal_tail
from .basis import idwt_matrix

#: r is at least this share of its mean: wavelets have negative taps, and a zero of r would stop gradients.
FLOOR = 1e-12


class Grid(NamedTuple):
    """Constants of one wavelet, base and number of knots.

    A row of the table ``signal² @ tabulate`` holds r at the m knots, then 2m - 1 rising *keys*: minus the mass below
    each knot, a zero, and the mass above each knot. Cell k lies between keys k - 1 and k.
    """

    idwt: Tensor
    tabulate: Tensor
    knots: Tensor
    columns: Tensor  # By cell, the table's columns of r at the outer edge, r at the inner edge, and the outer key.
    geometry: Tensor  # By cell, the base's tail mass at the outer edge, and the cell's width.


@functools.cache
def make_grid(wavelet: str, base: str, count: int, device: torch.device) -> Grid:
    with torch.inference_mode(False):
        idwt, knots = idwt_matrix(wavelet, count), get_base(base).knots(count)
        m = len(knots)
        width = torch.where(knots[:-1] < 0.5, knots.diff(), knots.diff().flip(0))
        r = torch.eye(count, dtype=torch.float64) + FLOOR / count
        r = r[:, (torch.arange(m) - (m - count) // 2).clamp(0, count - 1)]
        mass = (r[:, 1:] + r[:, :-1]) / 2 * width
        keys = [-mass.cumsum(1).flip(1), mass.new_zeros(count, 1), mass.flip(1).cumsum(1)]

        cell = torch.arange(2 * m - 1).clamp(min=1)
        right = cell >= m
        depth = torch.where(right, cell - m, m - 1 - cell)
        outer = torch.where(right, m - 1 - depth, depth)
        columns = torch.stack([outer, outer + 1 - 2 * right.long(), m + cell - right.long()], -1)
        geometry = torch.stack([knots[depth], width[depth]], -1)
        return Grid(*(part.to(device) for part in (idwt, torch.cat([r, *keys], 1), knots, columns, geometry)))


class Points(NamedTuple):
    """Matching points of the standard normal (``x``) and of the densities (``w``), shaped (density, point)."""

    x: Tensor
    w: Tensor
    log_density: Tensor
    side: Tensor  # -1 where measured from the left tail, 1 from the right.
    r: Tensor  # Unnormalised, as is its slope away from that tail.
    slope: Tensor

    def stretch(self) -> Tensor:
        """dx / dw."""
        return (self.log_density + 0.5 * self.x.square() + LOG_ROOT_TWO_PI).exp()

    def score(self) -> Tensor:
        """d log f / dw, on the normal base."""
        return -self.side * self.slope / self.r * (-0.5 * self.w.square() - LOG_ROOT_TWO_PI).exp() - self.w


class Shapes:
    """One standardised density for each row of ``coefficients``."""

    def __init__(self, coefficients: Tensor, wavelet: str, base: str, knots: int) -> None:
        self.base = get_base(base)
        self.grid = make_grid(wavelet, base, knots, coefficients.device)
        self.signal = coefficients.double() @ self.grid.idwt

    @functools.cached_property
    def table(self) -> Tensor:
        """As ``Grid`` describes. Whatever the mode of its first use, later ones may need its gradient."""
        with torch.inference_mode(self.signal.is_inference()), torch.set_grad_enabled(self.signal.requires_grad):
            return self.signal.square() @ self.grid.tabulate

    @property
    def total(self) -> Tensor:
        return self.table[:, -1:]

    def from_normal(self, x: Tensor) -> Points:
        """The points with the same CDF as ``x``, of shape ``(density, point)``, has under the standard normal.

        In a cell, r = r₀ + s t at a distance t from its outer edge. So a mass m is reached where r = √(r₀² + 2 s m),
        which is at t = 2 m / (r₀ + r).
        """
        side, distance, excess = _fold(x)
        mass = normal_tail(distance) * self.total
        keys = self.table.detach()[:, len(self.grid.knots) :].contiguous()
        cell = torch.searchsorted(keys, (side * mass.detach()).contiguous()).clamp(max=keys.shape[1] - 1)
        outer, inner, key, edge, width = self._look_up(cell)
        slope, rest = (inner - outer) / width, mass - side * key
        r = torch.addcmul(outer.square(), slope, rest, value=2).clamp(min=(outer.detach() * FLOOR).square()).sqrt()
        distance = self.base.distance(torch.addcdiv(edge, rest, outer + r, value=2))
        w = side * (distance if self.base.bounded else distance + excess)
        return Points(x, w, self.base.log_prob(w) + (r / self.total).log(), side, r, slope)

    def to_normal(self, w: Tensor) -> Points:
        """The inverse of :meth:`from_normal`."""
        side, distance, excess = _fold(w)
        tail, m = self.base.tail(distance), len(self.grid.knots)
        depth = (torch.bucketize(tail.detach().contiguous(), self.grid.knots) - 1).clamp(0, m - 2)
        outer, inner, key, edge, width = self._look_up(torch.where(side > 0, m + depth, m - 1 - depth))
        slope, step = (inner - outer) / width, tail - edge
        r = outer + slope * step
        mass = (side * key + (outer + r) / 2 * step) / self.total
        x = side * (excess - torch.special.ndtri(mass.clamp(1e-300, 1 - 2e-16)))
        return Points(x, w, self.base.log_prob(w) + (r / self.total).log(), side, r, slope)

    def entropy(self) -> Tensor:
        """The paper's quadrature of -∫ f log f: a weighted sum over the knots."""
        count = self.grid.idwt.shape[1]
        w = torch.linspace(-self.base.reach, self.base.reach, count, dtype=torch.float64, device=self.table.device)
        log_f = self.to_normal(w.expand(len(self.table), -1)).log_density
        return -torch.trapezoid(log_f.exp() * log_f, w)

    def _look_up(self, cell: Tensor) -> tuple[Tensor, ...]:
        values = self.table.gather(1, self.grid.columns[cell].flatten(1)).unflatten(1, (-1, 3))
        return *values.unbind(-1), *self.grid.geometry[cell].unbind(-1)


def _fold(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The side of zero, the distance from it up to ``FAR``, and the distance beyond."""
    side = (x.detach().sign() - 0.5).sign()
    distance = side * x
    near = distance.clamp(max=FAR)
    return side, near, distance - near
