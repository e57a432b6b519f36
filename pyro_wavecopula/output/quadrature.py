"""Many one-dimensional integrals at once, by adaptive quadrature without derivatives."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

LogDensity = Callable[[Tensor], Tensor]

_MAX_ITERATIONS = 30
#: The trapezoid rule's step in x, and its nodes to each side, where t = mode + SD × sinh(x). They reach 45 SDs out.
_STEP, _NODES = 0.25, 18
#: An integral is given only if its relative error seems to be below this.
_TOLERANCE = 0.02


def log_integral(log_density: LogDensity, start: Tensor, other_start: Tensor) -> Tensor:
    """log ∫ exp(log_density(t)) dt for each element of t, or NaN where that could not be found accurately.

    The rule is centred on the mode. It fails if every other node alone gives another answer, if the outermost nodes
    matter, or if the two starts lead to separate modes of like mass.

    :param log_density: An elementwise function of a tensor of shape ``(draws, rows)``.
    """

    def finite(t: Tensor) -> Tensor:
        return log_density(t).nan_to_num(-math.inf, -math.inf, -math.inf)

    spread = (start - other_start).abs().mean(0).nan_to_num(1.0, 1.0).expand_as(start)
    spread = torch.where(spread > 0, spread, 1.0)
    first, second = (torch.stack(_find_mode(finite, t, spread)) for t in (start, other_start))
    is_first = first[2] >= second[2]
    mode, sd, height = torch.where(is_first, first, second)
    rival, rival_sd, rival_height = torch.where(is_first, second, first)
    has_rival = ((rival - mode).abs() > 3 * sd) & ((rival_height - height).exp() * rival_sd > _TOLERANCE * sd)

    even, odd, ends = (torch.zeros_like(mode) for _ in range(3))
    for node in range(-_NODES, _NODES + 1):
        term = (finite(mode + sd * math.sinh(_STEP * node)) - height).exp() * math.cosh(_STEP * node)
        (odd if node % 2 else even).add_(term)
        if abs(node) == _NODES:
            ends += term
    total = even + odd
    is_accurate = ((even - odd).abs() + ends / _STEP < _TOLERANCE * total) & ~has_rival
    return torch.where(is_accurate, height + (_STEP * sd * total).log(), math.nan)


def _find_mode(log_density: LogDensity, t: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each element's mode, the SD of a Gaussian of its curvature, and its log density, by successive parabolas."""
    height = log_density(t)
    for _ in range(_MAX_ITERATIONS):
        left, right = log_density(t - width), log_density(t + width)
        curvature = 2 * height - left - right
        step = torch.where(curvature > 0, (right - left) / (2 * curvature), 4 * (right - left).sign()).nan_to_num(0)
        points = torch.stack([t, t - width, t + width, t + step * width])
        height, best = torch.stack([height, left, right, log_density(points[3])]).max(0)
        moved = points.gather(0, best[None])[0]
        distance = (moved - t).abs() / width
        growth = curvature.clamp(min=0).rsqrt().nan_to_num(2.0, 2.0).clamp(1 / 16, 2)
        t, width = moved, width * torch.maximum(growth, distance.clamp(max=2))
        if ((distance < 0.5) & (growth > 0.6) & (growth < 1.6)).all():
            break
    return t, width, height
