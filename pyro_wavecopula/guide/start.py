"""Makes a guide's approximation from its model: finds the hierarchy, warm-starts, and picks the copula."""

import torch
from torch import Tensor

from ..conditioning.expansion import Expander
from ..errors import ModelError, Unsuitable
from ..family.factors import Diagonal
from ..target.anatomy import Anatomy
from ..target.density import Density
from ..target.hierarchy import find_hierarchy
from ..target.joint import Joint
from ..target.origin import find_origin, given_origin, mark_idle, prior_origin
from ..target.program import Program
from ..warm_start import Gaussian
from .approximation import Approximation
from .options import Options
from .warm import start_conditioned, start_plain
from .whiten import check_memory, whiten

_PYRO_INIT_SCALE = 0.1


def missing_density(program: Program) -> str | None:
    """Why one run of the model does not give a density to start from, if it does not."""
    if program.hidden or program.prototype.blocked:
        return "part of the model is hidden by poutine.block"
    if program.opaque and (program.enumerated or any(p.opaque for site in program.sites for p in site.plates)):
        return f"plate '{program.opaque[0].name}' holds latents, and shows only a batch of its rows"
    return None


def examine(joint: Joint, options: Options) -> Anatomy:
    """Check the model and its data, and record it at a starting point."""
    # Once glibc has freed a block this large, it reuses smaller ones, and stops paging them in afresh at every step.
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
    program = joint.program
    if not program.dim:
        raise NoLatents("The model has no continuous latent sites. Use an empty guide instead, or check its obs=.")
    if options.copula == "gaussian":
        check_memory(program.dim)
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
        frame, start = start_conditioned(_expander(anatomy, options), density, origin, scale)
        note = "Conditioned on their scales: " + _listed(frame.names)
    except Unsuitable as reason:
        if options.conditional is True:
            raise ModelError(f"conditional=True, but {reason}. Use conditional='auto'.") from None
        note = f"No site is conditioned: {reason}."
        start = Gaussian(origin, Diagonal(torch.full_like(origin, scale)))
        if density is not None:
            start, rival = start_plain(density, start, options, constrainer)

    # A batch alone misplaces the posterior by about its own, wider, SD.
    reach = max([1.0] + [(plate.size / plate.batch) ** 0.5 for plate in program.opaque]) if warm else 1 / scale
    family = whiten(start, len(origin), reach, warm, options, frame.layout.work if frame else 0)
    height = fingerprint(anatomy.joint, anatomy.origin)
    model = program.sites, program.names("observed"), constrainer, program.dtype, anatomy.joint.common_scale
    return Approximation(*model, family, frame, note, rival, options.family(), anatomy.origin, height)


def fingerprint(joint: Joint, point: Tensor) -> float | None:
    """The log density at a point, where it is a fixed function of the data."""
    program = joint.program
    if missing_density(program) or program.opaque or joint.shards.plate:
        return None
    with torch.no_grad():
        heights = {joint(point).item() for _ in range(2)}
    return heights.pop() if len(heights) == 1 and not program.params else None


def is_other_data(joint: Joint, known: Approximation) -> bool:
    """Whether the density is clearly not the one that ``known`` was made for."""
    if known.height is None or (height := fingerprint(joint, known.origin)) is None:
        return False
    return not abs(height - known.height) <= 1e-4 * (1 + abs(known.height))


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


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more." if len(names) > 12 else ".")
