"""Runs a dense warm start from several points at once, in case the first would find a lesser mode."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..cost import Cost
from ..family.factors import Diagonal
from .gaussian import Ascent, Gaussian, LogDensity, dense_ascent, dense_points, run_together

#: From rows of flat vectors to each site's values.
Values = Callable[[Tensor], dict[str, Tensor]]

#: Restarts come in mirrored pairs, so that both sides of the origin are tried in every coordinate.
_RESTART_PAIRS = 2
#: They begin within this distance of the origin, as Stan's and Pyro's chains do, and with Pyro's default SD.
_RADIUS = 2.0
_INITIAL_SD = 0.1
#: Restarts share the first fit's calls of the density. After this many, only one that is ahead of it goes on.
_CALLS = 40
#: Where a second mode has turned up there may be a third, so the restarts are repeated so many times.
_FURTHER_SEARCHES = 2
#: The nominal seconds that they may add to a call. The call's own overhead is paid once, so a slow loop is no obstacle.
_AFFORDABLE_SECONDS = 0.03
#: Above this many coordinates, the restarts' own factorisations would cost as much again.
_MAX_DIM = 200
#: A restart is abandoned once it is within this many SDs of the first fit.
_MERGED = 1.0
#: Two fits are of different modes when each one's mean is this many of the other's SDs away.
_APART = 8.0
#: Beyond this many coordinates, those distances grow with the root of the dimension, as a fit's own error does.
_FEW_COORDINATES = 10
#: A fit wins by this many nats, and a mode counts as a rival within as many.
_MARGIN = 3.0
#: A site tells two modes apart if, in so many draws, its means differ by so many times the sum of its SDs.
_DRAWS = 64
_SITE_GAP = 2.0


def is_affordable(cost: Cost, dim: int) -> bool:
    """Whether :func:`search` is worth its price, on a density of that cost."""
    return dim <= _MAX_DIM and 2 * _RESTART_PAIRS * dense_points(dim) * cost.point <= _AFFORDABLE_SECONDS


def search(
    log_density: LogDensity, start: Gaussian, initial_point: Tensor, values: Values
) -> tuple[Gaussian, str | None]:
    """The best of the dense fits from ``start`` and from points around ``initial_point``.

    Also gives a site in which another mode of like mass differs from it, if one was found.
    """
    first, *restarts = _fits(log_density, start, initial_point)
    for _ in range(_FURTHER_SEARCHES):
        if any(fit.settled and _are_apart(fit, first) for fit in restarts):
            restarts += _fits(log_density, first, initial_point)[1:]
    winners = [fit for fit in restarts if fit.settled and fit.elbo > first.elbo + _MARGIN]
    best = max(winners, key=lambda fit: fit.elbo, default=first)
    for fit in [first, *restarts]:
        if _is_rival(fit, best) and (site := _differing_site(best, fit, values)):
            return best, site
    return best, None


def _fits(log_density: LogDensity, start: Gaussian, initial_point: Tensor) -> list[Gaussian]:
    """The fit from ``start``, and then the restarts'."""
    first: Gaussian | None = None
    calls = 0

    def counted(points: Tensor) -> Tensor:
        nonlocal calls
        calls += 1
        return log_density(points)

    def first_ascent() -> Ascent:
        nonlocal first
        first = yield from dense_ascent(start)
        return first

    def is_spent(restart: Gaussian) -> bool:
        if first is None or restart.elbo > first.elbo + _MARGIN:
            return False
        return calls >= _CALLS or _distance(restart, first) <= _MERGED

    ascents = [first_ascent()]
    factor = Diagonal(torch.full_like(initial_point, _INITIAL_SD))
    for _ in range(_RESTART_PAIRS):
        offset = _RADIUS * (2 * torch.rand_like(initial_point) - 1)
        for loc in (initial_point + offset, initial_point - offset):
            ascents.append(dense_ascent(Gaussian(loc, factor, stride=start.stride), leave=is_spent))
    return run_together(counted, ascents)


def _is_rival(fit: Gaussian, best: Gaussian) -> bool:
    return fit.elbo > best.elbo - _MARGIN and _are_apart(fit, best)


def _are_apart(fit: Gaussian, other: Gaussian) -> bool:
    return min(_distance(fit, other), _distance(other, fit)) > _APART


def _distance(fit: Gaussian, other: Gaussian) -> float:
    """The Mahalanobis distance of one fit's mean under the other."""
    allowance = max(1, len(fit.loc) / _FEW_COORDINATES) ** 0.5
    return other.factor.solve(fit.loc - other.loc).norm().item() / allowance


def _differing_site(best: Gaussian, rival: Gaussian, values: Values) -> str | None:
    """``None`` if the two differ only by the order of each site's values, as a mixture's relabellings do."""
    noise = torch.randn(_DRAWS, len(best.loc)).to(best.loc)

    def sorted_draws(fit: Gaussian) -> dict[str, Tensor]:
        draws = values(fit.loc + fit.factor.apply(noise))
        return {name: value.reshape(_DRAWS, -1).sort(1).values for name, value in draws.items()}

    rivals = sorted_draws(rival)
    gaps = {name: _gap(draws, rivals[name]) for name, draws in sorted_draws(best).items()}
    name = max(gaps, key=lambda name: gaps[name])
    return name if gaps[name] > _SITE_GAP else None


def _gap(first: Tensor, second: Tensor) -> float:
    """The largest difference of two samples' column means, over the sum of their SDs."""
    gaps = (first.mean(0) - second.mean(0)) / (first.std(0) + second.std(0))
    return gaps.nan_to_num(0).abs().max().item()
