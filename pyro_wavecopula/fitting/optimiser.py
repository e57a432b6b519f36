"""Turns gradients of the whitened weights into steps."""

import math

import torch
from torch import Tensor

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


class Optimiser:
    """Kingma and Ba's Adam, with clipped gradients, on ``state``, which begins with the family's weights.

    ``torch.optim`` would do, but takes longer to import than a small model takes to fit.
    """

    def __init__(self, family: Whitened, state: Tensor) -> None:
        self.family, self.state = family, state
        self.mean, self.square = torch.zeros_like(state), torch.zeros_like(state)
        self.usual_norm, self.steps = math.inf, 0

    def step(self, gradient: Tensor, norm: float) -> None:
        """Move ``state`` uphill, in place."""
        limit = _CLIP * self.usual_norm
        if norm > limit > 0:
            gradient, norm = gradient * (limit / norm), limit
        self.usual_norm = (1 - _NORM_RATE) * self.usual_norm + _NORM_RATE * norm if self.steps else norm
        rate = _RATE * min(1, (self.steps + 1) / _WARM_UP_STEPS) / (1 + self.steps / _HALF_LIFE)

        self.steps += 1
        self.mean.lerp_(gradient, _MEAN_RATE)
        self.square.mul_(1 - _SQUARE_RATE).addcmul_(gradient, gradient, value=_SQUARE_RATE)
        bias_correction = math.sqrt(1 - (1 - _SQUARE_RATE) ** self.steps) / (1 - (1 - _MEAN_RATE) ** self.steps)
        direction = self.mean / self.square.sqrt().add_(_EPSILON)
        self.family.shape_weights(direction).mul_(_SHAPE_BOOST)
        self.state.add_(direction, alpha=rate * bias_correction)
