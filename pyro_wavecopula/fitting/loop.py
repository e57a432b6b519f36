"""The training loop: stochastic gradient steps on the whitened weights, until their averages settle."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximation import Approximation
from ..cost import Cost, of_family
from ..errors import ModelError
from ..family.joint import WaveletCopula
from ..model.density.density import Density
from ..model.witness.culprit import culprit
from ..options import Options
from .model_params import ModelParams
from .optimiser import Optimiser
from .stopping import Windows, has_levelled, is_thorough, movement, tolerance
from .tempering import Tempering

#: A step that is not finite is skipped. This many in a row are an error.
_MAX_SKIPS_IN_A_ROW = 50
#: If a larger share of the steps is skipped, the fit is biased, and is not reported as converged.
_MAX_SKIPPED_SHARE = 0.1
#: The score-function gradient takes over when that share is passed, but not before this many steps are skipped.
_EDGE_SKIPS = 5
#: With more effects than this, their scales are well determined, and have no long tails that need extra steps.
_MANY_EFFECTS = 2000
#: The draws at which the curvature in the model's own parameters is measured.
_CURVATURE_DRAWS = 8

#: A step takes a multiple of this many draws, chosen so that they cost about as much as the step's fixed overhead.
_BLOCK = 16
_MAX_BLOCKS = 4
#: It takes half a block where a draw costs more nominal seconds than this.
_COSTLY_DRAW = 0.005


@dataclass
class History:
    elbo: list[float] = field(default_factory=list)
    skipped: int = 0  # Steps that were not finite.
    ending: str = "interrupted"  # Or "converged", "max_steps" or "skips".


class _Estimate(NamedTuple):
    elbo: float
    gradient: Tensor  # In the trainer's state.
    y: Tensor  # The family's draws that gave them, (particles, dim).


class _Objective(NamedTuple):
    surrogate: Tensor  # A scalar, whose gradient is the objective's.
    elbo: Tensor
    y: Tensor


class Trainer:
    """Trains the weights and the model's own parameters. After any exception, :meth:`result` is still valid.

    :param correction_cost: The nominal seconds that chains would take to correct the result. Infinite if none will.
    :ivar state: The weights, then the model's parameters, as one float64 vector.
    :ivar step_cost: The nominal seconds of one step.
    :ivar at_edge: Whether draws often fall where the density is zero, which the path gradient cannot see.
    """

    def __init__(
        self, approximation: Approximation, density: Density, options: Options, correction_cost: float
    ) -> None:
        self.setup = setup = approximation.setup
        self.density = density
        self.log_density: Callable[[Tensor], Tensor] = density
        self.path_gradient = options.path_gradient and options.base == "normal"
        self.history = History()
        self.correction_cost = correction_cost

        with torch.no_grad():
            noise = setup.noise(_CURVATURE_DRAWS if density.leaves else 1)
            z, _ = Approximation(setup, approximation.weights).draw(noise)
        self.params = ModelParams(density, z)
        self.size = len(approximation.weights)
        self.state = torch.cat([approximation.weights.detach().double(), self.params.flat()])

        self.minibatch = len(density.parts) > 1 and not density.leaves
        cost = (density.minibatch_cost if self.minibatch else density.cost).plus(setup.frame_cost)
        cost = cost.plus(of_family(setup.dim, sum(setup.family.sizes), setup.family.sizes.copula))
        self.particles = _particles(cost)

        # Importance weights need the exact density, and a model's own parameters need the ELBO.
        weighted = options.covering and not (density.noisy or self.minibatch or density.leaves)
        self.tempering = Tempering(weighted)
        self.step_cost = cost.batch(self.particles)
        self.windows = Windows(self.state, correction_cost / self.step_cost)
        self.at_edge = False

    def run(self, max_steps: int, report: Callable[[float], None]) -> None:
        """Step until the averages settle, and tell ``report`` each step's ELBO."""
        optimiser = Optimiser(self.setup.family, self.state)
        history = self.history
        skips_in_a_row = 0
        self._anchor(self.state)
        for _ in range(max_steps):
            estimate = self._estimate()
            norm = estimate.gradient.norm().item()
            if not math.isfinite(estimate.elbo + norm):
                history.skipped += 1
                skips_in_a_row += 1
                self.at_edge |= self._has_met_an_edge(estimate)
                if skips_in_a_row >= _MAX_SKIPS_IN_A_ROW:
                    raise self._cannot_proceed(estimate.y)
                continue
            skips_in_a_row = 0

            optimiser.step(estimate.gradient, norm)
            self.params.assign(self.state[self.size :])
            history.elbo.append(estimate.elbo)
            report(estimate.elbo)

            if self.windows.add(self.state):
                if self._is_stable():
                    history.ending = "skips" if self.at_edge or self._skips_often() else "converged"
                    return
                self._anchor(self.windows.closed[-1])
        history.ending = "max_steps"

    def result(self) -> Approximation:
        """The approximation with the averaged weights. The model's parameters are left at their averages too."""
        state = self.windows.average(self.state)
        self.params.assign(state[self.size :])
        return Approximation(self.setup, state[: self.size].to(self.setup.dtype, copy=True))

    @torch.enable_grad()
    def _estimate(self) -> _Estimate:
        weights = self.state[: self.size].requires_grad_()
        family = self.setup.family(weights)
        objective = self._by_score(family) if self.at_edge else self._by_path(family)

        gradient, *by_leaf = torch.autograd.grad(objective.surrogate, [weights, *self.density.leaves])
        if by_leaf:
            gradient = torch.cat([gradient, self.params.gradient(by_leaf)])
        return _Estimate(objective.elbo.item(), gradient, objective.y.detach())

    def _by_path(self, family: WaveletCopula) -> _Objective:
        """The objective whose gradient is the reparameterisation gradient, at fresh draws."""
        y, log_prob = family.from_noise(self._noise(), self.path_gradient)
        log_weights = self._log_density(y) - log_prob
        return _Objective(self.tempering.shares(log_weights) @ log_weights, log_weights.mean(), y)

    def _by_score(self, family: WaveletCopula) -> _Objective:
        """The objective for the score-function gradient. The ELBO is that of the family truncated to where p > 0."""
        with torch.no_grad():
            y, log_prob = family.from_noise(self._noise())
            log_weights = self._log_density(y) - log_prob
        inside = log_weights != -math.inf
        elbo = log_weights[inside].mean() + inside.double().mean().log()
        return _Objective(self.tempering.score_shares(log_weights) @ family.log_prob(y), elbo, y)

    def _noise(self) -> Tensor:
        noise = self.setup.noise(self.particles // 2)
        return torch.cat([noise, -noise])

    def _log_density(self, y: Tensor) -> Tensor:
        z, log_det = self.setup.to_model(y)
        return self.log_density(z) + log_det

    def _skips_often(self) -> bool:
        return self.history.skipped > _MAX_SKIPPED_SHARE * len(self.history.elbo)

    def _has_met_an_edge(self, skipped: _Estimate) -> bool:
        """A rare -inf, such as an overflow far out in a tail, is not worth the noise of :meth:`_by_score`."""
        often = self.history.skipped >= _EDGE_SKIPS and self._skips_often()
        return often and skipped.elbo == -math.inf and self.tempering.power > 0

    @torch.no_grad()
    def _anchor(self, state: Tensor) -> None:
        """Move the minibatches' control variate to the centre of the fit so far."""
        if self.minibatch:
            centre = self.setup.family(state[: self.size]).marginals.loc
            z, _ = self.setup.to_model(centre[None])
            self.log_density = self.density.anchored(z[0])

    def _is_stable(self) -> bool:
        before, after = self.windows.closed
        family = self.setup.family
        elbo = self.history.elbo
        draws, seconds = len(elbo) * self.particles, len(elbo) * self.step_cost
        # Training can save the cost of a correction only if importance weights may yet verify the guide.
        saving = (
            self.step_cost if self.tempering.is_hopeless and self.correction_cost < math.inf else self.correction_cost
        )
        has_tails = self.setup.frame is not None and len(self.setup.frame.unit) <= _MANY_EFFECTS
        if has_tails and not is_thorough(draws, seconds, self.tempering.loss, saving):
            return False
        allowed = tolerance(len(elbo), self.step_cost, saving)
        return (
            movement(family, before[: self.size], after[: self.size]) < allowed
            and has_levelled(family, elbo, seconds >= self.correction_cost)
            and self.params.is_stable((after - before)[self.size :], elbo)
        )

    def _cannot_proceed(self, y: Tensor) -> ModelError:
        z, _ = self.setup.to_model(y)
        problems = (culprit(self.density.joint, point) for point in z)
        problem = next(filter(None, problems), "the ELBO or its gradient is not finite")
        return ModelError(
            f"The fit cannot proceed: {problem}, in {_MAX_SKIPS_IN_A_ROW} steps running. Give each latent "
            "a prior whose support is only where the model is defined and the data are possible."
        )


def _particles(cost: Cost) -> int:
    """How many draws a step takes."""
    if cost.point > _COSTLY_DRAW:
        return _BLOCK // 2
    blocks = round(cost.call / cost.point / _BLOCK)
    return _BLOCK * min(_MAX_BLOCKS, max(1, blocks))
