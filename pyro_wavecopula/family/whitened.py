"""The family as a function of one flat vector of weights, measured in the units of a Gaussian start.

Zero weights give the start itself, and a step of 0.01 in any weight moves the distribution by about 0.01 of its own
SDs, so that one learning rate suits every model.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .base import get_base
from .basis import coefficient_count, coefficient_positions
from .copulas import Copula, GaussianCopula
from .factors import Bordered, Simple
from .flow import BEND_WEIGHTS, CURVE_WEIGHTS, Autoregression, Coupling, FlowCopula
from .joint import WaveletCopula
from .kinds import KINDS, CopulaKind, GaussianKind, damping
from .marginal import WaveletMarginal

#: Trailing coordinates load on the leading ones only if those are at most this many.
MAX_LOADINGS = 64
#: Multipliers of the weights of the nonlinear terms in ``flow.py``. The start leaves them at zero, so they move faster.
BEND_PACE = 4.0
CURVE_PACE = 3.0
#: A coefficient's log is held within this, so that its square cannot overflow.
_MAX_LOG_COEFFICIENT = 20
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
    curve: int


@dataclass
class Whitened:
    """The constants that give weights their meaning. All tensors are float64."""

    loc: Tensor  # The start's mean.
    start: Simple  # A factor of its covariance. Coordinates beyond it are standard normal, and independent given it.
    bending: int  # How many leading coordinates the others depend on nonlinearly: all of θ's, or none.
    pace: Tensor  # For each marginal, the multiplier of its shape's weights.
    reach: float  # The location's unit, in SDs of the start.
    warm: bool  # Whether the start is already near the posterior.
    copula: str  # A name in ``KINDS``.
    directions: Tensor  # For the low-rank copula, the orthonormal directions that it begins with.
    base: str
    wavelet: str
    knots: int
    curved: bool = False  # Whether each leading coordinate also depends nonlinearly on the earlier ones.
    start_shapes: Tensor | None = None  # The log coefficients that the leading marginals begin with, if not Gaussian.

    @cached_property
    def sizes(self) -> Sizes:
        dim, head = len(self.loc), self._kind.dim
        loadings = (dim - head) * head if head <= MAX_LOADINGS else 0
        bend = BEND_WEIGHTS * self.bending * (dim - self.bending)
        curve = CURVE_WEIGHTS * self.bending**2 if self.curved else 0
        shapes = dim * coefficient_count(self.wavelet, self.knots)
        return Sizes(dim, dim, shapes, self._kind.size, loadings, bend, curve)

    def __call__(self, weights: Tensor) -> WaveletCopula:
        """The distribution, from weights of shape ``(sum(sizes),)``."""
        shift, log_scale, shapes, mixing, loadings, bend, curve = weights.split(self.sizes)
        copula, scale = self._copula(log_scale.double().exp(), mixing, loadings.double())
        marginals = WaveletMarginal(
            self.loc + self._shift(shift.double()),
            scale,
            self._coefficients(shapes.double()),
            base=self.base,
            wavelet=self.wavelet,
            knots=self.knots,
            validate_args=False,
        )
        if not self.bending:
            return WaveletCopula(marginals, copula, validate_args=False)

        pace = BEND_PACE * damping(self.bending * self.sizes.location)
        bend = bend.double().view(BEND_WEIGHTS * self.bending, -1) * pace
        centre, unit = self.loc[: self.bending], self._kind.start_sd[: self.bending]
        curving = (
            Autoregression(centre, unit, curve.double().view_as(self._earlier) * self._earlier) if self.curved else None
        )
        return FlowCopula(marginals, copula, Coupling(centre, unit, bend), curving)

    def shape_weights(self, weights: Tensor) -> Tensor:
        """A view ``(dim, coefficients)`` of the shapes' part of a vector that begins with the weights."""
        first = self.sizes.location + self.sizes.scale
        return weights[first : first + self.sizes.shapes].view(len(self.loc), -1)

    def prepare(self) -> None:
        """Compute the cached constants now, so that a JIT trace or ``inference_mode`` does not capture them."""
        self(self.loc.new_zeros(sum(self.sizes)))

    def _shift(self, weights: Tensor) -> Tensor:
        """S sinh(a). The sinh has unit slope at a good start, and leaves a bad one in logarithmic time."""
        shift, head = (weights.sinh() if self.warm else weights) * self.reach, self._kind.dim
        if head == self.sizes.location:
            return self.start.apply(shift)
        return torch.cat([self.start.apply(shift[:head]), shift[head:]])

    def _copula(self, scale: Tensor, mixing: Tensor, loadings: Tensor) -> tuple[Copula, Tensor]:
        """The copula, and the marginals' scales. Coordinates beyond the start only load on those within it."""
        kind, head = self._kind, self._kind.dim
        if head == self.sizes.location:
            return kind.build(scale, mixing)
        assert isinstance(kind, GaussianKind)
        loadings = loadings.view(self.sizes.location - head, -1 if self.sizes.loadings else 0) * damping(head)
        factor = Bordered(kind.factor(scale[:head], mixing), loadings, scale[head:])
        copula = GaussianCopula(factor, validate_args=False)
        return copula, copula.norms

    def _coefficients(self, weights: Tensor) -> Tensor:
        """The c of the paper's equation (20), of shape ``(dim, coefficients)``. The weights are their smoothed logs."""
        smoother, start = self._shape_basis
        logs = torch.addmm(start, weights.view(self.sizes.location, -1) * self.pace[:, None], smoother)
        return logs.clamp(-_MAX_LOG_COEFFICIENT, _MAX_LOG_COEFFICIENT).exp()

    @cached_property
    def _kind(self) -> CopulaKind:
        return KINDS[self.copula](self.start, self.directions)

    @cached_property
    def _earlier(self) -> Tensor:
        """The multiplier of each of the curve's weights: zero, unless it ties a coordinate of θ to an earlier one."""
        earlier = self.loc.new_ones(self.bending, self.bending).triu(1)
        return CURVE_PACE * damping(CURVE_WEIGHTS * self.bending * (self.bending - 1) // 2) * earlier.repeat(2, 2)

    @cached_property
    def _shape_basis(self) -> tuple[Tensor, Tensor]:
        """A smoother of the log coefficients, and their values at zero weights."""
        base, position = get_base(self.base), coefficient_positions(self.wavelet, self.knots).to(self.loc.device)
        kernel = torch.exp(-0.5 * ((position[:, None] - position) / SMOOTHING).square())
        gaussian = -0.25 * (base.reach * position).square() if base.bounded else torch.zeros_like(position)
        if self.start_shapes is None:
            return kernel / kernel.sum(0), gaussian
        others = len(self.loc) - len(self.start_shapes)
        return kernel / kernel.sum(0), gaussian + torch.nn.functional.pad(self.start_shapes, (0, 0, 0, others))
