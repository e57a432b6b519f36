"""The first look at a model: checks it and its data, and records it at a starting point."""

import torch

from ..approximation import Setup
from ..errors import ModelError
from ..model.joint import Joint
from ..model.origin import find_origin, given_origin, mark_idle, prior_origin
from ..model.recorded import RecordedModel
from ..model.target import fingerprint, missing_density
from ..options import Options
from .whiten import check_memory


def examine(joint: Joint, options: Options) -> RecordedModel:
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
        return RecordedModel(joint, prior_origin(program) if given is None else given, density=False)
    origin = find_origin(joint, given)
    mark_idle(joint, origin)
    return RecordedModel(joint, origin)


class NoLatents(ModelError, RuntimeError):
    """Also a RuntimeError, as Pyro's guides raise."""


def is_other_data(joint: Joint, known: Setup) -> bool:
    """Whether the density is clearly not the one that ``known`` was made for."""
    if known.fingerprint is None or (found := fingerprint(joint, known.origin)) is None:
        return False
    return not abs(found - known.fingerprint) <= 1e-4 * (1 + abs(known.fingerprint))
