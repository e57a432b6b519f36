"""The first look at a model, which checks it and its data, and later ones, which compare it with a guide's setup."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from ..approximation import Setup
from ..errors import ModelError
from ..model.density.joint import Joint
from ..model.density.recorded import RecordedModel
from ..model.density.unused import mark_unused
from ..model.program.sites import columns, difference, split
from ..model.sandbox.isolation import PROBE_SEED, seeded
from ..model.target import fingerprint, missing_density
from ..model.witness.witness import wrong_support
from ..options import Options
from .initial_point import find_initial_point, given_point, prior_centre
from .whiten import check_memory

#: Once glibc has freed a block of this many bytes, it reuses smaller ones, and stops paging them in at every step.
_LARGE_BLOCK = 31 * 2**20
#: Fingerprints that differ by more than this share are not apart by rounding alone, even in float32.
_FINGERPRINT_TOLERANCE = 1e-4


class NoLatents(ModelError, RuntimeError):
    """Also a RuntimeError, as Pyro's guides raise."""


def examine(joint: Joint, options: Options) -> RecordedModel:
    """Check the model and its data, and record it at a starting point."""
    torch.empty(_LARGE_BLOCK, dtype=torch.uint8, device="cpu")
    program = joint.program
    if not program.dim:
        raise NoLatents("The model has no continuous latent sites. Use an empty guide instead, or check its obs=.")
    if options.copula == "gaussian":
        check_memory(program.dim)
    given = None if options.init_loc_fn is None else joint.shards.first(given_point(program, options.init_loc_fn))
    if missing_density(program):
        return RecordedModel(joint, prior_centre(program) if given is None else given, density=False)
    initial_point = find_initial_point(joint, given)
    mark_unused(joint, initial_point)
    return RecordedModel(joint, initial_point)


def misfit(joint: Joint, known: Setup, points: Tensor) -> str | None:
    """Why ``known`` cannot be a guide to this model whatever its weights, in words, or ``None`` if it can.

    :param points: Draws of z, ``(count, dim)``, at which to compare the recorded supports with the real model's.
    """
    if change := difference(known.sites, joint.program.sites):
        return change
    found = {site.name: site for site in joint.program.sites}
    for site in known.sites:
        now = found[site.name]
        if now.free_shape != site.free_shape:
            return f"the support of site '{site.name}' has changed"
        if now.dtype != site.dtype:
            return f"site '{site.name}' is in {now.dtype}, not {site.dtype}"

    points = points.to(known.dtype)
    if name := wrong_support(joint.program, points, known.values, known.sites):
        return f"the support of site '{name}' has changed"
    if name := _no_longer_unused(_laid_out_as(joint, known), points[0]):
        return f"the mask of site '{name}' has changed"
    return None


def fingerprint_at_start(joint: Joint, known: Setup) -> float | None:
    """What ``known.fingerprint`` would be, had ``known`` been made for this model with the same sites."""
    return fingerprint(_laid_out_as(joint, known), known.initial_point)


def fingerprints_differ(before: float | None, now: float | None) -> bool:
    if before is None or now is None:
        return False
    return not abs(now - before) <= _FINGERPRINT_TOLERANCE * (1 + abs(before))


def is_other_data(joint: Joint, known: Setup) -> bool:
    """Whether the density is clearly not the one that ``known`` was made for."""
    return known.fingerprint is not None and fingerprints_differ(known.fingerprint, fingerprint_at_start(joint, known))


def same_layout(joint: Joint, known: Setup) -> bool:
    """Whether a flat vector means the same to a model that has been examined as it does to ``known``."""
    return all(
        now.name == before.name and _equal(now.unused, before.unused) and _equal(now.centre, before.centre)
        for now, before in zip(joint.program.sites, known.sites, strict=True)
    )


def _laid_out_as(joint: Joint, known: Setup) -> Joint:
    """The same density, of a flat vector that means what it does to ``known``."""
    program = copy.copy(joint.program)
    program.sites = known.sites
    return replace(joint, program=program)


@torch.no_grad()
def _no_longer_unused(joint: Joint, point: Tensor) -> str | None:
    """A site whose idle elements the model now reads. The guide gives those a density, which would then be wrong."""
    program = joint.program

    def log_density(flat: Tensor) -> float:
        with seeded(PROBE_SEED):
            run, _, _ = program.run_free(split(program.sites, flat))
            return sum(term.item() for term in joint.terms(run, []).values())

    for site in program.sites:
        if site.unused is not None and not missing_density(program):
            moved = point.clone()
            moved[columns(program.sites, [site.name]).reshape(site.free_shape)[site.unused.cpu()]] += 1
            if abs(log_density(moved) - log_density(point)) > 0:
                return site.name
    return None


def _equal(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None:
        return first is second
    return torch.equal(first, second)
