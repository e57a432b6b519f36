"""Makes a guide's approximation from its model: finds the hierarchy, warm-starts, and picks the copula."""

import os
from functools import partial

import torch
from torch import Tensor

from ..conditioning.expansion import Expander
from ..conditioning.frame import Frame
from ..errors import ModelError, Unsuitable
from ..family.factors import Diagonal, LowRank, Simple, Triangular
from ..family.whitened import MAX_LOADINGS, Whitened
from ..graphs.batched import Batched
from ..graphs.tape import Tape
from ..target.anatomy import Anatomy
from ..target.density import Cost, Density
from ..target.hierarchy import find_hierarchy
from ..target.joint import Joint
from ..target.origin import find_origin, given_origin, mark_idle, prior_origin
from ..target.program import Program
from ..target.sites import Site
from ..warm_start import Gaussian, LogDensity, as_triangle, dense_start, diagonal_start, evaluate, low_rank_start
from . import modes
from .approximation import Approximation
from .options import Options

#: ``copula="auto"`` is Gaussian up to this many coordinates, and low-rank beyond.
MAX_DENSE = 1000
#: With conditioning, it leaves η out of the dense part above this many in all.
MAX_DENSE_CONDITIONED = 128
DEFAULT_RANK = 10
_PYRO_INIT_SCALE = 0.1
#: The warm start is repeated from other points if a round takes under this many nominal seconds.
_CHEAP_ROUND = 0.008


def missing_density(program: Program) -> str | None:
    """Why one run of the model does not give a density to start from, if it does not."""
    if program.hidden or program.prototype.blocked:
        return "part of the model is hidden by poutine.block"
    if program.opaque and (program.enumerated or any(p.opaque for site in program.sites for p in site.plates)):
        return f"plate '{program.opaque[0].name}' holds latents, and shows only a batch of its rows"
    return None


def examine(joint: Joint, options: Options) -> Anatomy:
    """Check the model and its data, and record it at a starting point."""
    program = joint.program
    if not program.dim:
        raise NoLatents("The model has no continuous latent sites. Use an empty guide instead, or check its obs=.")
    if options.copula == "gaussian":
        _check_memory(program.dim)
    given = None if options.init_loc_fn is None else joint.shards.first(given_origin(program, options.init_loc_fn))
    if missing_density(program):
        return Anatomy(joint, prior_origin(program) if given is None else given, density=False)
    origin = find_origin(joint, given)
    mark_idle(joint, origin)
    return Anatomy(joint, origin)


class NoLatents(ModelError, RuntimeError):
    """Also a RuntimeError, as Pyro's guides raise."""


def approximate(anatomy: Anatomy, options: Options, density: Density | None = None) -> Approximation:
    """The approximation that zero weights stand for."""
    program, origin = anatomy.joint.program, anatomy.origin.double()
    constrainer = anatomy.constrainer()
    warm = options.warm and anatomy.density
    if warm and density is None:
        density = Density(anatomy)
    density = density if warm else None
    scale = options.init_scale or _PYRO_INIT_SCALE

    frame, rival = None, None
    try:
        frame, start = _start_conditioned(_expander(anatomy, options), density, origin, scale, options)
        note = "Conditioned on their scales: " + _listed(frame.names)
    except Unsuitable as reason:
        if options.conditional is True:
            raise ModelError(f"conditional=True, but {reason}. Use conditional='auto'.") from None
        note = f"No site is conditioned: {reason}."
        start = Gaussian(origin, Diagonal(torch.full_like(origin, scale)))
        if density is not None:
            start = _start_plain(density, start, options)
            if not (density.noisy or program.opaque) and density.cost.batch(2 * len(origin) + 32) < _CHEAP_ROUND:
                start, rival = modes.search(
                    density, start, origin, partial(_values, program.sites, constrainer, program.dtype)
                )

    # A batch alone misplaces the posterior by about its own, wider, SD.
    reach = max([1.0] + [(plate.size / plate.batch) ** 0.5 for plate in program.opaque]) if warm else 1 / scale
    family = _whiten(start, len(origin), reach, warm, options)
    height = fingerprint(anatomy.joint, anatomy.origin)
    model = program.sites, program.names("observed"), constrainer, program.dtype
    return Approximation(*model, family, frame, note, rival, options.family(), anatomy.origin, height)


def frame_cost(frame: Frame | None) -> Cost:
    if frame is None:
        return Cost(0.0, 0.0)
    layout, entries = frame.layout, len(frame.layout.order) * frame.layout.colours
    work = layout.work + 2 * frame.residuals * layout.colours**2
    point = 5e-11 * work + 5e-9 * (entries + 3 * frame.residuals * layout.colours) + 2e-6 * len(layout.blocks)
    return Cost(1.5e-3, point).plus(Cost.of(frame.probe))


def fingerprint(joint: Joint, point: Tensor) -> float | None:
    """The log density at a point, where it is a fixed function of the data."""
    program = joint.program
    if missing_density(program) or program.opaque or joint.shards.plate:
        return None
    with torch.no_grad():
        heights = {joint(point).item() for _ in range(2)}
    return heights.pop() if len(heights) == 1 and not program.params else None


def _expander(anatomy: Anatomy, options: Options) -> Expander:
    program = anatomy.joint.program
    if options.conditional is False:
        raise Unsuitable("conditional=False")
    if reason := missing_density(program):
        raise Unsuitable(reason)
    if options.initialised and options.conditional is not True:
        raise Unsuitable("init_loc_fn or init_scale fixes the start; add warm_start=True to condition as well")
    hierarchy = find_hierarchy(anatomy)
    if program.opaque:
        raise Unsuitable(f"plate '{program.opaque[0].name}' shows only a batch of its rows")
    if len(program.parts) > 1:
        hierarchy = find_hierarchy(Anatomy(anatomy.joint, anatomy.origin, program.all_rows()))
    return Expander(hierarchy, anatomy.origin, anatomy.joint.shards)


def _start_conditioned(
    expander: Expander, density: Density | None, origin: Tensor, scale: float, options: Options
) -> tuple[Frame, Gaussian]:
    """Fit θ alone, with η standard normal, and move the expansion along with it."""
    theta, effects = origin[expander.hierarchy.others], origin[expander.hierarchy.effects]
    start = Gaussian(theta, Diagonal(torch.full_like(theta, scale)))
    frame = expander.settle(theta, effects)
    if density is None:
        return frame, start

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


def _start_plain(density: Density, start: Gaussian, options: Options) -> Gaussian:
    dim = len(start.loc)
    affordable = dim <= 64 or (dim <= MAX_DENSE and density.cost.batch(2 * dim) < 5)
    with density.frozen():
        for log_density in [density.first_part] * (len(density.parts) > 1) + [density]:
            if affordable:
                start = dense_start(log_density, start)
            else:
                start = low_rank_start(log_density, start, min(dim, options.rank or DEFAULT_RANK))
    _require_finite(start, density, start.loc)
    return start


def _values(sites: list[Site], constrainer: Tape, dtype: torch.dtype, z: Tensor) -> dict[str, Tensor]:
    return dict(zip((site.name for site in sites), Batched(constrainer)(z.to(dtype))))


def _require_finite(start: Gaussian, density: Density, centre: Tensor) -> None:
    if start.elbo == -torch.inf:
        problem = density.joint.culprit(centre) or "the density is finite at one point, but not around it"
        raise ModelError(f"Found no finite starting region: {problem}. Pass an init_loc_fn, with warm_start=True.")


def _whiten(start: Gaussian, dim: int, reach: float, warm: bool, options: Options) -> Whitened:
    """The family around a start that covers θ, the first of ``dim`` coordinates. The rest are η."""
    factor, head = start.factor, len(start.loc)
    pace = torch.cat([3 * factor.conditional_sd() / factor.marginal_sd(), start.loc.new_full((dim - head,), 0.9)])
    if not warm and options.base == "normal":
        pace = pace / 6  # Or the shapes contort to do the location's and the scale's work.
    copula = options.copula
    if copula == "auto":
        copula = "gaussian" if head <= MAX_DENSE and options.rank is None else "lowrank"
    if (
        copula == "independent"
        or options.copula == "gaussian"
        or (copula == "gaussian" and dim <= MAX_DENSE_CONDITIONED)
    ):
        factor, head = _extend(factor, dim - head), dim

    directions = start.loc.new_zeros(head, 0)
    if copula == "lowrank":
        factor = _as_low_rank(factor, min(head, options.rank or DEFAULT_RANK))
        directions = factor.right
    elif copula == "gaussian" and isinstance(factor, LowRank):
        factor = Triangular(as_triangle(factor))
    loc = torch.nn.functional.pad(start.loc, (0, dim - len(start.loc)))
    bending = (
        len(start.loc) if len(start.loc) < dim and len(start.loc) <= MAX_LOADINGS and copula != "independent" else 0
    )
    return Whitened(
        loc, factor, bending, pace, reach, warm, copula, directions, options.base, options.wavelet, options.knots
    )


def _extend(factor: Simple, extra: int) -> Simple:
    """With so many more coordinates, standard normal and independent."""
    if not extra:
        return factor
    ones = factor.marginal_sd().new_ones(extra)
    if isinstance(factor, Triangular) and extra <= MAX_DENSE:
        return Triangular(torch.block_diag(factor.tril, torch.diag(ones)))
    return Diagonal(torch.cat([factor.conditional_sd(), ones]))


def _as_low_rank(factor: Simple, rank: int) -> LowRank:
    if isinstance(factor, LowRank):
        return factor
    scale = factor.conditional_sd()
    if isinstance(factor, Diagonal):
        directions = torch.linalg.qr(torch.randn(len(scale), rank, dtype=scale.dtype, device=scale.device))[0]
        return LowRank(scale, torch.zeros_like(directions), directions)
    vectors, sds, _ = torch.linalg.svd(factor.tril / scale[:, None])
    chosen = sds.log().abs().argsort(descending=True)[:rank]
    return LowRank(scale, vectors[:, chosen] * (sds[chosen] - 1), vectors[:, chosen])


def _check_memory(dim: int) -> None:
    # The weights, their gradient, the optimiser's moments, the start, and the products of a step.
    needed = 14 * 8 * dim**2
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 16e9
    if needed > 0.8 * memory:
        raise ModelError(
            f"copula='gaussian' over {dim:,} latents needs about {needed / 1e9:,.0f} GB of memory, and this machine "
            f"has {memory / 1e9:.0f} GB. Use copula='lowrank' or 'auto'."
        )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more." if len(names) > 12 else ".")
