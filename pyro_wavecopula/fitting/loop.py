"""The training loop: stochastic gradient steps on the whitened weights, until their averages settle."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..approximation import Approximation
from ..conditioning.cost import frame_cost
from ..errors import ModelError
from ..model.density import Cost, Density
from ..options import Options
from .model_params import ModelParams
from .optimiser import Optimiser
from .stopping import Windows, allowed_rise, least_steps, movement, rise, tolerance
from .tempering import Tempering

_MAX_SKIPS_IN_A_ROW = 50


@dataclass
class History:
    elbo: list[float] = field(default_factory=list)
    skipped: int = 0  # Steps that were not finite.
    ending: str = "interrupted"  # Or "converged", "max_steps" or "skips".


class Trainer:
    """Trains ``weights`` and the model's own parameters. After any exception, :meth:`result` is still valid."""

    def __init__(self, approximation: Approximation, density: Density, options: Options) -> None:
        setup, weights = approximation.setup, approximation.weights
        self.setup, self.density, self.path_gradient = setup, density, options.path_gradient
        self.size, self.history = len(weights), History()
        self.log_density: Callable[[Tensor], Tensor] = density
        cost = density.cost
        with torch.no_grad():
            z = Approximation(setup, weights).draw(setup.noise(8 if density.leaves else 1))[0]
        self.params = ModelParams(density, z)
        self.minibatch = len(density.parts) > 1 and not density.leaves
        if self.minibatch:
            cost = density.minibatch_cost
        self.state = torch.cat([weights.detach().double(), self.params.flat()])
        self.windows = Windows(self.state, least_steps(setup))
        # The family's own part of a step.
        own = Cost(1.5e-3 + 2.5e-8 * self.size + 1e-10 * setup.family.sizes[3] ** 1.5, 2e-7 * setup.dim)
        cost = cost.plus(frame_cost(setup.frame)).plus(own)
        self.particles = 8 if cost.point > 0.01 else 16 * min(4, max(1, round(cost.call / cost.point / 16)))
        # Weights need the exact density, and a model's own parameters need the ELBO.
        self.tempering = Tempering(options.covering and not (density.leaves or density.noisy or self.minibatch))
        self.step_cost = cost.batch(self.particles)

    def run(self, max_steps: int, report: Callable[[float], None]) -> None:
        optimiser, history, in_a_row = Optimiser(self.setup.family, self.state), self.history, 0
        self._anchor(self.state)
        for _ in range(max_steps):
            elbo, gradient, z = self._gradient()
            norm = gradient.norm().item()
            if not math.isfinite(elbo + norm):
                history.skipped, in_a_row = history.skipped + 1, in_a_row + 1
                if in_a_row >= _MAX_SKIPS_IN_A_ROW:
                    raise ModelError(
                        f"The fit cannot proceed: {self._culprit(z)}, in {in_a_row} steps running. Give each latent "
                        "a prior whose support is only where the model is defined and the data are possible."
                    )
                continue
            in_a_row = 0
            optimiser.step(gradient, norm)
            self.params.assign(self.state[self.size :])
            history.elbo.append(elbo)
            report(elbo)
            if self.windows.add(self.state):
                if self._is_stable():
                    # Skipped steps are those whose draws reached a region that the model rules out.
                    history.ending = "converged" if history.skipped <= 0.1 * len(history.elbo) else "skips"
                    return
                self._anchor(self.windows.closed[-1])
        history.ending = "max_steps"

    def result(self) -> Approximation:
        """The approximation with the averaged weights. The model's parameters are left at their averages too."""
        state = self.windows.average(self.state)
        self.params.assign(state[self.size :])
        return Approximation(self.setup, state[: self.size].to(self.setup.dtype, copy=True))

    def _gradient(self) -> tuple[float, Tensor, Tensor]:
        setup, weights = self.setup, self.state[: self.size].requires_grad_()
        noise = setup.noise(self.particles // 2)
        noise = torch.cat([noise, -noise])
        with torch.enable_grad():
            z, log_prob = Approximation(setup, weights).draw(noise, self.path_gradient)
            log_weights = self.log_density(z) - log_prob
            objective = self.tempering.shares(log_weights) @ log_weights
            by_weight, *by_leaf = torch.autograd.grad(objective, [weights, *self.density.leaves])
        gradient = torch.cat([by_weight, self.params.gradient(by_leaf)]) if by_leaf else by_weight
        return log_weights.mean().item(), gradient, z.detach()

    def _anchor(self, state: Tensor) -> None:
        if self.minibatch:
            with torch.no_grad():
                centre = self.setup.family(state[: self.size]).marginals.loc
                self.log_density = self.density.anchored(self.setup.to_model(centre[None])[0][0])

    def _is_stable(self) -> bool:
        (before, after), elbo = self.windows.closed, self.history.elbo
        moved = movement(self.setup.family, before[: self.size], after[: self.size])
        return (
            moved < tolerance(len(elbo), self.step_cost)
            # A fit that is far from the posterior can creep along too slowly for its marginals to show it.
            and rise(elbo, errors=2) < allowed_rise(self.setup.family)
            and self.params.is_stable((after - before)[self.size :], elbo)
        )

    def _culprit(self, z: Tensor) -> str:
        found = (self.density.joint.culprit(point) for point in z)
        return next((problem for problem in found if problem), "the ELBO or its gradient is not finite")
