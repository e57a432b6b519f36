"""A trained guide together with its model and data."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import ModelError
from ..family.joint import WaveletCopula
from ..guide.approximation import Approximation
from ..guide.auto import AutoWaveletCopula
from ..guide.start import missing_density
from ..guide.warm import frame_cost
from ..guide.watch import difference
from ..target.anatomy import Anatomy
from ..target.density import Cost, Density
from ..target.joint import Joint
from ..target.program import Program
from ..target.shards import Shards


class Subject:
    """What the reports are about. It follows the guide's weights as they change."""

    def __init__(self, guide: AutoWaveletCopula, joint: Joint, density: Density | None = None) -> None:
        self.guide, self.joint, self.program = guide, joint, joint.program
        if change := difference(self.approximation.sites, self.program.sites):
            raise ModelError(f"The guide was fitted to a different model, or to data of another shape: {change}.")
        self.program.sites = self.approximation.sites
        if density is not None:
            self.density = density

    @classmethod
    def of(cls, guide: AutoWaveletCopula, args: tuple, kwargs: dict[str, Any] | None) -> "Subject":
        if not isinstance(guide, AutoWaveletCopula):
            raise TypeError(f"guide must be an AutoWaveletCopula, but got {type(guide).__name__}.")
        known = guide._trained()
        return cls(guide, Joint(Program(guide.model, args, kwargs, data=known.observed), Shards(), known.common_scale))

    @property
    def approximation(self) -> Approximation:
        assert self.guide._approximation is not None
        return self.guide._approximation

    @property
    def weights(self) -> Tensor:
        return self.guide.weights.detach()

    def family(self) -> WaveletCopula:
        return self.approximation.family(self.weights)

    @cached_property
    def density(self) -> Density:
        return Density(Anatomy(self.joint, self.approximation.origin))

    @property
    def cost(self) -> Cost:
        return self.density.cost.plus(frame_cost(self.approximation.frame))

    def obstacle(self) -> str | None:
        """Why the model's exact density is not to be had, if it is not."""
        if left_out := [name for name in self.program.hidden if name in self.approximation.observed]:
            return f"site '{left_out[0]}' was given no data"
        if reason := missing_density(self.program):
            return reason
        if self.program.opaque:
            return f"plate '{self.program.opaque[0].name}' shows only a batch of its rows"
        return "the model's density is random" if self.density.noisy else None

    def log_density(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior's log density in the family's own coordinates, -inf where it fails, and the matching z."""
        z, log_det = self.approximation.to_model(y)
        return (self.density(z) + log_det).nan_to_num(-torch.inf, -torch.inf, -torch.inf), z.detach()
