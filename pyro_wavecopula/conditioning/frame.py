"""The change of variables from (θ, η) to the model's latents.

The effects v get the Gaussian conditional that a quadratic expansion of the model implies, after a warp of η:

    P(θ) = Q(θ) + c(θ) A(θ)ᵀ H A(θ) = L Lᵀ        v = v₀ + P⁻¹ h(θ) + L⁻ᵀ W(η; θ)

Q is the precision of their prior. H is the likelihood's curvature in the predictor u, and A = ∂u/∂v, which is the
identity in a centred program. c follows a noise scale. W acts on each coordinate alone: see ``warp``. Whatever the
expansion's error, this is a bijection with log-determinant Σ log W'ᵢ - Σ log Lᵢᵢ, so the ELBO stays a true bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..cost import Cost, by_torch, of_conditioning
from ..tapes.batched import Batched
from ..tapes.pullback import Differentiable
from ..tapes.tape import Tape
from .linalg.arrow import Arrow, Root
from .linalg.cholesky import TINY
from .linalg.gram import gram_by_blocks, gram_by_entries, targets_of
from .linalg.layout import Layout
from .linalg.low_rank import LowRankCurvature
from .linalg.precisions import ArrowPrecision, LowRankPrecision, Precision
from .warp.spline import Warp

#: The bound on |log c|, which keeps P finite for any θ.
_MAX_LOG_C = 30
#: A frame with more numbers than this for each draw is mostly linear algebra, which the C interpreter does no faster.
_MAX_KERNEL_ELEMENTS = 150_000


@dataclass
class Scaled:
    """The likelihood of a non-centred program, as residuals ``root (u - centre) - gradient`` in the predictor u."""

    layout: Layout
    root: Root
    centre: Tensor


class Conditional(NamedTuple):
    """The Gaussian of (v - v₀) / ``unit`` at rows of θ. Vectors are packed by the frame's layout."""

    log_c: Tensor  # (rows,)
    precision: Precision  # P / c
    linear: Tensor  # h / c, of shape (rows, packed)


@dataclass
class Frame:
    """Maps rows (θ, η) to rows of the model's flat vector. Tensors are float64."""

    names: list[str]  # The conditioned sites.
    order: Tensor  # Takes (θ, v) to the model's order.
    centre: Tensor  # v₀
    unit: Tensor  # About one conditional SD of each effect. P and h measure v in it.
    layout: Layout
    #: Maps θ to the prior's residuals and then any predictor, each evaluated at v₀ plus every probe vector, and last at
    #: v₀. Both are treated as affine in v, so the differences are the products of their Jacobians with the probes.
    probe: Tape
    dtype: torch.dtype  # The model's.
    diagonal: bool  # Whether the prior's precision is diagonal, so that one probe is enough.
    groups: Tensor  # The residuals that depend on each block of the layout. Empty if ``entries`` is given.
    curvature: Arrow | Scaled | LowRankCurvature  # H
    gradient: Tensor  # The likelihood's gradient at v₀, or its residuals' offset.
    theta: Tensor  # θ₀
    log_c_gradient: Tensor  # log c(θ) is this times θ - θ₀.
    linked: Tensor  # The positions in θ on which ``gradient`` depends.
    gradient_jacobian: Tensor  # The derivative of ``gradient`` in those, of shape (linked, packed).
    warp: Warp | None = None
    #: If the probes are not the layout's, the coordinate that each moves in each residual: (probes, residuals).
    entries: Tensor | None = None

    def __post_init__(self) -> None:
        if self.entries is not None:
            self._targets = targets_of(self.layout, self.entries)

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The model's latents (rows, dim), and the log-determinant of the map (rows,)."""
        theta, eta = self._split(y)
        xi, warp_log_det = self.warp(theta, eta) if self.warp else (eta, 0.0)

        log_c, precision, linear = self.conditional(theta)
        noise = self.layout.pack(xi * (-0.5 * log_c).exp()[:, None])
        offset, factor_log_det = precision.draw(linear, noise)
        return self._join(theta, offset), self._log_det(log_c, factor_log_det) + warp_log_det

    def quickly(self, y: Tensor) -> Sequence[Tensor]:
        """The same map, recorded for speed once it has been called a few times, which may change its rounding."""
        return self._by_kernels(y) if self.elements <= _MAX_KERNEL_ELEMENTS else self(y)

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """(θ, η), and the log-determinant of the forward map there."""
        theta, effects = self._split(z.index_select(1, self.order.argsort()))
        log_c, precision, linear = self.conditional(theta)
        mean, factor_log_det = precision.draw(linear, torch.zeros_like(linear))
        noise = precision.whiten(self.layout.pack((effects - self.centre) / self.unit) - mean)

        xi = self.layout.unpack(noise) * (0.5 * log_c).exp()[:, None]
        eta, warp_log_det = self.warp.inverse(theta, xi) if self.warp else (xi, 0.0)
        return torch.cat([theta, eta], 1), self._log_det(log_c, factor_log_det) + warp_log_det

    def at_mean(self, theta: Tensor) -> Tensor:
        """The model's flat vector for one θ, with the effects at the mean of their Gaussian."""
        return self.unwarped(theta[None], theta.new_zeros(1, 1, len(self.unit)))[0, 0]

    def unwarped(self, theta: Tensor, xi: Tensor) -> Tensor:
        """The model's latents (rows, draws, dim) for ξ = W(η) of shape (rows, draws, effects).

        The draws of a row share its θ, and so one factorisation.
        """
        log_c, precision, linear = self.conditional(theta)
        mean = precision.draw(linear, torch.zeros_like(linear))[0]
        offset = mean[:, None] + precision.colour(self.layout.pack(xi * (-0.5 * log_c).exp()[:, None, None]))
        return self._join(theta[:, None].expand(*xi.shape[:2], -1), offset)

    def conditional(self, theta: Tensor) -> Conditional:
        """The Gaussian approximation to the effects' conditional posterior, at each row of ``theta``."""
        change = theta - self.theta
        log_c = (change @ self.log_c_gradient).clamp(-_MAX_LOG_C, _MAX_LOG_C)
        gradient = torch.addmm(self.gradient, change.index_select(1, self.linked), self.gradient_jacobian)
        prior, *predictor = (table.double() for table in self._probe(theta.to(self.dtype)))
        prior = _differences(prior, 0) * (-0.5 * log_c).exp()[:, None, None]

        if isinstance(self.curvature, LowRankCurvature):
            return Conditional(log_c, *_low_rank_terms(self.curvature, gradient, prior, *predictor))

        diagonal: Tensor | None = None
        matrices, linear_terms, tables = [], [], []
        if self.diagonal:
            jacobian, residual = self.layout.pack(prior).unbind(1)
            diagonal = jacobian.square()
            linear_terms.append(-jacobian * residual)
        else:
            tables.append(prior)

        if isinstance(self.curvature, Arrow):
            matrices.append(self.curvature)
            linear_terms.append(gradient)
        else:
            scaled = self.curvature
            table = scaled.root.apply(scaled.layout.pack(_differences(predictor[0], scaled.centre)))
            table[:, -1] -= gradient
            tables.append(table)

        if tables:
            matrix, linear = self._gram(torch.cat(tables, 2) if len(tables) > 1 else tables[0])
            matrices.append(matrix)
            linear_terms.append(linear)
        precision = ArrowPrecision(self.layout, diagonal, sum(matrices[1:], matrices[0]))
        return Conditional(log_c, precision, sum(linear_terms[1:], linear_terms[0]))

    @property
    def residuals(self) -> int:
        """How many residuals are differenced for each row."""
        of_prior = 0 if self.diagonal else len(self.unit)
        of_likelihood = len(self.gradient) if isinstance(self.curvature, Scaled) else 0
        return of_prior + of_likelihood

    @property
    def rank(self) -> int:
        """The rank of the likelihood's curvature if it is stored in low-rank form, and otherwise zero."""
        return len(self.curvature.root) if isinstance(self.curvature, LowRankCurvature) else 0

    @property
    def probes(self) -> int:
        return self.layout.colours if self.entries is None else len(self.entries)

    @cached_property
    def elements(self) -> int:
        """About how many numbers are in memory for each draw: a few copies of P, the residuals and the warp."""
        tables = 3 * len(self.layout.order) * (self.layout.colours + 1) + 6 * self.residuals * (self.probes + 1)
        tables += 2 * self.rank * len(self.unit)
        splines = 8 * self.warp.weights[0].numel() if self.warp else 0
        return self.probe.elements + tables + splines

    @cached_property
    def cost(self) -> Cost:
        """What the map adds to the cost of a gradient."""
        layout = self.layout
        flops = layout.work + 2 * self.residuals * self.probes**2 + 4 * self.rank**2 * layout.size
        # A table of residuals is passed over three times: to be differenced, whitened and grouped.
        entries = len(layout.order) * layout.colours + 3 * self.residuals * self.probes + self.rank * layout.size
        if self.entries is not None:
            entries += self.residuals * self.probes * (self.probes + 1)
        if self.warp:
            flops += 2 * self.warp.weights.numel()
            entries += self.warp.weights[0].numel()
        factorisations = len(layout.blocks) if layout.blocks.shape[1] > TINY else 0
        own = of_conditioning(2 if self.warp else 1, flops, entries, factorisations)
        return own.plus(Cost(0.0, by_torch(self.probe).point))

    def _gram(self, table: Tensor) -> tuple[Arrow, Tensor]:
        if self.entries is None:
            return gram_by_blocks(self.layout, self.groups, table)
        return gram_by_entries(self.layout, self._targets, table)

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return rows[:, : len(self.theta)], rows[:, len(self.theta) :]

    def _join(self, theta: Tensor, offset: Tensor) -> Tensor:
        effects = torch.addcmul(self.centre, self.unit, self.layout.unpack(offset))
        return torch.cat([theta, effects], -1).index_select(-1, self.order)

    def _log_det(self, log_c: Tensor, factor_log_det: Tensor) -> Tensor:
        return self.unit.log().sum() - factor_log_det - 0.5 * len(self.unit) * log_c

    @cached_property
    def _by_kernels(self) -> Differentiable:
        return Differentiable(self, self.dtype)

    @cached_property
    def _probe(self) -> Batched:
        return Batched(self.probe)


def _low_rank_terms(
    low_rank: LowRankCurvature, gradient: Tensor, prior: Tensor, predictor: Tensor | None = None
) -> tuple[Precision, Tensor]:
    """P / c and h / c, where both Q and A are diagonal."""
    jacobian, residual = prior.unbind(1)
    scale = torch.ones_like(jacobian)
    if predictor is not None:
        scale, change = _differences(predictor[..., low_rank.source], low_rank.centre).unbind(1)
        gradient = scale * (gradient - change @ low_rank.root.T @ low_rank.root)
    return LowRankPrecision(jacobian.square(), scale, low_rank.root), gradient - jacobian * residual


def _differences(table: Tensor, centre: Tensor | int) -> Tensor:
    """From values at each probe and last at v₀: the Jacobian's products with the probes, then the value's change."""
    moved, last = table.split([table.shape[1] - 1, 1], 1)
    return torch.cat([moved - last, last - centre], 1)
