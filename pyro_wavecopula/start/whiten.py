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
#: Beside a conditioning that factorises a matrix of some order, a dense copula this much larger costs little.
_BESIDE_CONDITIONING = 1.25
DEFAULT_RANK = 10
#: A shape's weights are multiplied by this, and by its conditional over its marginal SD, since noise in the shapes
#: would spoil a tight correlation.
_SHAPE_PACE = 2
#: η's shapes begin nearly right, so they move slowly.
_PACE_OF_ETA = 0.6
#: Without a warm start the shapes are slowed by this factor, or they would distort to make up for a wrong location.
_COLD_PACE = 0.25
#: A dense copula holds so many float64 matrices: its weights, gradient, Adam's moments, the start and their products.
_MATRICES_HELD = 14
#: It may take this share of the memory, which is taken to be so many bytes if the system does not say.
_USABLE, _USUAL_MEMORY = 0.8, 16e9


def whiten(start: Gaussian, dim: int, reach: float, warm: bool, options: Options, work: int = 0) -> Whitened:
    """The family around a start that covers θ, the first of ``dim`` coordinates. The rest are η.

    :param work: The arithmetic of one draw's conditioning.
    """
    factor, head = start.factor, len(start.loc)
    own_pace = _SHAPE_PACE * factor.conditional_sd() / factor.marginal_sd()
    pace = torch.cat([own_pace, start.loc.new_full((dim - head,), _PACE_OF_ETA)])
    if not warm and options.base == "normal":
        pace = pace * _COLD_PACE

    copula = options.copula
    if copula == "auto":
        is_affordable = head <= max(MAX_DENSE, _BESIDE_CONDITIONING * work ** (1 / 3))
        copula = "gaussian" if is_affordable and options.rank is None else "lowrank"
    is_large = options.copula == "auto" and dim > MAX_DENSE_CONDITIONED
    if not (copula == "lowrank" or is_large):
        factor, head = _extend(factor, dim - head), dim

    directions = start.loc.new_zeros(head, 0)
    if copula == "lowrank":
        factor = _as_low_rank(factor, min(head, options.rank or DEFAULT_RANK))
        directions = factor.right
    elif copula == "gaussian" and isinstance(factor, LowRank):
        factor = Triangular(as_triangle(factor))
    loc = torch.nn.functional.pad(start.loc, (0, dim - len(start.loc)))
    can_bend = len(start.loc) < dim and len(start.loc) <= MAX_LOADINGS and copula != "independent"
    bending = len(start.loc) if can_bend else 0
    marginals = options.base, options.wavelet, options.knots
    return Whitened(loc, factor, bending, pace, reach, warm, copula, directions, *marginals, curved=bending > 1)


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
    needed = _MATRICES_HELD * 8 * dim**2
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else _USUAL_MEMORY
    if needed > _USABLE * memory:
        raise ModelError(
            f"copula='gaussian' over {dim:,} latents needs about {needed / 1e9:,.0f} GB of memory, and this machine "
            f"has {memory / 1e9:.0f} GB. Use copula='lowrank' or 'auto'."
        )
