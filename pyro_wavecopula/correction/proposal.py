"""What a verdict judges, and what a correction starts from: anything that can draw and give its log density."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximation import Approximation, Setup
from ..family.copulas import GaussianCopula
from ..family.factors import Diagonal, Factor

#: Draws are made in batches of at most this size, so that one recording of the density serves them all.
BATCH = 500


class Proposal(NamedTuple):
    """A distribution q over z, the model's flat unconstrained vector."""

    #: From a count to that many new draws, as batches of z ``(rows, dim)`` and log q(z) ``(rows,)``, in float64.
    batches: Callable[[int], Iterator[tuple[Tensor, Tensor]]]
    #: Whether q is known to be exact, and positive wherever the posterior is. If not, its weights prove nothing.
    covers_support: bool
    #: The model's sites and supports, and any conditioning. The rest only sets the coordinates of the chains:
    setup: Setup
    centre: Tensor  # about the posterior's centre, after the conditioning,
    factor: Factor  # and about a factor of its covariance.

    @classmethod
    def of(cls, approximation: Approximation, quickly: bool = True) -> "Proposal":
        """:param quickly: Whether the draws may be rounded differently from one call to the next."""
        setup, family = approximation.setup, approximation.family
        factor = family.copula.factor if isinstance(family.copula, GaussianCopula) else Diagonal(family.marginals.scale)
        batches = partial(_batches, approximation, quickly)
        return cls(batches, setup.family.base != "uniform", setup, family.marginals.loc, factor)


@torch.no_grad()
def _batches(approximation: Approximation, quickly: bool, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    setup = approximation.setup
    size = min(BATCH, setup.batch)
    for first in range(0, count, size):
        y, log_prob = approximation.family.from_noise(setup.noise(min(size, count - first)))
        z, log_dets = zip(*(setup.to_model(chunk, quickly) for chunk in y.split(setup.chunk)))
        yield torch.cat(z), (log_prob - torch.cat(log_dets) if setup.frame else log_prob)
