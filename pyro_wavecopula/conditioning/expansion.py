"""Builds a frame by expanding a hierarchy to second order about the effects' conditional mode.

Each effect is measured in a *unit*, which is about its conditional SD.

A prior that is not Gaussian is replaced by -Σ wᵢ rᵢ² / 2 in its residuals r. The weights w are refitted at each Newton
step, as in iteratively reweighted least squares, so that a heavy-tailed prior shrinks an outlier less.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import Unsuitable
from ..model.program.shards import Shards
from ..model.sandbox.vectorise import quiet_vmap
from ..tapes.record import record
from ..tapes.tape import Tape
from .detect.hierarchy import Hierarchy
from .detect.likelihood import Likelihood, gradient_of
from .detect.structure import MAX_ORDER, find_structure
from .frame import Frame, Scaled
from .linalg.arrow import Arrow
from .linalg.low_rank import LowRankCurvature, low_rank_root

_MAX_NEWTON_STEPS = 60
_MAX_HALVINGS = 30
#: Newton's method stops once a step gains less log density than the first, and no log unit changes by the second.
_GAIN_TOLERANCE = 0.01
_LOG_UNIT_TOLERANCE = 4.0
#: One Newton step changes a unit by at most this factor, since the curvature far from the mode means little.
_MAX_UNIT_CHANGE = 1e4
#: A unit is at least this many times √ε of its effect, so that differences across it keep half of their digits.
_LEAST_UNIT = 30
#: The least eigenvalue of a curvature, relative to its diagonal.
_EIGENVALUE_FLOOR = 1e-12
#: The likelihood's gradient is linearised in at most this many coordinates of θ. Each costs a second derivative.
_MAX_LINKED = 64
#: A prior's weights come from this many pairs of points, one unit either side of the mode.
_WEIGHT_PAIRS = 2
#: The weights' bounds keep P positive definite where a prior is flat, and finite where it drops steeply.
_WEIGHT_BOUNDS = (1e-8, 10.0)
#: The weights have converged once none changes by more than this in log.
_LOG_WEIGHT_TOLERANCE = 0.3

_NOT_FINITE = "its likelihood has no finite curvature near the start"


class _Expansion(NamedTuple):
    frame: Frame
    as_stored: Callable[[Tensor], Tensor]  # Takes gradients in u to the form of ``Frame.gradient``.


class Expander:
    """Makes frames for one hierarchy, whose structure it reads near the flat vector ``initial_point``."""

    def __init__(self, hierarchy: Hierarchy, initial_point: Tensor, shards: Shards, max_order: int = MAX_ORDER) -> None:
        self.hierarchy, self.dtype = hierarchy, initial_point.dtype
        self.likelihood = Likelihood(hierarchy, initial_point.dtype, shards)
        self.structure = find_structure(hierarchy, self.likelihood, initial_point, max_order)
        self.order = torch.cat([hierarchy.others, hierarchy.effects]).argsort()
        if hierarchy.prior is not None:
            signs = 2 * torch.randint(2, (_WEIGHT_PAIRS, len(hierarchy.effects)), device=initial_point.device) - 1
            self._signs = torch.cat([signs, -signs])

    def settle(self, theta: Tensor, v: Tensor, unit: Tensor | None = None) -> Frame:
        """The frame at θ, expanded at the conditional mode, which Newton's method finds from v."""
        theta, layout = theta.to(self.dtype).double(), self.structure.layout
        unit = v.abs().clamp(min=1) if unit is None else unit
        weights = self._prior_weights(theta, v, unit)
        for _ in range(_MAX_NEWTON_STEPS):
            expansion = self._expand(theta, v, unit, weights)
            frame = expansion.frame
            _, precision, linear = frame.conditional(theta[None])
            step = precision.draw(linear, torch.zeros_like(linear))[0]
            gain = 0.5 * (step * linear).sum().item()
            if not math.isfinite(gain):
                raise Unsuitable(_NOT_FINITE)

            change = layout.unpack(precision.diagonal())[0].rsqrt().clamp(1 / _MAX_UNIT_CHANGE, _MAX_UNIT_CHANGE)
            unit = frame.unit * change
            moved = self._line_search(theta, frame.centre, frame.unit * layout.unpack(step)[0], weights)
            v = frame.centre if moved is None else moved
            previous_weights, weights = weights, self._prior_weights(theta, v, unit)
            if (
                (gain < _GAIN_TOLERANCE or moved is None)
                and change.log().abs().max() < _LOG_UNIT_TOLERANCE
                and (weights / previous_weights).log().abs().max() < _LOG_WEIGHT_TOLERANCE
            ):
                break
        return self._follow_theta(expansion)

    def _line_search(self, theta: Tensor, v: Tensor, step: Tensor, weights: Tensor) -> Tensor | None:
        """A better point along ``step``, if there is one."""

        def log_density(v: Tensor) -> float:
            residuals = self.hierarchy.residuals(v.to(self.dtype), theta.to(self.dtype))[0].double()
            return (self.likelihood.at(v, theta) - 0.5 * weights @ residuals.square()).item()

        present = log_density(v)
        if not math.isfinite(present):
            raise Unsuitable(_NOT_FINITE)
        for halvings in range(_MAX_HALVINGS):
            trial = v + 0.5**halvings * step
            if log_density(trial) > present:
                return trial
        return None

    def _prior_weights(self, theta: Tensor, v: Tensor, unit: Tensor) -> Tensor:
        """w = -Σ r ∂log p/∂r / Σ r², over points around v: the regression of the prior's gradient on its residual."""
        prior = self.hierarchy.prior
        if prior is None:
            return torch.ones_like(v, dtype=torch.float64)
        theta = theta.to(self.dtype)
        products, squares = torch.zeros_like(unit), torch.zeros_like(unit)
        for point in (v + self._signs * unit).to(self.dtype):
            with torch.enable_grad():
                residuals = self.hierarchy.residuals(point, theta)[0].detach().requires_grad_()
                (gradient,) = torch.autograd.grad(prior(residuals, point, theta)[0], residuals)
            products -= gradient * residuals.detach()
            squares += residuals.detach().square()
        return (products / squares).double().nan_to_num(1.0).clamp(*_WEIGHT_BOUNDS)

    def _expand(self, theta: Tensor, v: Tensor, unit: Tensor, weights: Tensor) -> _Expansion:
        """The frame about v, with the likelihood's terms held as they are at θ."""
        structure, epsilon = self.structure, torch.finfo(self.dtype).eps
        v = v.to(self.dtype)
        unit = unit.maximum(_LEAST_UNIT * epsilon**0.5 * v.abs())
        unit = ((v + unit.to(v)) - v).double()  # The step that is really taken, after rounding.

        u = self.likelihood.predict(v, theta)
        gradient, times_curvature = self.likelihood.derivatives(u, theta)
        if not gradient.isfinite().all():
            raise Unsuitable(_NOT_FINITE)
        curvature, as_stored = self._curvature(times_curvature, u.double(), unit)
        gradient = as_stored(gradient)
        frame = Frame(
            names=self.hierarchy.names,
            order=self.order,
            centre=v.double(),
            unit=unit,
            layout=structure.layout,
            probe=self._probe(theta, v, unit, weights),
            dtype=self.dtype,
            diagonal=structure.diagonal,
            groups=structure.groups,
            entries=structure.entries,
            curvature=curvature,
            gradient=gradient,
            theta=theta,
            log_c_gradient=torch.zeros_like(theta),
            linked=self.hierarchy.linked[:0],
            gradient_jacobian=gradient.new_zeros(0, len(gradient)),
        )
        return _Expansion(frame, as_stored)

    def _curvature(
        self, times_curvature: Callable[[Tensor], Tensor], u: Tensor, unit: Tensor
    ) -> tuple[Arrow | Scaled | LowRankCurvature, Callable[[Tensor], Tensor]]:
        """The likelihood's curvature, and the function that puts its gradient in the matching form."""
        layout, source = self.structure.likelihood_layout, self.structure.source
        centred, epsilon = self.hierarchy.predictor is None, torch.finfo(self.dtype).eps
        u_unit = unit if centred else torch.ones_like(u)

        def times(rows: Tensor) -> Tensor:
            products = times_curvature(rows * u_unit) * u_unit
            if not products.isfinite().all():
                raise Unsuitable(_NOT_FINITE)
            return products

        if source is not None:
            low_rank = LowRankCurvature(low_rank_root(times, u, epsilon)[:, source], source, u[source])
            return low_rank, lambda gradient: (gradient * u_unit)[..., source]
        root, inverse = Arrow.from_products(layout, times(layout.probes())).root(max(epsilon, _EIGENVALUE_FLOOR))
        if centred:
            return root.square(), lambda gradient: layout.pack(gradient * unit)
        return Scaled(layout, root, u), lambda gradient: inverse.substitute(layout.pack(gradient))

    def _probe(self, theta: Tensor, v: Tensor, unit: Tensor, weights: Tensor) -> Tape:
        """Record ``Frame.probe``, which gives the Jacobians of the residuals and the predictor at any θ."""
        hierarchy = self.hierarchy
        points = torch.cat([v + (self.structure.probes * unit).to(v), v[None]])
        prior_points = torch.stack([v + unit.to(v), v]) if self.structure.diagonal else points

        def probe(theta: Tensor) -> list[Tensor]:
            def at(tape: Tape, points: Tensor) -> Tensor:
                return quiet_vmap(lambda v: tape(v, theta)[0], "error")(points)

            residuals = at(hierarchy.residuals, prior_points)
            if hierarchy.prior is not None:
                residuals = residuals * weights.sqrt().to(v)
            return [residuals] if hierarchy.predictor is None else [residuals, at(hierarchy.predictor, points)]

        return record(probe, theta.to(self.dtype).clone()).tape.bind({})

    def _follow_theta(self, expansion: _Expansion) -> Frame:
        """Add how the likelihood's gradient and curvature move with θ, to first order."""
        frame, likelihood = expansion.frame, self.likelihood
        linked = self.hierarchy.linked[:_MAX_LINKED]
        if not len(linked):
            return frame
        u = likelihood.predict(frame.centre, frame.theta)
        theta = frame.theta.to(self.dtype).clone()
        typical = frame.unwarped(frame.theta[None], torch.randn_like(frame.unit)[None, None])[0, 0]
        direction = likelihood.predict(typical[self.hierarchy.effects], theta) - u

        with torch.enable_grad():
            by_theta = gradient_of(likelihood.tape(u.requires_grad_(), theta.requires_grad_())[0], theta)[linked]
            mixed = likelihood.products(by_theta, u, torch.diag(torch.ones_like(by_theta))).double()
            jacobian = expansion.as_stored(mixed).nan_to_num(0, 0, 0)
            frame = replace(frame, linked=linked, gradient_jacobian=jacobian)

            # c follows the curvature along one typical direction. The effects follow θ too, and may undo its shift of
            # the predictor, as they do an intercept's, so the derivative is a total one.
            followed = likelihood.predict(frame.at_mean(theta.double())[self.hierarchy.effects], theta)
            along = gradient_of(likelihood.tape(u, theta)[0], u) @ direction
            curvature = gradient_of(along, u) @ direction
            total = gradient_of(curvature + gradient_of(curvature, u).detach() @ followed, theta).detach()

        relative = likelihood.shards.sum(total) / likelihood.shards.sum(curvature.detach())
        log_c_gradient = torch.zeros_like(frame.theta)
        log_c_gradient[linked] = relative[linked].double().nan_to_num(0, 0, 0)
        jacobian = jacobian - log_c_gradient[linked, None] * frame.gradient
        return replace(frame, log_c_gradient=log_c_gradient, gradient_jacobian=jacobian)
