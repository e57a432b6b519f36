"""Splits a copula's noise in two, so that a few coordinates can be drawn from the first part alone."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .copulas import Copula, GaussianCopula
from .factors import Bordered, Diagonal, LowRank


class Leading(NamedTuple):
    places: Tensor  # The few coordinates, in increasing order.
    copula: GaussianCopula  # Takes the first noise to normal scores, of which theirs come first.
    join: Callable[[Tensor, Tensor], Tensor]  # The whole copula's noise, from rows of the first and the second.
    second_width: int


def leading_part(copula: Copula, few: Tensor) -> Leading | None:
    """θ's part, if η only loads on it. Otherwise that of the coordinates marked in ``few``, if the rank is low."""
    factor = getattr(copula, "factor", None)
    if isinstance(factor, Bordered):
        head = GaussianCopula(factor.head, validate_args=False)
        places = torch.arange(head.event_shape[0], device=few.device)
        return Leading(places, head, lambda first, second: torch.cat([first, second], 1), len(factor.tail))
    if isinstance(factor, Diagonal):
        no_columns = factor.scale.new_zeros(len(few), 0)
        factor = LowRank(factor.scale, no_columns, no_columns)
    return _of_low_rank(factor, few) if isinstance(factor, LowRank) and few.any() else None


def _of_low_rank(factor: LowRank, few: Tensor) -> Leading:
    """The few depend on the others' noise ε only through Qᵀ ε, where Q R is the others' rows of ``factor.right``.

    So the first noise is the few's own, and then t = Qᵀ ε. Given t and a second noise ε′, ε = ε′ + Q (t - Qᵀ ε′).
    """
    places, others = few.nonzero()[:, 0], (~few).nonzero()[:, 0]
    q, r = torch.linalg.qr(factor.right[others])
    own = LowRank(
        torch.cat([factor.scale[places], r.new_ones(len(r))]),
        torch.cat([factor.left[places], torch.zeros_like(r)]),
        torch.cat([factor.right[places], r]),
    )
    order = torch.cat([places, others]).argsort()

    def join(first: Tensor, second: Tensor) -> Tensor:
        theirs, t = first.split([len(places), len(r)], 1)
        return torch.cat([theirs, second + (t - second @ q) @ q.T], 1).index_select(1, order)

    return Leading(places, GaussianCopula(own, validate_args=False), join, len(others))
