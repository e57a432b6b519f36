"""Repeats a cheap warm start from other points, in case the first found a lesser mode."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..family.factors import Diagonal
from .gaussian import Gaussian, LogDensity, dense_start

_RESTARTS = 4
#: Two fits are of different modes when each one's mean is this many of the other's SDs away.
_APART = 8.0
#: A fit wins by this many nats, and a mode counts as a rival within as many.
_MARGIN = 3.0


def search(
    log_density: LogDensity, first: Gaussian, origin: Tensor, values: Callable[[Tensor], dict[str, Tensor]]
) -> tuple[Gaussian, str | None]:
    """The best of several fits, and a site in which another mode of like mass differs from it, if one was found.

    :param values: Gives each site's values for rows of flat vectors.
    """
    fits = [first]
    for attempt in range(_RESTARTS):
        if attempt % 2 == 0:
            offset = 4 * torch.rand_like(origin) - 2
        start = Gaussian(origin + (-1) ** attempt * offset, Diagonal(torch.full_like(origin, 0.1)), stride=first.stride)
        fits.append(dense_start(log_density, start, rounds=25, leave=lambda fit: not _apart(fit, first, 1.0)))
    best = max((fit for fit in fits if fit is first or fit.settled), key=lambda f: f.elbo + _MARGIN * (f is first))
    like = (fit for fit in fits if fit.elbo > best.elbo - _MARGIN)
    rivals = (fit for fit in like if _apart(fit, best, _APART) and _apart(best, fit, _APART))
    return best, next(filter(None, (_differing_site(best, rival, values) for rival in rivals)), None)


def _apart(fit: Gaussian, other: Gaussian, sds: float) -> bool:
    return bool(other.factor.solve(fit.loc - other.loc).norm() > sds * max(1, len(fit.loc) / 10) ** 0.5)


def _differing_site(best: Gaussian, rival: Gaussian, values: Callable[[Tensor], dict[str, Tensor]]) -> str | None:
    """``None`` if the two differ only by the order of each site's values, as a mixture's relabellings do."""
    noise = torch.randn(64, len(best.loc)).to(best.loc)
    first, second = (values(fit.loc + fit.factor.apply(noise)) for fit in (best, rival))
    gaps = {}
    for name in first:
        a, b = (draws[name].reshape(len(noise), -1).sort(1)[0] for draws in (first, second))
        gaps[name] = ((a.mean(0) - b.mean(0)) / (a.std(0) + b.std(0))).nan_to_num(0).abs().max().item()
    name = max(gaps, key=gaps.__getitem__)
    return name if gaps[name] > 2 else None
