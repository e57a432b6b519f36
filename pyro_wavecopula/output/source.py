"""Where a posterior's draws come from: the guide, or the chains that corrected it."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..approximation import Approximation, gather
from ..arguments import require_count, require_memory
from ..correction.chains import run_on
from ..correction.proposal import Proposal
from ..errors import ModelError
from ..model.program.replay import Values
from ..model.target import Target
from ..sampler.history import ChainHistory, Draw
from ..verdict.check import judge, warn_unless_ok
from ..verdict.plan import Plan

#: A request for draws shows a progress bar once it has taken this many seconds.
_PATIENCE = 3.0


class ChainDraws(NamedTuple):
    """Draws in the order (chain, draw)."""

    chunks: Iterator[Values]
    chains: int
    total: int
    statistics: dict[str, np.ndarray]  # Each (chains, total / chains). Empty for the guide's independent draws.


class Source(NamedTuple):
    approximation: Approximation
    target: Target
    history: ChainHistory | None = None  # With ``None``, the draws are the guide's.
    #: For one of Pyro's guides or a hand-written one, its draws. The approximation then only serves the chains.
    guide_chunks: Callable[[int, Sequence[str]], Iterator[Values]] | None = None

    def chunks(self, count: int, names: Sequence[str] | None = None) -> Iterator[Values]:
        """Draws of the latent sites, or of as many as the named sites need. Chains run on if they have kept too few."""
        count, latents = require_count("num_samples", count), [site.name for site in self.approximation.setup.sites]
        if self.history is None:
            needed = names if names and set(names) <= set(latents) else latents
            return (self.guide_chunks or self.approximation.chunks)(count, needed)
        return self._values(self._shuffled(self.history, count))

    def by_chain(self, count: int, names: Sequence[str] | None = None) -> ChainDraws:
        """Every chain, evenly thinned to the same length: ``count`` draws, rounded up to a multiple of the chains.

        Only a count that is smaller than the number of chains leaves any out.
        """
        count = require_count("num_samples", count)
        history = self.history
        if history is None:
            return ChainDraws(self.chunks(count, names), 1, count, {})
        require_memory(count, 2 * history.latest[0].nbytes)  # The chains' positions, and the sites' values.
        chains = min(count, history.chains)
        length = math.ceil(count / chains)
        missing = max(0, length - len(history.draws))
        further = islice(self._run_on(history), missing)
        draws = history.draws + list(tqdm(further, "Sampling", missing, leave=False, delay=_PATIENCE))
        picks = [(index + 1) * len(draws) // length - 1 for index in range(length)]

        z = torch.stack([draws[pick].position[:chains] for pick in picks], 1).flatten(0, 1)
        columns = {name: torch.stack([d.statistics[name][:chains] for d in draws], 1) for name in draws[0].statistics}
        statistics = {name: column[:, picks] for name, column in columns.items()}
        # A divergence in a dropped draw is shown at the next one kept.
        so_far = columns["diverging"].cumsum(1)[:, picks]
        statistics["diverging"] = so_far.diff(dim=1, prepend=torch.zeros_like(so_far[:, :1])) > 0
        arrays = {name: value.cpu().numpy() for name, value in statistics.items()}
        return ChainDraws(self._values(iter([z])), chains, len(z), arrays)

    def _shuffled(self, history: ChainHistory, count: int) -> Iterator[Tensor]:
        kept = history.positions().flatten(0, 1)
        missing = max(0, count - len(kept))
        for rows in torch.randperm(len(kept))[:count].split(self.approximation.setup.batch):
            yield kept[rows]
        further = self._run_on(history)
        while missing:
            draws = islice(further, min(len(history.draws), math.ceil(missing / history.chains)))
            z = torch.cat([draw.position for draw in draws])[:missing]
            missing -= len(z)
            yield z

    def _run_on(self, history: ChainHistory) -> Iterator[Draw]:
        return run_on(Proposal.of(self.approximation), self.target.density, history)

    def _values(self, batches: Iterator[Tensor]) -> Iterator[Values]:
        setup = self.approximation.setup
        return (setup.values(chunk) for z in batches for chunk in z.split(setup.batch))


def corrected_source(source: Source, proposal: Proposal, earlier: ChainHistory | None = None) -> Source:
    """Run chains until they converge, and warn if they do not."""
    if reason := source.target.obstacle():
        raise ModelError(f"Draws cannot be refined: {reason}.")
    verdict = judge(proposal, source.target, Plan(refine=True), earlier)
    if verdict.chains is None:
        raise ModelError(f"Draws cannot be refined. {' '.join(verdict.diagnosis.verdict())}")
    warn_unless_ok(verdict.diagnosis, stacklevel=4)
    return source._replace(history=verdict.chains)


def collect(chunks: Iterable[Values], count: int, names: Sequence[str] | None = None, is_shown: bool = True) -> Values:
    """Join ``count`` draws of the named entries, or of all. It refuses more than memory holds, and shows progress."""

    def watched() -> Iterator[Values]:
        with tqdm(
            desc="Drawing", total=count, unit=" draws", leave=False, disable=not is_shown, delay=_PATIENCE
        ) as bar:
            for index, chunk in enumerate(chunks):
                chosen = chunk if names is None else {name: chunk[name] for name in names}
                if index == 0:
                    require_memory(count, sum(value[0].nbytes for value in chosen.values()))
                yield chosen
                bar.update(len(next(iter(chunk.values()))))

    return gather(watched(), count)
