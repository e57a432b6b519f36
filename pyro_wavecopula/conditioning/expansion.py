"""Builds a frame: finds the structure of a hierarchy once, then expands its likelihood at the effects' mode."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..errors import Unsuitable
from ..model.density import CHUNK_ELEMENTS
from ..model.shards import Shards
from ..model.vectorise import quiet_vmap
from ..tapes.record import record
from ..tapes.tape import Tape
from .arrow import Arrow
from .frame import Frame, Scaled
from .hierarchy import Hierarchy
from .layout import choose_layout
from .sparsity import find_pattern

#: One draw may take the arithmetic of a dense factorisation of this order, about a tenth of a second. A fit takes
#: thousands of draws.
MAX_ORDER = 1250
#: The same limit for a user who asks for conditioning whatever it costs.
MAX_ORDER_IF_ASKED = 2500
_MAX_JACOBIAN = 3_000_000
_MAX_LINKED = 64
_DENSE_ROW = 48


class Expander:
    """Makes frames for one hierarchy, starting near the flat vector ``origin``."""

    def __init__(self, hierarchy: Hierarchy, origin: Tensor, shards: Shards, max_order: int = MAX_ORDER) -> None:
        self.max_order = max_order
        self.hierarchy, self.shards, self.dtype = hierarchy, shards, origin.dtype
        self.order = torch.cat([hierarchy.others, hierarchy.effects]).argsort()
        # Patterns are read away from the origin, where a correlation or a coefficient may happen to be zero.
        point = origin + (0.05 + 0.1 * torch.rand_like(origin))
        v, theta = point[hierarchy.effects], point[hierarchy.others]
        u, size = self._predict(v, theta), len(v)
        if not (shards.agree(torch.tensor(len(u))) and shards.agree(u)):
            raise Unsuitable("its scales multiply the effects row by row, and the rows are sharded")

        prior = _jacobian_pattern(hierarchy.residuals, v, theta)
        curvature, dense = find_pattern(self._derivatives(u, theta)[1], len(u), _DENSE_ROW)
        self.diagonal = bool(np.equal(*prior.nonzero()).all())
        rows = [sparse.csr_array((0, size), dtype=bool) if self.diagonal else prior]
        if hierarchy.predictor is None:
            self.layout = self.own_layout = choose_layout(curvature + self._gram(prior), dense, v.device)
        else:
            self.own_layout = choose_layout(curvature, dense, v.device)
            self._afford(self.own_layout.work)
            rows.append(_product(self.own_layout.pattern(), _jacobian_pattern(hierarchy.predictor, v, theta)))
            self.layout = choose_layout(self._gram(sparse.vstack(rows, "csr")), np.zeros(size, bool), v.device)
        residuals = sparse.vstack(rows, "csr")
        self.groups = self.layout.group(residuals)
        self._afford(self.layout.work + 2 * residuals.shape[0] * self.layout.colours**2)
        if residuals.shape[0] * self.layout.colours > _MAX_JACOBIAN:
            raise Unsuitable("its scales multiply too many effects row by row; scale the effects before using them")

    def settle(self, theta: Tensor, v: Tensor, steps: Tensor | None = None) -> Frame:
        """The frame at θ, expanded at the conditional mode, which Newton's method finds from v."""
        theta = theta.to(self.dtype).double()
        steps = v.abs().clamp(min=1) if steps is None else steps
        for _ in range(60):
            frame = self._expand(theta, v, steps)
            v, (_, precision, linear) = frame.centre, frame.system(theta[None])
            move = precision.draw(linear, torch.zeros_like(linear))[0]
            gain, height = 0.5 * (move * linear).sum().item(), self._height(v, theta)
            if not np.isfinite(gain + height):
                raise Unsuitable("its likelihood has no finite curvature near the start")
            steps = frame.steps * self.layout.unpack(precision.diagonal())[0].rsqrt().clamp(1e-4, 1e4)
            move = frame.steps * self.layout.unpack(move)[0]
            if gain < 0.01 and (steps / frame.steps).log().abs().max() < 4:
                break
            for fraction in 0.5 ** np.arange(30):
                if self._height(v + fraction * move, theta) > height:
                    v = v + fraction * move
                    break
            else:
                if (steps / frame.steps).log().abs().max() < 4:
                    break
        return self._follow_theta(frame, precision)

    def _expand(self, theta: Tensor, v: Tensor, steps: Tensor) -> Frame:
        hierarchy, layout, epsilon = self.hierarchy, self.layout, torch.finfo(self.dtype).eps
        v = v.to(self.dtype)
        steps = ((v + steps.maximum(30 * epsilon**0.5 * v.abs()).to(v)) - v).double()
        every = torch.cat([v + (layout.probes() * steps).to(v), v[None]])
        tables = [(hierarchy.residuals, torch.stack([v + steps.to(v), v]) if self.diagonal else every)]
        tables += [] if hierarchy.predictor is None else [(hierarchy.predictor, every)]

        def probe(theta: Tensor) -> list[Tensor]:
            return [quiet_vmap(lambda v, tape=tape: tape(v, theta)[0], "error")(points) for tape, points in tables]

        u = self._predict(v, theta)
        gradient, times_curvature = self._derivatives(u, theta)
        unit = steps if hierarchy.predictor is None else torch.ones_like(gradient)
        products = times_curvature(self.own_layout.probes() * unit) * unit
        if not (products.isfinite().all() and gradient.isfinite().all()):
            raise Unsuitable("its likelihood has no finite curvature near the start")
        root, inverse = Arrow.from_products(self.own_layout, products).root(max(epsilon, 1e-12))

        def to_pull(gradient: Tensor) -> Tensor:
            packed = self.own_layout.pack(gradient * unit)
            return packed if hierarchy.predictor is None else inverse.substitute(packed)

        self._to_pull, pull = to_pull, to_pull(gradient)
        return Frame(
            names=hierarchy.names,
            order=self.order,
            centre=v.double(),
            steps=steps,
            layout=layout,
            probe=record(probe, theta.to(self.dtype).clone()).tape.bind({}),
            dtype=self.dtype,
            diagonal=self.diagonal,
            groups=self.groups,
            curvature=root.square() if hierarchy.predictor is None else Scaled(self.own_layout, root, u.double()),
            pull=pull,
            theta=theta,
            slope=torch.zeros_like(theta),
            linked=hierarchy.linked[:0],
            drift=pull.new_zeros(0, len(pull)),
        )

    def _follow_theta(self, frame: Frame, precision: Arrow) -> Frame:
        """Add how the likelihood's curvature and gradient move with θ, to first order."""
        linked, likelihood = self.hierarchy.linked[:_MAX_LINKED], self.hierarchy.likelihood
        if not len(linked):
            return frame
        noise = torch.randn_like(precision.diagonal())
        away = frame.centre + frame.steps * self.layout.unpack(precision.draw(0 * noise, noise)[0])[0]
        u, theta = self._predict(frame.centre, frame.theta), frame.theta.to(self.dtype).clone()
        direction = self._predict(away, theta) - u
        with torch.enable_grad():
            by_theta = _gradient(likelihood(u.requires_grad_(), theta.requires_grad_())[0], theta)[linked]
            mixed = self.shards.sum(self._products(by_theta, u, torch.diag(torch.ones_like(by_theta))))
            frame = replace(frame, linked=linked, drift=self._to_pull(mixed.double()).nan_to_num(0, 0, 0))
            # The effects follow θ too, and may undo its shift of the predictor, as they do an intercept's.
            followed = self._predict(frame.at_mode(theta.double())[self.hierarchy.effects], theta)
            bend = _gradient(_gradient(likelihood(u, theta)[0], u) @ direction, u) @ direction
            total = _gradient(bend + _gradient(bend, u).detach() @ followed, theta).detach()
        slope = torch.zeros_like(frame.theta)
        slope[linked] = (self.shards.sum(total) / self.shards.sum(bend.detach()))[linked].double().nan_to_num(0, 0, 0)
        return replace(frame, slope=slope, drift=frame.drift - slope[linked, None] * frame.pull)

    def _gram(self, pattern: sparse.csr_array) -> sparse.csr_array:
        self._afford(int(np.diff(pattern.indptr).max(initial=0)) ** 3)
        return _product(pattern.T.tocsr(), pattern)

    def _afford(self, work: int) -> None:
        if work > self.max_order**3:
            raise Unsuitable(f"each draw would cost more than factorising a dense matrix of order {self.max_order}")

    def _predict(self, v: Tensor, theta: Tensor) -> Tensor:
        v, predictor = v.to(self.dtype), self.hierarchy.predictor
        return v.clone() if predictor is None else predictor(v, theta.to(v))[0]

    def _height(self, v: Tensor, theta: Tensor) -> float:
        """The log density in v, up to a constant."""
        v, theta = v.to(self.dtype), theta.to(self.dtype)
        likelihood = self.shards.sum(self.hierarchy.likelihood(self._predict(v, theta), theta)[0])
        return (likelihood.double() - 0.5 * self.hierarchy.residuals(v, theta)[0].double().square().sum()).item()

    def _derivatives(self, u: Tensor, theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The likelihood's gradient in u, and a function that multiplies rows by minus its Hessian."""
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            gradient = _gradient(self.hierarchy.likelihood(u, theta.to(u))[0], u)
        total = self.shards.sum(gradient.detach()).double()
        return total, lambda rows: -self.shards.sum(self._products(gradient, u, rows.to(u))).double()

    def _products(self, gradient: Tensor, u: Tensor, rows: Tensor) -> Tensor:
        if not gradient.requires_grad:
            return rows.new_zeros(len(rows), len(u))
        product = quiet_vmap(
            lambda row: torch.autograd.grad(gradient, u, row, retain_graph=True, materialize_grads=True)[0], "error"
        )
        count = max(1, CHUNK_ELEMENTS // (4 * self.hierarchy.likelihood.elements + 1))
        return torch.cat([product(chunk) for chunk in rows.split(count)]).detach()


def _gradient(value: Tensor, x: Tensor) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(value, x, create_graph=True, materialize_grads=True)[0]


def _jacobian_pattern(tape: Tape, v: Tensor, theta: Tensor) -> sparse.csr_array:
    """Probes run one at a time, so that an output that does not move is the same to the last bit."""
    base, step = tape(v, theta)[0], 1 + v.abs()
    return find_pattern(lambda rows: torch.stack([tape(v + step * r.to(v), theta)[0] - base for r in rows]), len(v))[0]


def _product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """The pattern of a product. Dense arithmetic is far quicker once the factors are mostly full."""
    if left.nnz > 0.2 * np.prod(left.shape) and right.nnz > 0.2 * np.prod(right.shape):
        return sparse.csr_array(left.toarray().astype(np.float32) @ right.toarray().astype(np.float32) > 0)
    return (left @ right).tocsr()
