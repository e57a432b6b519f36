"""Mends a warm start that saw only one batch of the data, by repeating it on the first several."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..approximation import Setup
from ..family.factors import Diagonal
from ..model.density import Density
from ..model.joint import Joint
from ..model.recorded import RecordedModel
from ..options import Options
from .gaussian import Gaussian, dense_start
from .whiten import whiten

_MAX_BATCHES = 32
#: Above this many coordinates, a pass over the pool costs more than it saves.
_MAX_DIM = 200


class EpochRestart:
    """Collects the batches of an epoch, or the first 32 of them, as the guide is trained on them."""

    def __init__(self, first: Density) -> None:
        plate = first.joint.program.opaque[0]
        self.densities, self.size = [first], plate.size
        self.wanted = min(_MAX_BATCHES, math.ceil(plate.size / plate.batch))
        self.latest = _arguments(first.joint.program.args, first.joint.program.kwargs)

    @classmethod
    def of(cls, density: Density | None, setup: Setup) -> "EpochRestart | None":
        """A pool, if the start came from a batch that was given in the arguments."""
        if density is None or density.noisy or not density.joint.program.opaque or setup.dim > _MAX_DIM:
            return None
        return cls(density)

    @property
    def full(self) -> bool:
        return len(self.densities) >= self.wanted

    def add(
        self, make_joint: Callable[[tuple, dict], Joint], origin: Tensor, args: tuple, kwargs: dict[str, Any]
    ) -> None:
        """Keep a batch, unless it is the last one again, as it is for each of several particles."""
        given = _arguments(args, kwargs)
        if len(given) == len(self.latest) and all(a is b for a, b in zip(given, self.latest)):
            return
        self.latest, joint = given, make_joint(args, kwargs)
        if not joint.program.hidden:
            self.densities.append(Density(RecordedModel(joint, origin)))

    def restart(self, setup: Setup, options: Options) -> Setup | None:
        """The setup around a start from all the batches, or ``None`` if that start fails."""
        rows = [sum(p.batch for p in d.joint.program.opaque[:1]) or self.size for d in self.densities]

        def pooled(points: Tensor) -> Tensor:
            return torch.stack([count * density(points) for count, density in zip(rows, self.densities)]).sum(0) / sum(
                rows
            )

        family = setup.family
        start = dense_start(pooled, Gaussian(family.loc, Diagonal(family.start.conditional_sd())))
        if start.elbo == -math.inf:
            return None
        reach = max(1.0, self.size / sum(rows)) ** 0.5
        return replace(setup, family=whiten(start, setup.dim, reach, True, options))


def _arguments(args: tuple, kwargs: dict[str, Any]) -> list[Any]:
    return [*args, *kwargs.values()]
