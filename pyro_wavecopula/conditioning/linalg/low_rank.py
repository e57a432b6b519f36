"""Conditioning with far fewer data than effects, where the likelihood's curvature H = RᵀR has a low rank."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

#: R may have one row for this many effects. With more rows, a dense factorisation is as cheap.
_EFFECTS_PER_ROW = 3
#: The range of H is sampled by this many random products at first, and then by twice as many each time.
_FIRST_PRODUCTS = 32
#: An eigenvalue is rounding if it is under this power of the dtype's precision, times the largest.
_ROUNDING_POWER = 2 / 3


@dataclass
class LowRankCurvature:
    """The likelihood, where each effect makes one element of the predictor u. Vectors are in the effects' order."""

    root: Tensor  # R, of shape (rank, effects).
    source: Tensor  # For each effect, its element of u.
    centre: Tensor  # u at v₀.


def most_rows(effects: int) -> int:
    return effects // _EFFECTS_PER_ROW


def low_rank_root(times_curvature: Callable[[Tensor], Tensor], like: Tensor, epsilon: float) -> Tensor:
    """The root R of H, with eigenvalues made positive, by a randomised range finder (Halko and others, 2011).

    If R has :func:`most_rows` rows, then H may have a higher rank, and R holds only its leading part.

    :param like: A float64 vector with one element for each effect.
    :param epsilon: The precision of the products.
    """
    most, products = most_rows(len(like)), like.new_zeros(0, len(like))
    while True:
        count = min(most - len(products), max(_FIRST_PRODUCTS, len(products)))
        products = torch.cat([products, times_curvature(torch.randn(count, len(like)).to(like))])
        _, sizes, basis = torch.linalg.svd(products.nan_to_num(0, 0, 0), full_matrices=False)
        basis = basis[: max(1, int((sizes > epsilon**_ROUNDING_POWER * sizes[0]).sum()))]
        if len(basis) < len(products) or len(products) == most:
            break
    values, vectors = torch.linalg.eigh((times_curvature(basis) @ basis.T).nan_to_num(0, 0, 0))
    return values.abs().sqrt()[:, None] * vectors.T @ basis
