"""Bernstein bases, and a smoothness prior for their coefficients."""

import math
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

#: The binomial coefficients of a higher degree come near to overflowing float64.
MAX_DEGREE = 1000


def bernstein(x: Tensor, degree: int, low: float, high: float) -> Tensor:
    """Bernstein polynomials 1 to ``degree`` on [low, high], of shape ``x.shape + (degree,)``.

    Polynomial 0 is left out: the full set sums to one, which would duplicate an intercept.
    Beyond the interval the basis keeps its value at the nearer end.

    >>> bernstein(torch.tensor([0.0, 5.0, 10.0]), degree=2, low=0, high=10).tolist()
    [[0.0, 0.0], [0.5, 0.25], [0.0, 1.0]]
    """
    x = as_real(x)
    require_degree(degree)
    require_range(low, high)
    position = (x.double() - low) / (high - low)
    return binomial_pmf(position.clamp(0, 1), int(degree))[..., 1:].to(x.dtype)


def monotone_bernstein(x: Tensor, degree: int, low: float, high: float) -> Tensor:
    """Tail sums of :func:`bernstein`. Each rises from 0 to 1, so positive weights give an increasing function.

    The weights, here called steps, are the differences between that function's successive Bernstein coefficients.
    Equal steps give a straight line.

    >>> basis = monotone_bernstein(torch.tensor([0.0, 5.0, 10.0]), degree=2, low=0, high=10)
    >>> (basis @ torch.ones(2)).tolist()
    [0.0, 1.0, 2.0]
    """
    return tail_sums(bernstein(x, degree, low, high))


def smoothness_tril(size: int, curves: int = 1, order: int = 3, ridge: float = 1e-4) -> Tensor:
    """The Cholesky factor L of a smoothness prior's covariance, for use as a ``MultivariateNormal``'s ``scale_tril``.

    The penalty γᵀ (L Lᵀ)⁻¹ γ is the sum of the squared differences of a curve's coefficients γ, plus ``ridge`` times
    the sum of their squares. Multiply L by an SD to set how rough the curve may be.

    :param size: The number of coefficients in a curve.
    :param curves: The number of independent curves. Coefficient k of curve j is at index ``k * curves + j``.
    :param order: The order of the differences. Order 2 leaves straight lines unpenalised, and order 3 parabolas.
    :param ridge: Makes the prior proper. Unpenalised shapes have the prior SD ``ridge ** -0.5``, times L's multiplier.

    >>> smoothness_tril(5, curves=2).shape
    torch.Size([10, 10])
    """
    require_integer("size", size)
    require_integer("curves", curves)
    require_integer("order", order, least=0)
    if not 0 < ridge < math.inf:
        raise ValueError(f"ridge must be positive and finite for the prior to be proper, but got {ridge!r}.")
    identity = torch.eye(size, dtype=torch.float64)
    differences = identity.diff(n=order, dim=0)
    precision = differences.T @ differences + ridge * identity
    tril = torch.linalg.cholesky(torch.linalg.inv(precision))
    return torch.kron(tril.contiguous(), torch.eye(curves, dtype=torch.float64)).to(torch.get_default_dtype())


def binomial_pmf(chance: Tensor, trials: int) -> Tensor:
    """The probabilities of 0 to ``trials`` successes, along a new last dimension: the full Bernstein basis."""
    successes = torch.arange(trials + 1, dtype=chance.dtype, device=chance.device)
    ways = chance.new_tensor([float(math.comb(trials, k)) for k in range(trials + 1)])
    return ways * chance[..., None] ** successes * (1 - chance[..., None]) ** (trials - successes)


def tail_sums(terms: Tensor) -> Tensor:
    return terms.flip(-1).cumsum(-1).flip(-1)


def as_real(values: Any, like: Tensor | None = None) -> Tensor:
    """A floating-point tensor as it is. Anything else takes the dtype and device of ``like``, or else the defaults."""
    if not isinstance(values, Tensor):
        values = torch.tensor(np.array(values, dtype=float), device=None if like is None else like.device)
    elif values.is_floating_point():
        return values
    return values.to(torch.get_default_dtype() if like is None else like.dtype)


def require_integer(name: str, value: Any, least: int = 1) -> None:
    number = value.item() if isinstance(value, Tensor) and value.dim() == 0 else value
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but got {value!r}.")


def require_degree(degree: int) -> None:
    require_integer("degree", degree)
    if degree > MAX_DEGREE:
        raise ValueError(f"The polynomial's degree must be at most {MAX_DEGREE}, but got {degree}.")


def require_range(low: Any, high: Any) -> None:
    valid = (low < high) & (high - low < math.inf)
    if not (valid.all() if isinstance(valid, Tensor) else valid):
        raise ValueError(f"low and high must be finite, with low < high, but got low={low} and high={high}.")
