"""What a fit is made of."""

from typing import NamedTuple

import torch

from ..guide.auto import AutoWaveletCopula
from ..model.program.shards import Shards
from ..model.sandbox.params import OwnParams
from ..model.target import Target
from ..output.source import Source
from ..verdict.decide import Verdict
from .loop import History


class FitState(NamedTuple):
    guide: AutoWaveletCopula
    target: Target
    params: OwnParams
    history: History
    verdict: Verdict

    def source(self) -> Source:
        """The chains if they corrected the guide, and otherwise the guide."""
        chains = self.verdict.chains if self.verdict.diagnosis.from_chains else None
        return Source(self.guide.approximation(), self.target, chains)


def common_seed(shards: Shards, seed: int | None) -> int | None:
    """The first process's seed, since the processes of a sharded fit must take the same random numbers."""
    if shards.count == 1:
        return seed
    return int(shards.first(torch.randint(2**31, ()) if seed is None else torch.tensor(seed)))
