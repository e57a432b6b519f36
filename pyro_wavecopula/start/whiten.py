"""Picks the copula, and builds the family around a Gaussian start."""

import os

import torch

from ..errors import ModelError
from ..family.factors import Diagonal, LowRank, Simple, Triangular
from ..family.whitened import MAX_LOADINGS, Whitened
from ..options import Options
from .gaussian import Gaussian, as_triangle

#: ``copula="auto"`` is Gaussian up to this many coordinates, and low-rank beyond.
MAX_DENSE = 1000
#: With conditioning, it leaves η out of the dense part above this many in all.
MAX_DENSE_CONDITIONED = 128
DEFAULT_RANK = 10


def whiten(start: Gaussian, dim: int, reach: float, warm: bool, options: Options, work: int = 0) -> Whitened:
    """The family around a start that covers θ, the first of ``dim`` coordinates. The rest are η.

    :param work: The arithmetic of one draw's conditioning. Beside a large factorisation, a dense copula costs little.
    """
    factor, head = start.factor, len(start.loc)
    pace = torch.cat([2 * factor.conditional_sd() / factor.marginal_sd(), start.loc.new_full((dim - head,), 0.6)])
    if not warm and options.base == "normal":
        pace = pace / 4  # Or the shapes contort to do the location's and the scale's work.
    copula = options.copula
    if copula == "auto":
        copula = "gaussian" if head <= max(MAX_DENSE, 1.25 * work ** (1 / 3)) and options.rank is None else "lowrank"
    if (
        copula == "independent"
        or options.copula == "gaussian"
        or (copula == "gaussian" and dim <= MAX_DENSE_CONDITIONED)
    ):
        factor, head = _extend(factor, dim - head), dim

    directions = start.loc.new_zeros(head, 0)
    if copula == "lowrank":
        factor = _as_low_rank(factor, min(head, options.rank or DEFAULT_RANK))
        directions = factor.right
    elif copula == "gaussian" and isinstance(factor, LowRank):
        factor = Triangular(as_triangle(factor))
    loc = torch.nn.functional.pad(start.loc, (0, dim - len(start.loc)))
    bending = (
        len(start.loc) if len(start.loc) < dim and len(start.loc) <= MAX_LOADINGS and copula != "independent" else 0
    )
    return Whitened(
        loc, factor, bending, pace, reach, warm, copula, directions, options.base, options.wavelet, options.knots
    )


def _extend(factor: Simple, extra: int) -> Simple:
    """With so many more coordinates, standard normal and independent."""
    if not extra:
        return factor
    ones = factor.marginal_sd().new_ones(extra)
    if isinstance(factor, Triangular) and extra <= MAX_DENSE:
        return Triangular(torch.block_diag(factor.tril, torch.diag(ones)))
    return Diagonal(torch.cat([factor.conditional_sd(), ones]))


def _as_low_rank(factor: Simple, rank: int) -> LowRank:
    if isinstance(factor, LowRank):
        return factor
    scale = factor.conditional_sd()
    if isinstance(factor, Diagonal):
        directions = torch.linalg.qr(torch.randn(len(scale), rank, dtype=scale.dtype, device=scale.device))[0]
        return LowRank(scale, torch.zeros_like(directions), directions)
    vectors, sds, _ = torch.linalg.svd(factor.tril / scale[:, None])
    chosen = sds.log().abs().argsort(descending=True)[:rank]
    return LowRank(scale, vectors[:, chosen] * (sds[chosen] - 1), vectors[:, chosen])


def check_memory(dim: int) -> None:
    # The weights, their gradient, the optimiser's moments, the start, and the products of a step.
    needed = 14 * 8 * dim**2
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 16e9
    if needed > 0.8 * memory:
        raise ModelError(
            f"copula='gaussian' over {dim:,} latents needs about {needed / 1e9:,.0f} GB of memory, and this machine "
            f"has {memory / 1e9:.0f} GB. Use copula='lowrank' or 'auto'."
        )
