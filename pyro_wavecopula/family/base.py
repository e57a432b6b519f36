"""The symmetric base densities that a wavelet signal reweights."""

import math

import torch
from torch import Tensor

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
#: Beyond this many SDs a normal tail is close to underflow in float64, and maps are continued as shifts.
FAR = 30.0


def normal_tail(distance: Tensor) -> Tensor:
    """Φ(-distance), to full relative precision."""
    return 0.5 * torch.erfc(distance * math.sqrt(0.5))


class NormalBase:
    """The standard normal, with knots even over ±5 and one more at each infinity."""

    reach = 5.0
    bounded = False

    def knots(self, count: int) -> Tensor:
        """The base CDF at each knot."""
        inner = normal_tail(torch.linspace(self.reach, -self.reach, count, dtype=torch.float64))
        return torch.cat([inner.new_zeros(1), inner, inner.new_ones(1)])

    def tail(self, distance: Tensor) -> Tensor:
        """The mass beyond a point, on one side."""
        return normal_tail(distance)

    def distance(self, tail: Tensor) -> Tensor:
        """The inverse of :meth:`tail`."""
        return -torch.special.ndtri(tail)

    def log_prob(self, w: Tensor) -> Tensor:
        return -0.5 * w.square() - LOG_ROOT_TWO_PI


class UniformBase(NormalBase):
    """The paper's bounded grid: uniform over ±4."""

    reach = 4.0
    bounded = True

    def knots(self, count: int) -> Tensor:
        return torch.linspace(0, 1, count, dtype=torch.float64)

    def tail(self, distance: Tensor) -> Tensor:
        return (0.5 - distance / (2 * self.reach)).clamp(min=0)

    def distance(self, tail: Tensor) -> Tensor:
        return self.reach * (1 - 2 * tail)

    def log_prob(self, w: Tensor) -> Tensor:
        # The slack keeps an end point that was rounded to float32 inside the support.
        outside = w.abs() > self.reach * (1 + 1e-5)
        return torch.full_like(w, -math.log(2 * self.reach)).masked_fill(outside, -math.inf)


BASES = {"normal": NormalBase(), "uniform": UniformBase()}


def get_base(name: str) -> NormalBase:
    if not isinstance(name, str) or name not in BASES:
        raise ValueError(f"base must be 'normal' or 'uniform', but got {name!r}.")
    return BASES[name]
