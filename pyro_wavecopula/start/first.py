"""Makes a guide's setup from its model: finds the hierarchy, warm-starts, and picks the copula."""

import math
from contextlib import suppress

import torch

from ..approximation import Setup
from ..conditioning.detect.effects import non_gaussian_candidates
from ..conditioning.detect.hierarchy import find_hierarchy
from ..conditioning.detect.structure import MAX_ORDER, MAX_ORDER_IF_ASKED
from ..conditioning.expansion import Expander
from ..conditioning.frame import Frame
from ..errors import ModelError, Unsuitable
from ..family.factors import Diagonal
from ..model.changes import quick_terms
from ..model.density.density import Density
from ..model.density.recorded import RecordedModel
from ..model.target import missing_density
from ..model.witness.reconcile import checked_density
from ..options import Options
from .conditioned import start_conditioned
from .gaussian import Gaussian
from .marginals import start_marginals
from .warm import start_plain
from .whiten import whiten

_PYRO_INIT_SCALE = 0.1
#: Effects whose priors are not Gaussian are left unconditioned above this many. A warp would be too costly, and they
#: determine θ so well that they hardly vary with it.
_MAX_STANDARDISED = 20_000


def make_setup(
    recorded: RecordedModel, options: Options, density: Density | None = None, seconds: float = math.inf
) -> Setup:
    """The setup, whose zero weights stand for the warm start.

    :param seconds: The nominal cost of correcting the guide by chains. A refinement that costs more is left out.
    """
    program, initial_point = recorded.joint.program, recorded.initial_point.double()
    constrainer = recorded.constrainer()
    warm = options.warm and recorded.density
    if warm and density is None:
        density = checked_density(recorded)
    density = density if warm else None
    scale = options.init_scale or _PYRO_INIT_SCALE

    frame, rival = None, None
    try:
        frame, start = _condition(recorded, options, density, scale, seconds)
        note = "Drawn given the other latents: " + _listed(frame.names)
    except Unsuitable as reason:
        if options.conditional is True:
            raise ModelError(f"conditional=True, but {reason}. Use conditional='auto'.") from None
        note = f"No site is conditioned: {reason}."
        start = Gaussian(initial_point, Diagonal(torch.full_like(initial_point, scale)))
        if density is not None:
            start, rival = start_plain(density, start, options, constrainer)

    # A batch alone misplaces the posterior by about its own, wider, SD.
    reach = max([1.0] + [(plate.size / plate.batch) ** 0.5 for plate in program.opaque]) if warm else 1 / scale
    family = whiten(start, len(initial_point), reach, warm, options, frame.layout.work if frame else 0)
    setup = Setup(
        sites=program.sites,
        observed=program.names("observed"),
        constrainer=constrainer,
        dtype=program.dtype,
        common_scale=recorded.joint.common_scale,
        family=family,
        frame=frame,
        note=note,
        rival=rival,
        options=options.family(),
        initial_point=recorded.initial_point,
        terms=quick_terms(recorded.joint, recorded.initial_point),
        has_params=bool(program.params),
    )
    return setup if density is None else start_marginals(setup, density, len(start.loc), seconds)


def _condition(
    recorded: RecordedModel, options: Options, density: Density | None, scale: float, seconds: float
) -> tuple[Frame, Gaussian]:
    """The frame and θ's start, or :class:`Unsuitable`."""
    joint, initial_point = recorded.joint, recorded.initial_point
    program, is_required = joint.program, options.conditional is True
    if options.conditional is False:
        raise Unsuitable("conditional=False")
    if reason := missing_density(program):
        raise Unsuitable(reason)
    if options.initialised and not is_required:
        raise Unsuitable("init_loc_fn or init_scale fixes the start; add warm_start=True to condition as well")

    def start_from(recorded: RecordedModel) -> tuple[Frame, Gaussian]:
        hierarchy = find_hierarchy(recorded, is_required)
        if program.opaque:
            raise Unsuitable(f"plate '{program.opaque[0].name}' shows only a batch of its rows")
        if len(program.parts) > 1:
            hierarchy = find_hierarchy(
                RecordedModel(joint, initial_point, program.all_rows(), True, recorded.standardised), is_required
            )
        max_order = MAX_ORDER_IF_ASKED if is_required else MAX_ORDER
        expander = Expander(hierarchy, initial_point, joint.shards, max_order)
        return start_conditioned(expander, density, initial_point.double(), scale, seconds)

    candidates = non_gaussian_candidates(recorded)
    if not 0 < sum(site.size for site in program.sites if site.name in candidates) <= _MAX_STANDARDISED:
        return start_from(recorded)
    try:
        return start_from(RecordedModel(joint, initial_point, standardised=candidates))
    except Unsuitable:
        # The Gaussian effects alone may still be worth conditioning. If not, the first reason is the one to give.
        with suppress(Unsuitable):
            return start_from(recorded)
        raise


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more." if len(names) > 12 else ".")
