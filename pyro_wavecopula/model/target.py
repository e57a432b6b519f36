"""The posterior that a fit aims at: a model with its data, and its exact density where it has one."""

from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from .density.density import Density
from .density.joint import Joint
from .density.recorded import RecordedModel
from .program.program import Program
from .witness.reconcile import checked_density


class Target:
    """A model with its data. Its density is built on first use, since draws and predictions do not need it.

    :param initial_point: An unconstrained point at which the model is known to run.
    :param observed: The sites that had data when the guide was made.
    """

    def __init__(
        self, joint: Joint, initial_point: Tensor, observed: Sequence[str], density: Density | None = None
    ) -> None:
        self.joint, self.program = joint, joint.program
        self.initial_point, self.observed = initial_point, observed
        if density is not None:
            self.density = density

    @cached_property
    def density(self) -> Density:
        return checked_density(RecordedModel(self.joint, self.initial_point))

    def obstacle(self) -> str | None:
        """Why the model's exact density cannot be computed, or ``None`` if it can."""
        if left_out := [name for name in self.program.hidden if name in self.observed]:
            return f"site '{left_out[0]}' was given no data"
        if reason := missing_density(self.program):
            return reason
        if self.program.opaque:
            return f"plate '{self.program.opaque[0].name}' shows only a batch of its rows"
        return "the model's density is random" if self.density.noisy else None


def missing_density(program: Program) -> str | None:
    """Why one run of the model does not give a density to start from, if it does not."""
    if program.hidden or program.prototype.blocked:
        return "part of the model is hidden by poutine.block"
    if program.opaque and (program.enumerated or any(p.opaque for site in program.sites for p in site.plates)):
        return f"plate '{program.opaque[0].name}' holds latents, and shows only a batch of its rows"
    return None
