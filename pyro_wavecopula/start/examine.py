"""The first look at a model, which checks it and its data."""

import torch

from ..errors import ModelError
from ..model.density.joint import Joint
from ..model.density.recorded import RecordedModel
from ..model.density.unused import mark_unused
from ..model.target import missing_density
from ..options import Options
from .initial_point import find_initial_point, given_point, prior_centre
from .whiten import check_memory

#: Once glibc has freed a block of this many bytes, it reuses smaller ones, and stops paging them in at every step.
_LARGE_BLOCK = 31 * 2**20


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
