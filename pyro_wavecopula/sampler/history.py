"""What a run of chains keeps: its later draws, thinned to fit in memory, and what it needs in order to go on."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .adaptation import Tuning

#: The draws of the first iterations are dropped: at least this many, and this share of the run.
WARM_UP, WARM_UP_SHARE = 24, 0.15


class Draw(NamedTuple):
    """One iteration of every chain."""

    iteration: int
    position: Tensor  # (chains, dim)
    statistics: dict[str, Tensor]  # Each (chains,). "diverging" counts the divergences since the draw before.


@dataclass
class ChainHistory:
    """:ivar latest: The chains' positions now, of shape ``(chains, dim)``.
    :ivar capacity: The most iterations to keep. Beyond it, every other one is dropped and ``spacing`` doubles.
    :ivar gradients: How many each chain has used.
    :ivar coordinates: The name of the coordinates that the chains are in, whose ``tuning`` this is.
    :ivar costs: By the name of any coordinates that were tried, what an effective draw cost in them.
    :ivar jumps: What defines the Metropolis moves that follow each trajectory, if there are any.
    """

    latest: Tensor
    capacity: int
    draws: list[Draw] = field(default_factory=list)
    iterations: int = 0
    gradients: int = 0
    spacing: int = 1
    coordinates: str = "model"
    tuning: Tuning | None = None
    costs: dict[str, float] = field(default_factory=dict)
    jumps: dict[str, Any] | None = None

    @property
    def chains(self) -> int:
        return len(self.latest)

    def add(self, position: Tensor, statistics: dict[str, Tensor]) -> None:
        if self.draws:  # Chains from an earlier release go on with the statistics that they have.
            statistics = {name: statistics[name] for name in self.draws[0].statistics}
        self.latest, self.iterations = position, self.iterations + 1
        draws = [*self.draws, Draw(self.iterations, position, statistics)]
        if len(draws) > 1 and draws[-2].iteration % self.spacing:
            draws[-2:] = [_merge(*draws[-2:])]
        first = max(min(WARM_UP, self.iterations // 2), WARM_UP_SHARE * self.iterations)
        draws = [draw for draw in draws if draw.iteration > first]
        if len(draws) > self.capacity:
            self.spacing *= 2
            draws = _thin(draws, self.spacing)
        self.draws = draws

    def positions(self) -> Tensor:
        """Of shape ``(kept iterations, chains, dim)``."""
        return torch.stack([draw.position for draw in self.draws])

    def statistic(self, name: str) -> Tensor:
        """Of shape ``(kept iterations, chains)``."""
        return torch.stack([draw.statistics[name] for draw in self.draws])


def _merge(earlier: Draw, later: Draw) -> Draw:
    diverging = earlier.statistics["diverging"] + later.statistics["diverging"]
    return later._replace(statistics=later.statistics | {"diverging": diverging})


def _thin(draws: list[Draw], spacing: int) -> list[Draw]:
    kept = draws[:1]
    for draw in draws[1:]:
        if kept[-1].iteration % spacing:
            kept[-1] = _merge(kept[-1], draw)
        else:
            kept.append(draw)
    return kept
