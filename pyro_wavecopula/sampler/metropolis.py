"""Metropolis-Hastings moves that need no gradient, so that they cross steps in a density and gaps between its modes.

They work on points x = (u, η) whose *reference* distribution is standard normal. The few leading coordinates u may
have any shape, which a mixture describes. The trailing ones η, if there are any, are nearly standard normal given u.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .hmc import choose
from .mixture import Mixture

#: The chances that u jumps to a draw from the mixture, takes a random-walk step, or has one coordinate drawn afresh
#: from the reference. Otherwise only η moves.
_JUMP, _WALK, _REDRAW = 0.6, 0.2, 0.1
#: The lengths of steps are spread evenly on the log scale, down to this share of a full step.
_SHORTEST = 0.03


class Population(NamedTuple):
    position: Tensor  # (points, dim)
    log_ratio: Tensor  # (points,): the log of the target's density over the reference's. It is -inf where that is zero.
    # Where the positions are a change of variables, the same points before it. They are only carried along.
    original: Tensor  # (points, dim)
    original_log_density: Tensor  # (points,)

    def take(self, rows: Tensor) -> "Population":
        return Population(*(column[rows] for column in self))


#: From positions to their population.
Evaluate = Callable[[Tensor], Population]


class Sweep(NamedTuple):
    population: Population
    jump_rate: float  # The share accepted of the jumps that kept nothing of the point before.


def sweep(evaluate: Evaluate, start: Population, mixture: Mixture, power: float = 1.0) -> Sweep:
    """One move of every point, which leaves the density reference × ratio^``power`` invariant.

    Each point picks its kind of move at random, so that one call of the density serves all the kinds. η moves by the
    preconditioned Crank-Nicolson rule (Cotter et al., 2013), which leaves the reference invariant.
    """
    count, leading = len(start.position), mixture.means.shape[1]
    u, eta = start.position[:, :leading], start.position[:, leading:]
    kind, walk_level, eta_level, column, threshold = torch.rand(5, count, 1, dtype=u.dtype, device=u.device)
    if not eta.shape[1]:
        kind = kind * (_JUMP + _WALK + _REDRAW)
    jumps, walks = kind < _JUMP, kind < _JUMP + _WALK
    redraws = ~walks & (kind < _JUMP + _WALK + _REDRAW)

    centre, offset = mixture.sample(count)
    redrawn = redraws & ((column * leading).long() == torch.arange(leading, device=u.device))
    moved = torch.where(redrawn, torch.randn_like(kind), u)
    moved = torch.where(walks, torch.where(jumps, centre + offset, u + 2 * _SHORTEST**walk_level * offset), moved)

    # Half of the jumps draw η afresh. Otherwise it moves only when u stays.
    is_fresh = jumps & (eta_level < 0.5) if eta.shape[1] else jumps
    eta_step = torch.where(walks | redraws, is_fresh.to(u.dtype), _SHORTEST**eta_level)
    noise = torch.randn(eta.shape, dtype=torch.float32, device=u.device)
    proposed = evaluate(torch.cat([moved, (1 - eta_step.square()).sqrt() * eta + eta_step * noise], 1))

    before, after = mixture.log_prob(torch.cat([u, moved])).chunk(2)
    log_odds = power * (proposed.log_ratio - start.log_ratio)
    log_odds += torch.where(walks[:, 0], 0.5 * (u.square() - moved.square()).sum(1), 0)
    log_odds += torch.where(jumps[:, 0], before - after, 0)
    accepted = threshold[:, 0].log() < log_odds

    jump_rate = (accepted & is_fresh[:, 0]).sum().item() / max(1, is_fresh.sum().item())
    return Sweep(choose(accepted, proposed, start), jump_rate)
