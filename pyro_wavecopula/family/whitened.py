"""The family as a function of one flat vector of weights, measured in the units of a Gaussian start.

Zero weights give the start itself, and a step of 0.01 in any weight moves the distribution by about 0.01 of its own
SDs, so that one learning rate suits every model.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .base import get_base
from .basis import coefficient_count, coefficient_positions
from .bent import BEND_WEIGHTS, Bend, BentCopula
from .copulas import GaussianCopula
from .factors import Bordered, Chained, Diagonal, Factor, LowRank, Simple, Triangular
from .joint import WaveletCopula
from .marginal import WaveletMarginal

#: Trailing coordinates load on the leading ones only if those are at most this many.
MAX_LOADINGS = 64
BEND_PACE = 4.0
#: From this many coordinates, the dense factor is cheaper as two triangles than as their product.
CHAINED = 128
#: The width over which log coefficients are smoothed, as a share of half the grid.
SMOOTHING = 0.125


class Sizes(NamedTuple):
    """How many weights go to each part of the family, in the order in which they are stored."""

    location: int
    scale: int
    shapes: int
    copula: int
    loadings: int
    bend: int


@dataclass
class Whitened:
    """The constants that give weights their meaning. All tensors are float64."""

    loc: Tensor  # The start's mean.
    start: Simple  # A factor of its covariance. Coordinates beyond it are standard normal, and independent given it.
    bending: int  # How many leading coordinates the others bend with: those of θ under conditioning, or none.
    pace: Tensor  # How fast each marginal's shape moves.
    reach: float  # The location's unit, in SDs of the start.
    warm: bool  # Whether the start is already near the posterior.
    copula: str
    directions: Tensor  # For the low-rank copula, the orthonormal directions that it begins with.
    base: str
    wavelet: str
    knots: int

    @cached_property
    def sizes(self) -> Sizes:
        dim, head = len(self.loc), self._head
        copula = {"independent": 0, "gaussian": head * head, "lowrank": 2 * self.directions.numel()}[self.copula]
        loadings = (dim - head) * head if head <= MAX_LOADINGS else 0
        bend = BEND_WEIGHTS * self.bending * (dim - self.bending)
        return Sizes(dim, dim, dim * coefficient_count(self.wavelet, self.knots), copula, loadings, bend)

    def __call__(self, weights: Tensor) -> WaveletCopula:
        parts = list(weights.split(self.sizes))
        mixing = parts.pop(3)
        shift, log_scale, shapes, loadings, bend = (part.double() for part in parts)
        # sinh has unit slope at a good start, and leaves a bad one in logarithmic time.
        shift, scale, head = (shift.sinh() if self.warm else shift) * self.reach, log_scale.exp(), self._head
        factor: Factor
        if self.sizes.location == head:
            factor, shift = self._factor(scale, mixing), self.start.apply(shift)
        else:
            loadings = loadings.view(self.sizes.location - head, -1 if self.sizes.loadings else 0) * _damping(head)
            factor = Bordered(self._factor(scale[:head], mixing), loadings, scale[head:])
            shift = torch.cat([self.start.apply(shift[:head]), shift[head:]])

        copula = GaussianCopula(factor, validate_args=False)
        smoother, offset = self._shape_basis
        log_coefficients = torch.addmm(offset, shapes.view(self.sizes.location, -1) * self.pace[:, None], smoother)
        marginals = WaveletMarginal(
            self.loc + shift,
            copula.norms,
            log_coefficients.clamp(-20, 20).exp(),
            base=self.base,
            wavelet=self.wavelet,
            knots=self.knots,
            validate_args=False,
        )
        if self.bending:
            bend = bend.view(BEND_WEIGHTS * self.bending, -1) * (
                BEND_PACE * _damping(self.bending * self.sizes.location)
            )
            theta = slice(self.bending)
            return BentCopula(marginals, copula, Bend(self.loc[theta], self._start_sd[theta], bend))
        return WaveletCopula(marginals, copula, validate_args=False)

    def shape_weights(self, weights: Tensor) -> Tensor:
        """A view ``(dim, coefficients)`` of the shapes' part of a vector that begins with the weights."""
        first = self.sizes.location + self.sizes.scale
        return weights[first : first + self.sizes.shapes].view(len(self.loc), -1)

    def prepare(self) -> None:
        """Compute the cached constants now, so that a JIT trace or ``inference_mode`` does not capture them."""
        self(self.loc.new_zeros(sum(self.sizes)))

    def _factor(self, scale: Tensor, mixing: Tensor) -> Factor:
        start = self.start
        if self.copula == "independent":
            return Diagonal(self._conditional_sd * scale)
        if self.copula == "gaussian":
            dtype = mixing.dtype if mixing.dtype in self._triangle else torch.float64
            mask, identity = self._triangle[dtype]
            own = scale.to(dtype)[:, None] * torch.addcmul(identity, mixing.to(dtype).view_as(mask), mask)
            if not isinstance(start, Triangular):
                return Triangular(self._start_sd[:, None] * own)
            if self._chained:
                return Chained(start, Triangular(own), self._start_sd, self._unit_rows[dtype])
            return Triangular(start.tril @ own)
        assert isinstance(start, LowRank)
        left, right = mixing.double().view(2, *self.directions.shape) / math.sqrt(self._head)
        right = right + self.directions
        left = left + start.left @ (start.right.T @ left)
        return LowRank(start.scale * scale, torch.cat([start.left, left], 1), torch.cat([start.right, right], 1))

    @cached_property
    def _head(self) -> int:
        return len(self._conditional_sd)

    @cached_property
    def _conditional_sd(self) -> Tensor:
        return self.start.conditional_sd()

    @cached_property
    def _start_sd(self) -> Tensor:
        return self.start.marginal_sd()

    @cached_property
    def _chained(self) -> bool:
        return isinstance(self.start, Triangular) and self._head >= CHAINED

    @cached_property
    def _triangle(self) -> dict[torch.dtype, tuple[Tensor, Tensor]]:
        identity = torch.diag(self.loc.new_ones(self._head))
        mask = torch.ones_like(identity).tril(-1) * _damping(self._head)
        dtypes = [torch.float64, torch.float32] if self._chained else [torch.float64]
        return {dtype: (mask.to(dtype), identity.to(dtype)) for dtype in dtypes}

    @cached_property
    def _unit_rows(self) -> dict[torch.dtype, Tensor]:
        assert isinstance(self.start, Triangular)
        rows = self.start.tril / self._start_sd[:, None]
        return {dtype: rows.to(dtype) for dtype in self._triangle}

    @cached_property
    def _shape_basis(self) -> tuple[Tensor, Tensor]:
        """A smoother of the log coefficients, and the log coefficients of a Gaussian."""
        base, position = get_base(self.base), coefficient_positions(self.wavelet, self.knots).to(self.loc.device)
        kernel = torch.exp(-0.5 * ((position[:, None] - position) / SMOOTHING).square())
        gaussian = -0.25 * (base.reach * position).square() if base.bounded else torch.zeros_like(position)
        return kernel / kernel.sum(0), gaussian


def _damping(dim: int) -> float:
    """Slows the off-diagonal weights, whose summed noise would otherwise inflate every SD."""
    return 1 / math.sqrt(max(1, dim / 16))
