"""True marginal quantiles of every site, and the moments of the unconstrained vector."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..approximation import Approximation, affordable_draws, gather
from ..model.program.sites import columns

#: A hierarchy's means and scales are drawn without its effects, and so can have up to this many draws.
_MAX_CHEAP_DRAWS = 100_000
#: Moments are sums over so many evenly spaced normal scores, out to where the normal's mass is under rounding.
_NODES = 257
_LAST_SCORE = 8.0


@torch.no_grad()
def marginal_quantiles(approximation: Approximation, levels: Any) -> dict[str, Tensor]:
    """Exact where a site is a rising function of its own wavelet marginals; elsewhere from draws with a fixed seed."""
    setup = approximation.setup
    device = approximation.weights.device
    levels = torch.as_tensor(levels, dtype=torch.float64, device=device).reshape(-1)
    if not (len(levels) and ((levels >= 0) & (levels <= 1)).all()):
        raise ValueError(f"quantiles must be numbers from 0 to 1, but got {levels.tolist()}.")

    y = approximation.family.marginals.icdf(levels[:, None])
    result = setup.values(y[:, setup.places(torch.arange(setup.dim, device=device))])

    drawn = [site for site in setup.sites if site.dependent or not (site.rising and setup.has_own_marginals(site))]
    costly = [site for site in drawn if site.dependent or setup.is_conditioned(site)]
    cheap = [site for site in drawn if not (site.dependent or setup.is_conditioned(site))]
    for sites in filter(None, [costly, cheap]):
        size = sum(site.size for site in sites)
        count = affordable_draws(size, _MAX_CHEAP_DRAWS) if sites is cheap and setup.frame else affordable_draws(size)
        chunks = approximation.chunks(count, [site.name for site in sites], torch.Generator(device).manual_seed(0))
        for name, draws in gather(chunks, count).items():
            result[name] = draws.new_tensor(np.quantile(draws.cpu().numpy(), levels.cpu().numpy(), axis=0))
    return result


@torch.no_grad()
def moments(approximation: Approximation) -> tuple[Tensor, Tensor]:
    """The mean and the variance of z, each ``(dim,)``.

    A coordinate is f(x) for a standard normal x, so E z = ∫ f(x) φ(x) dx, which is summed over a grid. Those of a
    hierarchy may have no such f, and come from draws with a fixed seed.
    """
    setup = approximation.setup
    device = approximation.weights.device
    scores = torch.linspace(-_LAST_SCORE, _LAST_SCORE, _NODES, dtype=torch.float64, device=device)
    mass = (-0.5 * scores.square()).softmax(0)
    y = approximation.family.marginals.from_normal(scores[:, None])
    z = y[:, setup.places(torch.arange(setup.dim, device=device))]
    mean = mass @ z
    variance = mass @ (z - mean).square()

    if drawn := [site.name for site in setup.sites if not setup.has_own_marginals(site)]:
        at = columns(setup.sites, drawn).to(device)
        count = affordable_draws(len(at))
        generator = torch.Generator(device).manual_seed(0)
        sizes = [min(setup.chunk, count - first) for first in range(0, count, setup.chunk)]
        draws = torch.cat([approximation.draw(setup.noise(size, generator))[0][:, at] for size in sizes])
        variance[at], mean[at] = torch.var_mean(draws, 0)
    return mean.to(setup.dtype), variance.to(setup.dtype)
