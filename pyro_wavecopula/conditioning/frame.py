"""The change of variables from (θ, η) to the model's latents.

The effects v get the Gaussian conditional that a quadratic expansion of the likelihood implies:

    P(θ) = Q(θ) + c(θ) A(θ)ᵀ H A(θ) = L Lᵀ        v = v₀ + P⁻¹ h(θ) + L⁻ᵀ η

Q is the precision of their prior. H is the likelihood's curvature in the predictor u, and A = ∂u/∂v, which is the
identity in a centred program. c follows a noise scale. Whatever the expansion's error, this is a bijection with
log-determinant -Σ log Lᵢᵢ, so the ELBO stays a true bound.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..tapes.batched import Batched
from ..tapes.tape import Tape
from .arrow import Arrow, Root, gauss_newton
from .cholesky import dense_draw
from .layout import Layout


@dataclass
class Scaled:
    """The likelihood of a non-centred program, as residuals ``root (u - centre) - pull`` in the predictor u."""

    layout: Layout
    root: Root
    centre: Tensor


@dataclass
class Frame:
    """Maps rows (θ, η) to rows of the model's flat vector. Tensors are float64, and v is measured in ``steps``."""

    names: list[str]  # The conditioned sites.
    order: Tensor  # Takes (θ, v) to the model's order.
    centre: Tensor  # v₀
    steps: Tensor  # About one conditional SD of each effect.
    layout: Layout
    #: From θ to the prior's residuals, then any predictor: each at v₀ plus every probe, and last at v₀. Both are affine
    #: in v, or are treated so, and their differences are Jacobian products. A diagonal prior needs only one probe.
    probe: Tape
    dtype: torch.dtype  # The model's.
    diagonal: bool
    groups: Tensor  # The residuals that touch each block.
    curvature: Arrow | Scaled
    pull: Tensor  # The likelihood's gradient, or its residuals' offset.
    theta: Tensor  # θ₀
    slope: Tensor  # Of log c.
    linked: Tensor  # The positions in θ that move ``pull``,
    drift: Tensor  # and by how much.

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The model's latents, and the log-determinant of the map."""
        theta, noise = y[:, : len(self.theta)], y[:, len(self.theta) :]
        log_c, diagonal, rest, linear = self._terms(theta)
        noise = self.layout.pack(noise * (-0.5 * log_c).exp()[:, None])
        if rest is self.curvature and diagonal is not None and not self.layout.blocks.numel():
            moved, log_det = dense_draw(diagonal, rest.corner, linear, noise)  # type: ignore[union-attr]
        else:
            moved, log_det = self._sum(diagonal, rest).draw(linear, noise)
        effects = torch.addcmul(self.centre, self.steps, self.layout.unpack(moved))
        return torch.cat([theta, effects], 1).index_select(1, self.order), self._log_det(log_c, log_det)

    def at_mode(self, theta: Tensor) -> Tensor:
        """The model's flat vector for one θ, at η = 0."""
        return self(torch.nn.functional.pad(theta, (0, len(self.steps)))[None])[0][0]

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """(θ, η), and the log-determinant of the forward map there."""
        theta, effects = z.index_select(1, self.order.argsort()).tensor_split([len(self.theta)], 1)
        log_c, precision, linear = self.system(theta)
        mean, log_det = precision.draw(linear, torch.zeros_like(linear))
        noise = self.layout.unpack(precision.whiten(self.layout.pack((effects - self.centre) / self.steps) - mean))
        return torch.cat([theta, noise * (0.5 * log_c).exp()[:, None]], 1), self._log_det(log_c, log_det)

    def system(self, theta: Tensor) -> tuple[Tensor, Arrow, Tensor]:
        """log c, P / c and h / c."""
        log_c, diagonal, rest, linear = self._terms(theta)
        return log_c, self._sum(diagonal, rest), linear

    @property
    def residuals(self) -> int:
        """How many residuals are differenced for each row."""
        return len(self.steps) * (not self.diagonal) + len(self.pull) * isinstance(self.curvature, Scaled)

    @property
    def elements(self) -> int:
        """About how many numbers one row's pass holds."""
        return self.probe.elements + (3 * len(self.layout.order) + 6 * self.residuals) * (self.layout.colours + 1)

    def _terms(self, theta: Tensor) -> tuple[Tensor, Tensor | None, Arrow, Tensor]:
        """log c, then P / c as a diagonal plus the rest, then h / c."""
        offset = theta - self.theta
        log_c = (offset @ self.slope).clamp(-30, 30)
        pull = torch.addmm(self.pull, offset.index_select(1, self.linked), self.drift)
        prior, *predictor = (table.double() for table in self._probe(theta.to(self.dtype)))
        prior = _differences(prior, 0) * (-0.5 * log_c).exp()[:, None, None]

        tables, diagonal, linear = [], None, pull if isinstance(self.curvature, Arrow) else 0
        if self.diagonal:
            jacobian, residual = self.layout.pack(prior).unbind(1)
            diagonal, linear = jacobian.square(), linear - jacobian * residual
        else:
            tables.append(prior)
        if isinstance(scaled := self.curvature, Scaled):
            table = scaled.root.apply(scaled.layout.pack(_differences(predictor[0], scaled.centre)))
            tables.append(torch.cat([table[:, :-1], table[:, -1:] - pull[:, None]], 1))
        if not tables:
            return log_c, diagonal, self.curvature, linear  # type: ignore[return-value]
        rest, gradient = gauss_newton(self.layout, self.groups, torch.cat(tables, 2))
        return log_c, diagonal, rest + scaled if isinstance(scaled, Arrow) else rest, linear + gradient

    def _sum(self, diagonal: Tensor | None, rest: Arrow) -> Arrow:
        padding = self.layout.order == self.layout.size
        if diagonal is None:
            # The sliver keeps rounding from making an ill-conditioned matrix indefinite.
            diagonal = 1e-13 * rest.diagonal().detach()
        return rest + Arrow.from_diagonal(self.layout, diagonal + padding)

    def _log_det(self, log_c: Tensor, log_det: Tensor) -> Tensor:
        return self.steps.log().sum() - log_det - 0.5 * len(self.steps) * log_c

    @cached_property
    def _probe(self) -> Batched:
        return Batched(self.probe)


def _differences(table: Tensor, centre: Tensor | int) -> Tensor:
    return torch.cat([table[:, :-1] - table[:, -1:], table[:, -1:] - centre], 1)
