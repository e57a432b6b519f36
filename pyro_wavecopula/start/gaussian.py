"""A quick Gaussian fit to a log density, from first derivatives alone.

Each round draws antithetic points from the current Gaussian, regresses the gradients on them for the curvature, and
searches along the natural gradient for a better ELBO on the same points. Unlike a Laplace fit it needs no mode.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..family.factors import Diagonal, LowRank, Simple, Triangular

#: Maps points of shape (count, dim) to their log densities, differentiably.
LogDensity = Callable[[Tensor], Tensor]

_TOLERANCE = 0.02  # A gain in the ELBO, in nats, that is not worth another round.
_FAR_BETTER = 10.0  # In nats for each coordinate.
_FLATTEST = 0.01  # One round widens a direction at most tenfold.


class Gaussian(NamedTuple):
    loc: Tensor
    factor: Simple
    elbo: float = -math.inf  # Up to a constant.
    settled: bool = False
    stride: Tensor | float = math.inf  # How far one round may move each coordinate.


def narrowed(log_density: LogDensity, start: Gaussian) -> Gaussian:
    """The start, or one narrower by powers of 100 if that is far better.

    Unscaled data can put nearly all of a start where probabilities are clamped, and gradients there lead nowhere.
    """
    scale, shrinks = start.factor.marginal_sd(), start.loc.new_tensor([1, 1e-2, 1e-4, 1e-6, 1e-8])
    signs = 1 - 2 * (torch.arange(len(scale), device=scale.device) // scale.new_tensor([[1], [len(scale)]]) % 2)
    offsets = shrinks[:, None, None] * torch.cat([signs, -signs]) * scale
    with torch.no_grad():
        heights = log_density(start.loc + offsets.flatten(0, 1)).view(len(shrinks), -1).mean(1)
    elbo = (heights / len(scale) + shrinks.log()).nan_to_num(-math.inf)
    best = int(elbo.argmax())
    return start._replace(factor=Diagonal(scale * shrinks[best])) if elbo[best] > elbo[0] + _FAR_BETTER else start


def dense_start(
    log_density: LogDensity, start: Gaussian, rounds: int = 100, leave: Callable[[Gaussian], bool] | None = None
) -> Gaussian:
    """A full-covariance fit. A round takes O(dim) gradients and O(dim³) arithmetic.

    :param leave: Ends the fit, unsettled, once it is true of it.
    """
    dim, fit = len(start.loc), start._replace(factor=Triangular(as_triangle(start.factor)))
    noise = torch.randn(dim + 16, dim, dtype=fit.loc.dtype, device=fit.loc.device)
    noise = Triangular(torch.linalg.cholesky(noise.T @ noise / len(noise))).solve(noise)
    noise = torch.cat([noise, -noise])

    def propose(fit: Gaussian, gradients: Tensor) -> Callable[[float], Gaussian]:
        tril = fit.factor.tril  # type: ignore[union-attr]
        curvature = -noise.T @ gradients @ tril / len(noise)
        values, vectors = torch.linalg.eigh(0.5 * (curvature + curvature.T))
        axes = tril @ vectors
        slope = gradients.mean(0) @ axes

        def at(fraction: float) -> Gaussian:
            precision = (1 - fraction + fraction * values.abs()).clamp(min=_FLATTEST)
            upper = torch.linalg.qr((axes / precision.sqrt()).T, mode="r")[1]
            factor = Triangular(upper.T * upper.diagonal().sign())
            return _moved(fit, fraction * axes @ (slope / precision))._replace(factor=factor)

        return at

    return _ascend(log_density, fit, noise, propose, rounds, _TOLERANCE, leave)


def diagonal_start(log_density: LogDensity, start: Gaussian, rounds: int = 40, pairs: int = 4) -> Gaussian:
    """A diagonal fit, at a cost linear in the dimension. Its scales are conditional SDs."""
    fit = start._replace(factor=Diagonal(start.factor.marginal_sd()))
    noise = (2 * torch.randint(2, (pairs, len(fit.loc)), device=fit.loc.device) - 1).to(fit.loc)
    noise = torch.cat([noise, -noise])

    def propose(fit: Gaussian, gradients: Tensor) -> Callable[[float], Gaussian]:
        scale = fit.factor.marginal_sd()
        samples = -noise * (gradients - gradients.mean(0)) * scale
        # Correlations make the estimate noisy. Erring high keeps a chance zero from blowing a scale up.
        curvature = samples.mean(0).abs().maximum(samples.std(0) / math.sqrt(pairs))

        def at(fraction: float) -> Gaussian:
            precision = (1 - fraction + fraction * curvature).clamp(min=0.1)
            factor = Diagonal(scale / precision.sqrt())
            return _moved(fit, fraction * scale**2 * gradients.mean(0) / precision)._replace(factor=factor)

        return at

    return _ascend(log_density, fit, noise, propose, rounds, _TOLERANCE * max(1, len(fit.loc) / 10))


def low_rank_start(log_density: LogDensity, start: Gaussian, rank: int) -> Gaussian:
    """A diagonal fit, then L-BFGS for its location and Lanczos for the directions that it gets most wrong."""
    fit = start
    for _ in range(3):
        fit = diagonal_start(log_density, fit, rounds=12)
        fit, gain = _relocate(log_density, fit)
        if gain < 1:
            break
    scale, dim = fit.factor.marginal_sd(), len(fit.loc)
    basis: list[Tensor] = []
    images: list[Tensor] = []
    direction = torch.randn_like(scale)
    for _ in range(min(dim, 3 * rank + 20)):
        for _ in range(2 if basis else 0):
            direction = direction - torch.stack(basis).T @ (torch.stack(basis) @ direction)
        basis.append(direction / direction.norm())
        gradients = evaluate(log_density, fit.loc + torch.stack([basis[-1], -basis[-1]]) * scale)[1]
        images.append((0.5 * (gradients[1] - gradients[0]) * scale).nan_to_num(0, 0, 0))
        direction = images[-1] + 1e-8 * torch.randn_like(scale)
    curvature = torch.stack(basis) @ torch.stack(images).T
    values, vectors = torch.linalg.eigh(0.5 * (curvature + curvature.T))
    values = values.abs().clamp(min=1e-8)
    chosen = values.log().abs().argsort(descending=True)[:rank]
    directions = torch.stack(basis).T @ vectors[:, chosen]
    noise = torch.randn(4, dim, dtype=scale.dtype, device=scale.device)
    noise = torch.cat([noise, -noise])
    # The curvature is local, so a flat direction is widened only as far as the ELBO allows.
    options = [
        LowRank(scale, directions * (values[chosen].clamp(min=least).rsqrt() - 1), directions)
        for least in (1, 1e-2, 1e-8)
    ]
    return max((_score(log_density, fit._replace(factor=f), noise, False)[0] for f in options), key=lambda g: g.elbo)


def as_triangle(factor: Simple) -> Tensor:
    """The Cholesky factor of the same covariance."""
    if isinstance(factor, Triangular):
        return factor.tril
    upper = torch.linalg.qr(factor.apply(torch.diag(torch.ones_like(factor.scale))), mode="r")[1]
    return upper.T * upper.diagonal().sign()


def _ascend(
    log_density: LogDensity,
    fit: Gaussian,
    noise: Tensor,
    propose: Callable,
    rounds: int,
    tolerance: float,
    leave: Callable | None = None,
) -> Gaussian:
    fit, gradients = _score(log_density, fit, noise)
    for _ in range(12):
        if fit.elbo > -math.inf:
            break
        fit, gradients = _score(log_density, fit._replace(factor=_shrink(fit.factor)), noise)
    for _ in range(rounds if fit.elbo > -math.inf else 0):
        if leave and leave(fit):
            break
        step = propose(fit, gradients)
        for halvings in range(24):
            trial, trial_gradients = _score(log_density, step(0.5**halvings), noise)
            if trial.elbo > fit.elbo - tolerance:
                break
        if not trial.elbo > fit.elbo:
            return fit._replace(settled=trial.elbo > fit.elbo - tolerance)
        # Newton's steps crawl down an exponential wall, such as a scale that starts far too small.
        gain = trial.elbo - fit.elbo
        while gain > 10 * len(fit.loc):
            further = _moved(fit, 2 * (trial.loc - fit.loc))._replace(factor=trial.factor)
            further, further_gradients = _score(log_density, further, noise)
            if not further.elbo > trial.elbo:
                break
            trial, trial_gradients = further, further_gradients
        fit, gradients = trial, trial_gradients
        if gain < tolerance:
            return fit._replace(settled=True)
    return fit


def _moved(fit: Gaussian, move: Tensor) -> Gaussian:
    stride = torch.as_tensor(fit.stride).to(move)
    return fit._replace(loc=fit.loc + move.clamp(-stride, stride), settled=False)


def _relocate(log_density: LogDensity, fit: Gaussian) -> tuple[Gaussian, float]:
    """Move the location by L-BFGS, on fixed points. Also gives the gain in the ELBO."""
    scale = fit.factor.marginal_sd()
    noise = torch.randn(2, len(scale), dtype=scale.dtype, device=scale.device) * scale
    points = fit.loc + torch.cat([noise, -noise])
    shift = torch.zeros_like(scale, requires_grad=True)
    gain = maximise(lambda: log_density(points + shift * scale).mean(), [shift], 60)
    return fit._replace(loc=fit.loc + shift.detach() * scale), gain


def maximise(objective: Callable[[], Tensor], leaves: list[Tensor], iterations: int) -> float:
    """Leave ``leaves`` at the best point that L-BFGS finds, and return the gain."""
    heights: list[float] = []
    best = [leaf.detach().clone() for leaf in leaves]

    def closure() -> float:
        height = objective()
        gradients = torch.autograd.grad(height, leaves, materialize_grads=True)
        finite = bool(height.isfinite()) and all(g.isfinite().all() for g in gradients)
        if finite and height > max(heights, default=-math.inf):
            best[:] = [leaf.detach().clone() for leaf in leaves]
        heights.extend([height.item()] if finite else [])
        for leaf, gradient in zip(leaves, gradients):
            leaf.grad = -gradient.contiguous() if finite else torch.zeros_like(leaf)
        return -height.item() if finite else 1e6 - min(heights, default=0.0)

    kept = [leaf.grad for leaf in leaves]
    optimiser = torch.optim.LBFGS(
        leaves,
        max_iter=iterations,
        history_size=20,
        tolerance_grad=0,
        tolerance_change=1e-12,
        line_search_fn="strong_wolfe",
    )
    optimiser.step(closure)
    for leaf, value, gradient in zip(leaves, best, kept):
        leaf.data.copy_(value)
        leaf.grad = gradient
    return max(heights) - heights[0] if heights else 0.0


def evaluate(log_density: LogDensity, points: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        values = log_density(points.requires_grad_())
        return values.detach(), torch.autograd.grad(values.sum(), points)[0]


def _score(log_density: LogDensity, fit: Gaussian, noise: Tensor, gradient: bool = True) -> tuple[Gaussian, Tensor]:
    points = fit.loc + fit.factor.apply(noise)
    values, gradients = evaluate(log_density, points) if gradient else (log_density(points).detach(), points)
    elbo = (values.mean() + fit.factor.log_det()).item()
    return fit._replace(elbo=elbo if math.isfinite(elbo + gradients.square().sum()) else -math.inf), gradients


def _shrink(factor: Simple) -> Simple:
    return Triangular(factor.tril / 10) if isinstance(factor, Triangular) else Diagonal(factor.scale / 10)
