"""Turns gradients of the whitened weights into steps."""

import math

import torch
from torch import Tensor

from ..family.base import get_base
from ..family.basis import coefficient_positions
from ..family.whitened import Whitened

#: The learning rate, in SDs of the start, which falls as 1 / (1 + step / HALF_LIFE). Shapes have further to go.
RATE, HALF_LIFE, SHAPE_BOOST = 0.035, 100, 3.0
#: Gradients much smaller than this take steps in proportion. Plain Adam would blow them up, and jitter a good fit.
SOFT = 0.005
#: Where ramps begin, in base SDs either side of the centre, and their slope.
RAMP_STARTS, RAMP_SLOPE = [1.0, 1.5, 2.0, 2.5, 3.0], 0.5


class Adam:
    """Kingma and Ba's rule, with gradients clipped at several times their usual norm.

    ``torch.optim`` would do, but takes longer to import than a small model takes to fit.
    """

    def __init__(self, like: Tensor) -> None:
        self.mean, self.square = torch.zeros_like(like), torch.zeros_like(like)
        self.steps, self.usual = 0, math.inf

    def direction(self, gradient: Tensor, norm: float) -> Tensor:
        if norm > 5 * self.usual > 0:
            gradient, norm = gradient * (5 * self.usual / norm), 5 * self.usual
        self.usual = norm if self.steps == 0 else 0.9 * self.usual + 0.1 * norm
        self.steps += 1
        self.mean.lerp_(gradient, 0.2)
        self.square.mul_(0.98).addcmul_(gradient, gradient, value=0.02)
        spread = self.square.sqrt().add_(SOFT)
        return torch.div(self.mean, spread, out=spread).mul_(math.sqrt(1 - 0.98**self.steps) / (1 - 0.8**self.steps))


class Optimiser:
    """Adam on ``state``, which begins with the family's weights, and along ramps that tilt a whole tail at once.

    Draws seldom reach a far tail, so its own weights learn little. The ramps carry the trend of the near tail outwards.
    """

    def __init__(self, family: Whitened, state: Tensor) -> None:
        self.state, self.sizes = state, family.sizes
        position = get_base(family.base).reach * coefficient_positions(family.wavelet, family.knots).to(state)
        starts = state.new_tensor(RAMP_STARTS)[:, None]
        self.ramps = RAMP_SLOPE * torch.cat([position - starts, -position - starts]).clamp(min=0)
        self.by_weight, self.by_ramp = Adam(state), Adam(self._shapes(state) @ self.ramps.T)

    def step(self, gradient: Tensor, norm: float) -> None:
        done = self.by_weight.steps
        direction = self.by_weight.direction(gradient, norm)
        tilt = self.by_ramp.direction(self._shapes(gradient) @ self.ramps.T, norm)
        self._shapes(direction).addmm_(tilt, self.ramps, beta=SHAPE_BOOST)
        self.state.add_(direction, alpha=RATE * min(1, (done + 1) / 10) / (1 + done / HALF_LIFE))

    def _shapes(self, flat: Tensor) -> Tensor:
        return flat[: sum(self.sizes)].split(self.sizes)[2].view(self.sizes[0], -1)
