"""A hierarchy's likelihood and its derivatives in the predictor u, summed over any shards of the data."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.density.density import CHUNK_ELEMENTS
from ...model.program.shards import Shards
from ...model.sandbox.vectorise import quiet_vmap
from ...tapes.tape import Slot, Step, Tape
from .hierarchy import Hierarchy

#: A second derivative holds about this many times the numbers of a forward pass.
_SECOND_ORDER_MEMORY = 4


class Derivatives(NamedTuple):
    """The first two derivatives of the log likelihood in u, in float64."""

    gradient: Tensor  # (predictor,)
    times_curvature: Callable[[Tensor], Tensor]  # Multiplies rows by minus the Hessian.


class Likelihood:
    """The log likelihood as a function of the predictor u and the hyperparameters θ."""

    def __init__(self, hierarchy: Hierarchy, dtype: torch.dtype, shards: Shards) -> None:
        self.tape, self.predictor = _without_abs(hierarchy.likelihood), hierarchy.predictor
        self.dtype, self.shards = dtype, shards

    def predict(self, v: Tensor, theta: Tensor) -> Tensor:
        """The predictor u, in the model's dtype."""
        v = v.to(self.dtype)
        return v.clone() if self.predictor is None else self.predictor(v, theta.to(v))[0]

    def at(self, v: Tensor, theta: Tensor) -> Tensor:
        return self.shards.sum(self.tape(self.predict(v, theta), theta.to(self.dtype))[0]).double()

    def derivatives(self, u: Tensor, theta: Tensor) -> Derivatives:
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            own = gradient_of(self.tape(u, theta.to(u))[0], u)

        def times_curvature(rows: Tensor) -> Tensor:
            return -self.products(own, u, rows.to(u)).double()

        return Derivatives(self.shards.sum(own.detach()).double(), times_curvature)

    def products(self, gradient: Tensor, u: Tensor, rows: Tensor) -> Tensor:
        """``rows`` times the Jacobian of ``gradient`` in u."""
        if not gradient.requires_grad:
            return self.shards.sum(rows.new_zeros(len(rows), len(u)))

        with torch.enable_grad():
            copy = gradient.clone()
            total = copy.sum()

        def product(row: Tensor) -> Tensor:
            # Passing the row as ``grad_outputs`` would spend most of a second importing SymPy.
            with copy.register_hook(lambda _: row.to(gradient)):
                return torch.autograd.grad(total, u, retain_graph=True, materialize_grads=True)[0]

        count = max(1, CHUNK_ELEMENTS // (_SECOND_ORDER_MEMORY * self.tape.elements + 1))
        batched = quiet_vmap(product, "error")
        return self.shards.sum(torch.cat([batched(chunk) for chunk in rows.split(count)]).detach())


def _without_abs(tape: Tape) -> Tape:
    """With x sign(x) for |x|, whose second derivative makes torch import its compiler, which takes seconds."""
    steps, sign = [], Slot(-2)
    for step in tape.steps:
        if step.op == "aten.abs.default":
            steps.append(Step("aten.sign.default", step.args, {}, [sign.index], step.elements, 0))
            step = replace(step, op="aten.mul.Tensor", args=[*step.args, sign])
        steps.append(step)
    return replace(tape, steps=steps)


def gradient_of(value: Tensor, x: Tensor) -> Tensor:
    """The gradient of ``value`` in ``x``, which can be differentiated again. It is zero if ``value`` is constant."""
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(value, x, create_graph=True, materialize_grads=True)[0]
