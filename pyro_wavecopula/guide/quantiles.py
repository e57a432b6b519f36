"""True marginal quantiles of every site."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..approximation import Approximation, gather


@torch.no_grad()
def marginal_quantiles(approximation: Approximation, levels: Any) -> dict[str, Tensor]:
    """Exact where a site is a rising function of its own wavelet marginals; elsewhere from draws with a fixed seed."""
    setup, device = approximation.setup, approximation.weights.device
    levels = torch.as_tensor(levels, dtype=torch.float64, device=device).reshape(-1)
    if not (len(levels) and ((levels >= 0) & (levels <= 1)).all()):
        raise ValueError(f"quantiles must be numbers from 0 to 1, but got {levels.tolist()}.")
    y = approximation.family.marginals.icdf(levels[:, None])
    result = setup.values(y[:, setup.places(torch.arange(setup.dim, device=y.device))])
    drawn = [s for s in setup.sites if s.dependent or not s.rising or setup.is_conditioned(s)]
    if drawn:
        count = min(10_000, max(1000, 30_000_000 // sum(site.size for site in drawn)))
        generator = torch.Generator(device).manual_seed(0)
        draws = gather(approximation.chunks(count, [site.name for site in drawn], generator), count)
        for name, value in draws.items():
            result[name] = value.new_tensor(np.quantile(value.cpu().numpy(), levels.cpu().numpy(), axis=0))
    return result
