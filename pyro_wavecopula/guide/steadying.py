"""Keeps the noise of the user's optimiser out of the guide, by shrinking its steps and averaging its iterates.

With one particle and a constant learning rate, the iterates of stochastic gradient ascent never settle. Averaging them
(Polyak and Juditsky, 1992) removes that jitter, but not the bias that jitter in thousands of weights leaves in the
scales, so the rate must also fall. The weights are in units of posterior SDs, so one ceiling on it suits every model.

Between steps, the guide's parameter holds the *average*, which is therefore what every summary and checkpoint sees.
Only a training step draws from the *iterate*, which is the average plus an offset that is kept here. Hooks on
``torch.optim`` read each step off the parameter, give it to the iterate, and write the new average back. They leave
every other parameter alone, and no other change to the weights is ever taken for a step.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

from ..approximation import Setup
from ..family.kinds import damping

#: The learning rate is at most ``_MAX_RATE`` for the first ``_EARLY_STEPS`` steps. Then its ceiling falls as 1 / √step.
_MAX_RATE = 0.01
_EARLY_STEPS = 200
#: The ceiling is this many times as high for weights whose start may be far off, and whose unit may be no posterior SD.
_ROUGH_START = 10
#: The noise of a dense copula's weights adds up along each row, and feeds on itself unless their rates sum to under 1.
_MAX_ROW_RATE = 0.3
#: Iterate t counts in the average as t to this power: the polynomial-decay averaging of Shamir and Zhang (2013).
_POWER = 3
#: A location or log scale is still travelling if it leads its average by this many steps at the first ceiling. Noise
#: alone takes it a sixth as far.
_MAX_LEAD = 30
#: Each step in which some weight travels keeps this share of the count of steps, so that the average forgets sooner.
_KEPT_WHILE_TRAVELLING = 0.95
#: How many steps of training weights count as, if they come from ``fit``, and if they were loaded without a count.
FITTED_STEPS, LOADED_STEPS = 10_000, 1000

#: The :class:`Steadying` of each parameter that is being trained.
_WATCHED: Any = WeakIdKeyDictionary()


class Steadying:
    """The state of a guide's training, beside its averaged weights.

    :ivar state: One vector, which checkpoints store: the offset, the count of steps, and :attr:`by_hand`. It is only
        ever changed in place, since the param store and a compiled ELBO hold it too.
    :ivar offset: The iterate less the average.
    """

    def __init__(self, weights: Tensor, steps: int | Tensor) -> None:
        self.state = weights.detach().new_zeros(len(weights) + 2)
        self.offset, self._steps, self._by_hand = self.state.split([len(weights), 1, 1])
        self._steps.fill_(steps)
        self._setup: Setup | None = None
        self._before: Tensor | None = None  # The weights as they were when the optimiser began its step.

    @property
    def by_hand(self) -> bool:
        """Whether the guide is trained by a loop of the user's, whose steps look like any other trace."""
        return bool(self._by_hand)

    @by_hand.setter
    def by_hand(self, value: bool) -> None:
        self._by_hand.fill_(value)

    def watch(self, weights: Tensor, setup: Setup) -> None:
        """Steady every optimiser's steps on this parameter from now on."""
        _register_hooks()
        self._setup = setup
        _WATCHED[weights] = self

    def forget(self) -> None:
        """The posterior has changed, so the iterates so far should soon drop out of the average."""
        self._steps.clamp_(max=_EARLY_STEPS)

    def before_step(self, weights: Tensor, optimiser: Optimizer) -> None:
        if isinstance(optimiser, LBFGS):  # Its line search needs the loss at exactly the weights that it sets.
            self.state.zero_()
        else:
            self._before = weights.clone()

    def after_step(self, weights: Tensor, rate: float) -> None:
        """Replace the optimiser's step, which it took at this learning rate, by the step of the average."""
        before, self._before = self._before, None
        if before is None:
            return
        assert self._setup is not None
        sizes, ceilings = self._setup.family.sizes, _ceilings(self._setup)
        steps = self._steps.item() + 1
        step = weights.sub_(before)
        leading = slice(sizes.location + sizes.scale)
        max_lead = _MAX_LEAD * ceilings[0]

        # Adagrad and its like take far smaller steps than their nominal rate, and some optimisers have none.
        rate = min(rate, torch.linalg.vector_norm(step, math.inf).item())
        decay = min(1.0, math.sqrt(_EARLY_STEPS / steps))
        travelling = self.offset[leading].abs() >= max_lead
        whole = step[leading].clone()
        for part, ceiling in zip(step.split(sizes), ceilings, strict=True):
            if rate > ceiling * decay:
                part.mul_(ceiling * decay / rate)
        step[leading] = torch.where(travelling, whole, step[leading])

        self.offset.add_(step)
        share = (_POWER + 1) / (_POWER + steps)
        torch.add(before, self.offset, alpha=share, out=weights)
        self.offset.mul_(1 - share)

        # The average of a travelling weight is pulled along behind it.
        lead = self.offset[leading].clamp(-max_lead, max_lead)
        weights[leading] += self.offset[leading] - lead
        self.offset[leading] = lead
        if steps > _EARLY_STEPS and travelling.any():
            steps = round(_KEPT_WHILE_TRAVELLING * steps)
        self._steps.fill_(steps)


def _ceilings(setup: Setup) -> tuple[float, ...]:
    """The highest learning rate in the early steps, for each part of the weights in ``Sizes``."""
    family = setup.family
    gaussian = _MAX_RATE if family.warm and not setup.has_params else _ROUGH_START * _MAX_RATE
    copula = gaussian
    if family.copula == "gaussian":
        row = math.isqrt(family.sizes.copula)
        copula = min(gaussian, _MAX_ROW_RATE / (row * damping(row)))
    shapes = 1.4 * _MAX_RATE  # The start places them least well.
    return gaussian, gaussian, shapes, copula, _MAX_RATE, _MAX_RATE, _MAX_RATE


@functools.cache
def _register_hooks() -> None:
    """Hook every optimiser, since a guide is never told which one trains it, nor called under a compiled ELBO."""
    register_optimizer_step_pre_hook(_before_step)
    register_optimizer_step_post_hook(_after_step)


def _before_step(optimiser: Optimizer, args: Any, kwargs: Any) -> None:
    for weights, _ in _watched(optimiser):
        _WATCHED[weights].before_step(weights.detach(), optimiser)


def _after_step(optimiser: Optimizer, args: Any, kwargs: Any) -> None:
    for weights, group in _watched(optimiser):
        if weights.grad is not None:
            _WATCHED[weights].after_step(weights.detach(), float(group.get("lr") or math.inf))


def _watched(optimiser: Optimizer) -> Iterator[tuple[Tensor, dict[str, Any]]]:
    """The guides' parameters that this optimiser trains, each with its group of settings."""
    for group in optimiser.param_groups if _WATCHED else ():
        yield from ((weights, group) for weights in group["params"] if weights in _WATCHED)
