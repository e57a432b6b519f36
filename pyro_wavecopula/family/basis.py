"""The wavelet basis: one step of the inverse discrete wavelet transform (IDWT), as a matrix."""

import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from types import ModuleType

import pywt
import torch
from torch import Tensor


@contextmanager
def _lent_pkg_resources() -> Iterator[None]:
    """pytorch-wavelets imports one function from ``pkg_resources``, which setuptools no longer ships.

    The stand-in lasts only for that import, so no other code can mistake it for the real module.
    """
    if sys.modules.get("pkg_resources") is not None:
        yield
        return
    stand_in = ModuleType("pkg_resources")
    vars(stand_in)["resource_stream"] = lambda package, name: resources.files(package).joinpath(name).open("rb")
    sys.modules["pkg_resources"] = stand_in
    try:
        yield
    finally:
        del sys.modules["pkg_resources"]


with _lent_pkg_resources():
    from pytorch_wavelets import DWT1DInverse

MIN_KNOTS = 4


def coefficient_count(wavelet: str, knots: int) -> int:
    """How many approximation coefficients give ``knots`` values, without wrapping one tail onto the other."""
    if isinstance(knots, bool) or not isinstance(knots, int) or knots < MIN_KNOTS:
        raise ValueError(f"knots must be an integer of at least {MIN_KNOTS}, but got {knots!r}.")
    return (knots + _filters(wavelet).rec_len - 1) // 2


def knot_count(wavelet: str, coefficients: int) -> int:
    """How many values the IDWT makes of that many coefficients."""
    return 2 * coefficients - _filters(wavelet).rec_len + 2


@functools.cache
def idwt_matrix(wavelet: str, knots: int) -> Tensor:
    """The float64 matrix ``W`` for which ``c @ W`` is the IDWT of ``c``: ``(coefficients, knots)``.

    That is the paper's equation (7) with zero details, which is its (20). ``W`` is its H*.
    """
    filters, count = _filters(wavelet), coefficient_count(wavelet, knots)
    inverse = DWT1DInverse(wave=filters, mode="zero")
    # The module rounds its filters to the default dtype.
    inverse.g0, inverse.g1 = torch.tensor([filters.rec_lo, filters.rec_hi], dtype=torch.float64).view(2, 1, 1, -1)
    return inverse((torch.eye(count, dtype=torch.float64)[:, None], [None]))[:, 0, :knots]


def coefficient_positions(wavelet: str, knots: int) -> Tensor:
    """Where each coefficient's basis function is centred, with the first knot at -1 and the last at 1."""
    taps = torch.tensor(_filters(wavelet).rec_lo, dtype=torch.float64)
    centre = (taps * torch.arange(len(taps))).sum() / taps.sum() - (len(taps) - 2)
    index = 2 * torch.arange(coefficient_count(wavelet, knots), dtype=torch.float64) + centre
    return 2 * index / (knots - 1) - 1


def _filters(wavelet: str) -> pywt.Wavelet:
    if isinstance(wavelet, str) and wavelet in _orthogonal():
        return _orthogonal()[wavelet]
    raise ValueError(f"wavelet must name an orthogonal wavelet, such as 'db2', 'sym4' or 'haar', but got {wavelet!r}.")


@functools.cache
def _orthogonal() -> dict[str, pywt.Wavelet]:
    wavelets = {name: pywt.Wavelet(name) for name in pywt.wavelist(kind="discrete")}
    return {name: filters for name, filters in wavelets.items() if filters.orthogonal}
