"""Turns gradients of the whitened weights into steps."""

import math

import torch
from torch import Tensor

from ..family.base import get_base
from ..family.basis import coefficient_positions
from ..family.whitened import Whitened

#: The learning rate, in SDs of the start. It falls as 1 / (1 + step / _HALF_LIFE), so that the jitter dies down.
_RATE = 0.035
_HALF_LIFE = 100
#: The rate rises over this many steps first, while Adam's estimate of the gradients' size is rough.
_WARM_UP_STEPS = 10
#: Shapes step this many times as far, since the start has placed the other weights and not them.
_SHAPE_BOOST = 3.0

#: Adam's 1 - β₁ and 1 - β₂. Its memory is shorter than is usual, as a whole fit takes a few hundred steps.
_MEAN_RATE = 0.2
_SQUARE_RATE = 0.02
#: Adam's ε. Much smaller gradients take steps in proportion. A tiny ε would blow them up, and jitter a good fit.
_EPSILON = 0.005
#: One draw in a far tail can give a huge gradient. Its norm is clipped at this multiple of a running mean.
_CLIP = 5
_NORM_RATE = 0.1

#: Where ramps begin, in base SDs either side of the centre, and their rise for each SD beyond.
_RAMP_STARTS = [1.0, 1.5, 2.0, 2.5, 3.0]
_RAMP_RISE = 0.5


class Adam:
    """Kingma and Ba's rule, with gradients clipped at several times their usual norm.

    ``torch.optim`` would do, but takes longer to import than a small model takes to fit.
    """

    def __init__(self, like: Tensor) -> None:
        self.mean = torch.zeros_like(like)
        self.square = torch.zeros_like(like)
        self.usual_norm = math.inf
        self.steps = 0

    def direction(self, gradient: Tensor, norm: float) -> Tensor:
        """The step at a learning rate of one."""
        limit = _CLIP * self.usual_norm
        if norm > limit > 0:
            gradient = gradient * (limit / norm)
            norm = limit
        self.usual_norm = (1 - _NORM_RATE) * self.usual_norm + _NORM_RATE * norm if self.steps else norm

        self.steps += 1
        self.mean.lerp_(gradient, _MEAN_RATE)
        self.square.mul_(1 - _SQUARE_RATE).addcmul_(gradient, gradient, value=_SQUARE_RATE)
        bias_correction = math.sqrt(1 - (1 - _SQUARE_RATE) ** self.steps) / (1 - (1 - _MEAN_RATE) ** self.steps)
        size = self.square.sqrt().add_(_EPSILON)
        return torch.div(self.mean, size, out=size).mul_(bias_correction)


class Optimiser:
    """Adam on ``state``, which begins with the family's weights, and along ramps that tilt a whole tail at once.

    Draws seldom reach a far tail, so its own weights learn little. The ramps carry the trend of the near tail outwards.
    """

    def __init__(self, family: Whitened, state: Tensor) -> None:
        self.family = family
        self.state = state
        self.ramps = _ramps(family).to(state)
        self.by_weight = Adam(state)
        self.by_ramp = Adam(family.shape_weights(state) @ self.ramps.T)

    def step(self, gradient: Tensor, norm: float) -> None:
        """Move ``state`` uphill, in place."""
        done = self.by_weight.steps
        rate = _RATE * min(1, (done + 1) / _WARM_UP_STEPS) / (1 + done / _HALF_LIFE)

        direction = self.by_weight.direction(gradient, norm)
        tilt = self.by_ramp.direction(self.family.shape_weights(gradient) @ self.ramps.T, norm)
        self.family.shape_weights(direction).addmm_(tilt, self.ramps, beta=_SHAPE_BOOST)
        self.state.add_(direction, alpha=rate)


def _ramps(family: Whitened) -> Tensor:
    """Directions ``(ramps, coefficients)`` that are zero up to a point in one tail, and rise linearly beyond it."""
    position = get_base(family.base).reach * coefficient_positions(family.wavelet, family.knots)
    starts = position.new_tensor(_RAMP_STARTS)[:, None]
    return _RAMP_RISE * torch.cat([position - starts, -position - starts]).clamp(min=0)
