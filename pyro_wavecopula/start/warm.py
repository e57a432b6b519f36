"""Runs the warm start on a model, with or without conditioning."""

import math

import torch
from torch import Tensor

from ..conditioning.cost import frame_cost
from ..conditioning.expansion import Expander
from ..conditioning.frame import Frame
from ..errors import ModelError
from ..family.factors import Diagonal
from ..model.density import Density
from ..model.program import Program
from ..model.sites import is_unbounded
from ..options import Options
from ..tapes.batched import Batched
from ..tapes.tape import Tape
from . import modes
from .gaussian import Gaussian, LogDensity, dense_start, diagonal_start, evaluate, low_rank_start, narrowed
from .whiten import DEFAULT_RANK, MAX_DENSE

#: The warm start is repeated from other points if a round takes under this many nominal seconds.
_CHEAP_ROUND = 0.008
#: How far one round may move a constrained site's unconstrained value.
_STRIDE = 1.5


def start_conditioned(
    expander: Expander, density: Density | None, origin: Tensor, scale: float
) -> tuple[Frame, Gaussian]:
    """Fit θ alone, with η standard normal, and move the expansion along with it."""
    theta, effects = origin[expander.hierarchy.others], origin[expander.hierarchy.effects]
    start = Gaussian(theta, Diagonal(torch.full_like(theta, scale)))
    frame = expander.settle(theta, effects)
    if density is None:
        return frame, start

    start = start._replace(stride=_strides(density.joint.program)[expander.hierarchy.others])
    dense = len(theta) <= 16 or density.cost.plus(frame_cost(frame)).batch(2 * len(theta) + 32) < 0.15
    # At η = 0 alone, θ would gain by going wherever the expansion is too flat. Antithetic points share their η.
    noise = torch.randn(len(theta) // 2 + 9 if dense else 2, len(effects)).to(theta)
    noise = torch.stack([noise, -noise], 1).flatten(0, 1)

    def log_density(y: Tensor) -> Tensor:
        z, log_det = frame(y)
        return density(z) + log_det

    def marginal(theta: Tensor) -> Tensor:
        rows = torch.arange(len(theta)) % max(1, len(theta) // 2)
        return _in_chunks(log_density, torch.cat([theta, noise[rows]], 1), max(2, 30_000_000 // frame.elements))

    for _ in range(12):
        previous = start
        start = (dense_start if dense else diagonal_start)(marginal, start, 5)
        centre = frame.at_mode(start.loc)
        _require_finite(start, density, centre)
        frame = expander.settle(start.loc, centre[expander.hierarchy.effects], frame.steps)
        if ((start.loc - previous.loc) / start.factor.marginal_sd()).square().mean() < 0.25:
            break
    return frame, start


def _in_chunks(log_density: LogDensity, points: Tensor, chunk: int) -> Tensor:
    """``log_density(points)``, holding the graph of only so many points at once."""
    if len(points) <= chunk or not points.requires_grad:
        return torch.cat([log_density(part) for part in points.split(chunk)])
    values, slopes = (
        torch.cat(c) for c in zip(*(evaluate(log_density, part) for part in points.detach().split(chunk)))
    )
    return values + ((points - points.detach()) * slopes).sum(1)


def start_plain(density: Density, start: Gaussian, options: Options, constrainer: Tape) -> tuple[Gaussian, str | None]:
    """The Gaussian, and a site in which it has a rival mode, if one was found."""
    program, origin, dim = density.joint.program, start.loc, len(start.loc)
    start = start._replace(stride=_strides(program))
    affordable = dim <= 64 or (dim <= MAX_DENSE and density.cost.batch(2 * dim) < 5)
    with density.frozen():
        start = narrowed(density.first_part, start)
        for log_density in [density.first_part] * (len(density.parts) > 1) + [density]:
            if affordable:
                start = dense_start(log_density, start)
            else:
                start = low_rank_start(log_density, start, min(dim, options.rank or DEFAULT_RANK))
    _require_finite(start, density, start.loc)
    if density.noisy or program.opaque or not affordable or density.cost.batch(2 * dim + 32) > _CHEAP_ROUND:
        return start, None

    def values(z: Tensor) -> dict[str, Tensor]:
        return dict(zip((site.name for site in program.sites), Batched(constrainer)(z.to(program.dtype))))

    return modes.search(density, start, origin, values)


def _strides(program: Program) -> Tensor:
    """Newton's step overshoots in a log or a logit, and far out in those the density is too flat to lead back."""
    supports = (program.prototype.sites[site.name]["fn"].support for site in program.sites)
    strides = torch.tensor([math.inf if is_unbounded(support) else _STRIDE for support in supports])
    return strides.repeat_interleave(torch.tensor([site.size for site in program.sites])).to(program.device)


def _require_finite(start: Gaussian, density: Density, centre: Tensor) -> None:
    if start.elbo == -torch.inf:
        problem = density.joint.culprit(centre) or "the density is finite at one point, but not around it"
        raise ModelError(f"Found no finite starting region: {problem}. Pass an init_loc_fn, with warm_start=True.")
