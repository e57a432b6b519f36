"""Mends a warm start that saw only one batch of the data, by repeating it on the first several."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..approximation import Setup
from ..family.factors import Diagonal
from ..model.density.density import Density
from ..model.density.joint import Joint
from ..model.density.recorded import RecordedModel
from ..model.witness.reconcile import checked_density
from ..options import Options
from .gaussian import Gaussian, dense_start
from .whiten import whiten

#: Each batch is kept, with a recording of its own. This many bring the start's error down almost sixfold.
_MAX_BATCHES = 32
#: Above this many coordinates, a dense start on all the batches costs more than it saves.
_MAX_DIM = 200


class EpochRestart:
    """Collects the batches of an epoch, or the first several, as the guide is trained on them."""

    def __init__(self, first: Density) -> None:
        plate = first.joint.program.opaque[0]
        self.densities = [first]
        self.total_rows = plate.size
        self.wanted = min(_MAX_BATCHES, math.ceil(plate.size / plate.batch))
        self.latest = _arguments(first.joint.program.args, first.joint.program.kwargs)

    @classmethod
    def of(cls, density: Density | None, setup: Setup) -> "EpochRestart | None":
        """A restart, if the start came from a batch that was given in the arguments."""
        if density is None or density.noisy or setup.dim > _MAX_DIM:
            return None
        if not density.joint.program.opaque:
            return None
        return cls(density)

    @property
    def full(self) -> bool:
        return len(self.densities) >= self.wanted

    def add(
        self, make_joint: Callable[[tuple, dict], Joint], initial_point: Tensor, args: tuple, kwargs: dict[str, Any]
    ) -> None:
        """Keep a batch, unless it is the last one again, as it is for each of several particles."""
        given = _arguments(args, kwargs)
        if len(given) == len(self.latest) and all(a is b for a, b in zip(given, self.latest)):
            return
        self.latest = given
        joint = make_joint(args, kwargs)
        if not joint.program.hidden:
            self.densities.append(checked_density(RecordedModel(joint, initial_point)))

    def restart(self, setup: Setup, options: Options) -> Setup | None:
        """The setup around a start from all the batches, or ``None`` if that start fails."""
        rows = [self._rows(density) for density in self.densities]

        def log_density(points: Tensor) -> Tensor:
            weighted = [count * density(points) for count, density in zip(rows, self.densities)]
            return torch.stack(weighted).sum(0) / sum(rows)

        family = setup.family
        start = dense_start(log_density, Gaussian(family.loc, Diagonal(family.start.conditional_sd())))
        if start.elbo == -math.inf:
            return None
        # Part of the data misplaces the posterior by about its own, wider, SD.
        reach = max(1.0, self.total_rows / sum(rows)) ** 0.5
        return replace(setup, family=whiten(start, setup.dim, reach, warm=True, options=options))

    def _rows(self, density: Density) -> int:
        plates = density.joint.program.opaque
        return plates[0].batch if plates else self.total_rows


def _arguments(args: tuple, kwargs: dict[str, Any]) -> list[Any]:
    return [*args, *kwargs.values()]
