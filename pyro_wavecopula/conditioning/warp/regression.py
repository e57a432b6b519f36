"""Fits a warp: measures the effects' conditionals at a design of θ, and regresses their shapes on θ.

It is a Gaussian-process regression. Each output has its own signal and noise, chosen by marginal likelihood, so that
an effect whose measurements are only noise is left alone.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.density.density import CHUNK_ELEMENTS
from .quadrature import NODES, Gradient, Warpable, measure
from .spline import KNOTS, REACH, RadialBasis, Warp

#: The candidates for an output's noise over its signal. The last leaves it at zero.
_NOISE_RATIOS = [1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 1e2, 1e6]
#: The candidates for the kernel's length, in SDs of the design, and for the power of relevance that divides it.
_LENGTHS = [1.5, 3.0]
_RELEVANCE_POWERS = [0.0, 0.25, 0.5]
#: The kernel is chosen to fit the first few shape coefficients, which matter most: shift, scale, skew and tails.
_MAIN_MODES = 4


class _Regression(NamedTuple):
    kernel: RadialBasis
    weights: Tensor  # (points, outputs)
    evidence: float  # The log marginal likelihood, up to a constant.


def fit_warp(frame: Warpable, gradient: Gradient, points: Tensor) -> Warp:
    """A warp that improves on the frame's present one, for θ among the design ``points`` (count, θ)."""
    sd = points.std(0)
    values, vectors = torch.linalg.eigh(torch.atleast_2d(torch.corrcoef(points.T)))
    # The symmetric root keeps each whitened coordinate closest to one of θ's, along which its long tails lie.
    whitener = (vectors * values.clamp(min=torch.finfo(sd.dtype).eps).rsqrt()) @ vectors.T / sd[:, None]
    kernel = RadialBasis(points.mean(0), whitener, torch.diag(torch.ones_like(sd)), points)

    rows = max(1, CHUNK_ELEMENTS // (NODES * len(frame.order) + frame.elements))
    parameters = torch.cat([measure(frame, gradient, chunk) for chunk in points.split(rows)])
    basis = _modes().to(points)
    modes = parameters.nan_to_num(0, 0, 0) @ basis

    kernel = _choose_kernel(kernel, modes[..., :_MAIN_MODES].flatten(1))
    weights = _regress(kernel, modes.flatten(1)).weights.view_as(modes)
    return Warp(kernel, weights @ torch.linalg.inv(basis))


def _modes() -> Tensor:
    """Takes a spline's parameters to its shift, then the coefficients of its log derivative on polynomials in η.

    They are orthogonal under the normal, so that the noise of the rough ones does not blur the smooth ones.
    """
    knots = torch.linspace(-REACH, REACH, KNOTS, dtype=torch.float64)
    root_mass = (-0.5 * knots.square()).softmax(0).sqrt()[:, None]
    orthogonal = torch.linalg.qr(root_mass * torch.linalg.vander(knots))[0]
    return torch.block_diag(knots.new_ones(1, 1), root_mass * orthogonal)


def _choose_kernel(kernel: RadialBasis, outputs: Tensor) -> RadialBasis:
    """The kernel with the highest marginal likelihood. Its length is shorter where the outputs change faster in θ."""
    inputs = kernel.squashed(kernel.points)
    coefficients = torch.linalg.pinv(inputs - inputs.mean(0)) @ outputs
    relevance, directions = torch.linalg.eigh(coefficients @ coefficients.T)
    relevance = (relevance / relevance[-1]).nan_to_num(1.0).clamp(min=0)

    metrics = (
        directions * relevance**power / length for length, power in itertools.product(_LENGTHS, _RELEVANCE_POWERS)
    )
    regressions = (_regress(replace(kernel, metric=metric), outputs) for metric in metrics)
    return max(regressions, key=lambda regression: regression.evidence).kernel


def _regress(kernel: RadialBasis, outputs: Tensor) -> _Regression:
    """w = (K + λ I)⁻¹ y for each column y of ``outputs``, with the λ that makes y ~ N(0, s² (K + λ I)) most likely."""
    values, vectors = torch.linalg.eigh(kernel(kernel.points))
    rotated = vectors.T @ outputs
    variances = values.clamp(min=0) + values.new_tensor(_NOISE_RATIOS)[:, None]

    signal = ((1 / variances) @ rotated.square()).clamp(min=torch.finfo(values.dtype).tiny)
    evidence, best = (-0.5 * (len(values) * signal.log() + variances.log().sum(1, keepdim=True))).max(0)
    return _Regression(kernel, vectors @ (rotated / variances[best].T), evidence.sum().item())
