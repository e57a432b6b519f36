"""Runs the warm start on a model that is not conditioned."""

import math

import torch
from torch import Tensor

from ..errors import ModelError
from ..model.density.density import Density
from ..model.program.program import Program
from ..model.program.sites import is_unbounded
from ..model.witness.culprit import culprit
from ..options import Options
from ..tapes.batched import Batched
from ..tapes.tape import Tape
from . import modes
from .gaussian import Gaussian, LogDensity, dense_start, low_rank_start, narrowed
from .whiten import DEFAULT_RANK, MAX_DENSE

#: The start is dense up to this many coordinates, and beyond while a round takes under so many nominal seconds.
_ALWAYS_DENSE = 64
_AFFORDABLE_ROUND = 5.0
#: How far one round may move a constrained site's unconstrained value.
_STRIDE = 1.5


def start_plain(density: Density, start: Gaussian, options: Options, constrainer: Tape) -> tuple[Gaussian, str | None]:
    """The Gaussian, and a site in which it has a rival mode, if one was found."""
    program, initial_point = density.joint.program, start.loc
    dim = len(initial_point)
    start = start._replace(stride=strides(program))
    affordable = dim <= _ALWAYS_DENSE or (dim <= MAX_DENSE and density.cost.batch(2 * dim) < _AFFORDABLE_ROUND)
    searching = not (density.noisy or program.opaque) and modes.is_affordable(density.cost, dim)

    def values(z: Tensor) -> dict[str, Tensor]:
        return dict(zip((site.name for site in program.sites), Batched(constrainer)(z.to(program.dtype))))

    rival = None
    stages: list[LogDensity] = [density.first_part, density] if len(density.parts) > 1 else [density]
    with density.frozen():
        start = narrowed(density.first_part, start)
        for log_density in stages:
            if searching and log_density is density:
                start, rival = modes.search(density, start, initial_point, values)
            elif affordable:
                start = dense_start(log_density, start)
            else:
                start = low_rank_start(log_density, start, min(dim, options.rank or DEFAULT_RANK))
    require_finite(start, density, start.loc)
    return start, rival


def strides(program: Program) -> Tensor:
    """Newton's step overshoots in a log or a logit, and far out in those the density is too flat to lead back."""
    supports = (program.prototype.sites[site.name]["fn"].support for site in program.sites)
    by_site = torch.tensor([math.inf if is_unbounded(support) else _STRIDE for support in supports])
    return by_site.repeat_interleave(torch.tensor([site.size for site in program.sites])).to(program.device)


def require_finite(start: Gaussian, density: Density, centre: Tensor) -> None:
    """Raise if ``start`` found no finite ELBO. ``centre`` is its mean, as the model's flat vector."""
    if start.elbo == -torch.inf:
        problem = culprit(density.joint, centre) or "the density is finite at one point, but not around it"
        raise ModelError(f"Found no finite starting region: {problem}. Pass an init_loc_fn, with warm_start=True.")
