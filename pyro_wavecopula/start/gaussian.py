"""A quick Gaussian fit to a log density, from first derivatives alone.

Each round takes antithetic points z = m + F ε of the current Gaussian N(m, F Fᵀ), and regresses their gradients g on ε
for the mean curvature in its units, H = -E[ε gᵀ] F. A natural-gradient step of fraction t then gives

    precision = (1 - t) I + t |H|,    m ← m + t F precision⁻¹ Fᵀ E[g],    F ← F precision^(-1/2).

The ε are fixed, so the ELBO is a plain function of m and F, and t comes from a line search. Unlike a Laplace fit, this
needs no mode.
"""

import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..family.factors import Diagonal, LowRank, Simple, Triangular
from ..model.density.density import Evaluation

#: Maps points ``(count, dim)`` to their log densities ``(count,)``, differentiably.
LogDensity = Callable[[Tensor], Tensor]

#: A gain in the ELBO, in nats, that is not worth another round.
_TOLERANCE = 0.02
#: A diagonal fit's few points make its gains noisy, so it allows that much for every so many coordinates.
_COORDINATES_PER_TOLERANCE = 10
#: A gain, in nats for each coordinate, that shows a Gaussian to be nowhere near the posterior.
_FAR_BETTER = 10.0
#: The multiples of a start's SDs that :func:`narrowed` tries.
_NARROWINGS = [1, 1e-2, 1e-4, 1e-6, 1e-8]
#: A start that reaches where the density is not finite is shrunk by this factor, at most so many times.
_SHRINKAGE = 10
_MAX_SHRINKS = 12
#: The line search gives up at about float32's precision.
_MAX_HALVINGS = 24
#: A dense fit settles in some ten rounds, or in dozens from a start that is many orders of magnitude out.
_DENSE_ROUNDS = 100
#: Pairs of points beyond the dimension, which keep the regression of a dense round well conditioned.
_SPARE_PAIRS = 16
#: A round widens a direction at most tenfold; or about threefold in a diagonal fit, whose curvature is noisy.
_LEAST_PRECISION = 0.01
_LEAST_DIAGONAL_PRECISION = 0.1

#: A low-rank fit alternates so many diagonal rounds with L-BFGS, until that gains under so many nats.
_MAX_ALTERNATIONS = 3
_ROUNDS_PER_ALTERNATION = 12
_RELOCATION_TOLERANCE = 1.0
#: The extreme eigenvalues converge first, within a few Lanczos steps for each and a margin.
_LANCZOS_STEPS_PER_RANK = 3
_LANCZOS_SPARE_STEPS = 20
#: A curvature below this, in the diagonal fit's units, is rounding.
_ROUNDING = 1e-8
#: The curvature is local, so a flat direction is widened to each of these precisions, and the ELBO chooses.
_LOW_RANK_FLOORS = [1, _LEAST_PRECISION, _ROUNDING]
#: Pairs of points that make that choice, and pairs on which L-BFGS moves the location: few, as the models are large.
_CHOOSING_PAIRS = 4
_RELOCATING_PAIRS = 2
_RELOCATING_ITERATIONS = 60

#: L-BFGS's line search cannot take NaN. Such a point counts as this many nats worse than the worst so far.
_NOT_FINITE_PENALTY = 1e6
#: It keeps few past steps, as each is a vector of a large model, and stops only when nothing changes.
_LBFGS_HISTORY = 20
_LBFGS_TOLERANCE = 1e-12


class Gaussian(NamedTuple):
    """N(``loc``, F Fᵀ), with F the ``factor``."""

    loc: Tensor  # (dim,)
    factor: Simple
    elbo: float = -math.inf  # Up to a constant.
    settled: bool = False  # Whether another round would gain nothing.
    stride: Tensor | float = math.inf  # How far one round may move each coordinate.


class _Scored(NamedTuple):
    """A Gaussian with its ELBO, and the gradients at the points that gave it."""

    fit: Gaussian
    gradient: Tensor  # (points, dim)

    @property
    def elbo(self) -> float:
        return self.fit.elbo


#: From a fraction of a natural-gradient step to the Gaussian there.
_Step = Callable[[float], Gaussian]
#: A fit in progress. It yields the points that it needs, and is sent their evaluation, so that several fits can share
#: each call of the density.
Ascent = Generator[Tensor, Evaluation, Gaussian]


def narrowed(log_density: LogDensity, start: Gaussian) -> Gaussian:
    """The start, or one narrower by powers of 100 if that is far better.

    Unscaled data can put nearly all of a start where probabilities are clamped, and gradients there lead nowhere.
    """
    scale = start.factor.marginal_sd()
    multiples = scale.new_tensor(_NARROWINGS)
    alternating = 1 - 2 * (torch.arange(len(scale), device=scale.device) % 2)
    corners = _antithetic(torch.stack([alternating.to(scale), torch.ones_like(scale)]))
    offsets = multiples[:, None, None] * corners * scale
    with torch.no_grad():
        log_densities = log_density(start.loc + offsets.flatten(0, 1)).view(len(multiples), -1)

    elbo_per_coordinate = (log_densities.mean(1) / len(scale) + multiples.log()).nan_to_num(-math.inf)
    best = int(elbo_per_coordinate.argmax())
    if elbo_per_coordinate[best] > elbo_per_coordinate[0] + _FAR_BETTER:
        return start._replace(factor=Diagonal(scale * multiples[best]))
    return start


def dense_points(dim: int) -> int:
    """How many points one call of the density takes in a dense fit."""
    return 2 * (dim + _SPARE_PAIRS)


def dense_start(
    log_density: LogDensity, start: Gaussian, rounds: int = _DENSE_ROUNDS, spare_pairs: int = _SPARE_PAIRS
) -> Gaussian:
    """A full-covariance fit. A round takes O(dim) gradients and O(dim³) arithmetic."""
    return run_together(log_density, [dense_ascent(start, rounds, spare_pairs=spare_pairs)])[0]


def dense_ascent(
    start: Gaussian,
    rounds: int = _DENSE_ROUNDS,
    leave: Callable[[Gaussian], bool] | None = None,
    spare_pairs: int = _SPARE_PAIRS,
) -> Ascent:
    """The steps of :func:`dense_start`.

    :param leave: Ends the fit, unsettled, once it is true of it.
    """
    noise = _normal_like(start.loc, len(start.loc) + spare_pairs)
    # With exactly unit covariance, one round fits a Gaussian density exactly.
    noise = Triangular(torch.linalg.cholesky(noise.T @ noise / len(noise))).solve(noise)
    noise = _antithetic(noise)

    def natural_step(fit: Gaussian, gradient: Tensor) -> _Step:
        tril = as_triangle(fit.factor)
        curvatures, directions = _symmetric_eigen(-noise.T @ gradient @ tril / len(noise))
        axes = tril @ directions
        gradient_on_axes = gradient.mean(0) @ axes

        def at(fraction: float) -> Gaussian:
            precision = (1 - fraction + fraction * curvatures.abs()).clamp(min=_LEAST_PRECISION)
            moved = _moved(fit, fraction * axes @ (gradient_on_axes / precision))
            return moved._replace(factor=Triangular(_cholesky_of_rows((axes / precision.sqrt()).T)))

        return at

    start = start._replace(factor=Triangular(as_triangle(start.factor)))
    return (yield from _ascent(start, noise, natural_step, rounds, _TOLERANCE, leave))


def diagonal_start(log_density: LogDensity, start: Gaussian, rounds: int = 40, pairs: int = 4) -> Gaussian:
    """A diagonal fit, at a cost linear in the dimension. Its scales are conditional SDs."""
    dim = len(start.loc)
    signs = 2 * torch.randint(2, (pairs, dim), device=start.loc.device) - 1
    noise = _antithetic(signs.to(start.loc))

    def natural_step(fit: Gaussian, gradient: Tensor) -> _Step:
        scale = fit.factor.marginal_sd()
        estimates = -noise * (gradient - gradient.mean(0)) * scale
        # Correlations make the estimate noisy. Erring high keeps a chance zero from blowing a scale up.
        standard_error = estimates.std(0) / math.sqrt(pairs)
        curvature = estimates.mean(0).abs().maximum(standard_error)

        def at(fraction: float) -> Gaussian:
            precision = (1 - fraction + fraction * curvature).clamp(min=_LEAST_DIAGONAL_PRECISION)
            moved = _moved(fit, fraction * scale**2 * gradient.mean(0) / precision)
            return moved._replace(factor=Diagonal(scale / precision.sqrt()))

        return at

    start = start._replace(factor=Diagonal(start.factor.marginal_sd()))
    tolerance = _TOLERANCE * max(1, dim / _COORDINATES_PER_TOLERANCE)
    return run_together(log_density, [_ascent(start, noise, natural_step, rounds, tolerance)])[0]


def low_rank_start(log_density: LogDensity, start: Gaussian, rank: int) -> Gaussian:
    """A diagonal fit, then L-BFGS for its location and Lanczos for the directions that it gets most wrong."""
    fit = start
    for _ in range(_MAX_ALTERNATIONS):
        fit = diagonal_start(log_density, fit, _ROUNDS_PER_ALTERNATION)
        fit, gain = _relocate(log_density, fit)
        if gain < _RELOCATION_TOLERANCE:
            break

    curvatures, directions = _extreme_curvatures(log_density, fit, rank)
    noise = _antithetic(_normal_like(fit.loc, _CHOOSING_PAIRS))
    candidates = []
    for floor in _LOW_RANK_FLOORS:
        stretch = curvatures.clamp(min=floor).rsqrt()
        factor = LowRank(fit.factor.marginal_sd(), directions * (stretch - 1), directions)
        log_densities = log_density(fit.loc + factor.apply(noise)).detach()
        candidates.append(fit._replace(factor=factor, elbo=_elbo(log_densities, factor)))
    return max(candidates, key=lambda candidate: candidate.elbo)


def run_together(log_density: LogDensity, ascents: Sequence[Ascent]) -> list[Gaussian]:
    """Run fits in lockstep, with one call of the density for all of them.

    A fit that has ended keeps its place in the batch, since each new size of batch would be recorded afresh.
    """
    points = [next(ascent) for ascent in ascents]
    sizes = [len(rows) for rows in points]
    ended: dict[int, Gaussian] = {}
    while len(ended) < len(ascents):
        found = evaluate(log_density, torch.cat(points))
        evaluations = map(Evaluation, found.log_density.split(sizes), found.gradient.split(sizes))
        for index, evaluation in enumerate(evaluations):
            if index in ended:
                continue
            try:
                points[index] = ascents[index].send(evaluation)
            except StopIteration as end:
                ended[index] = end.value
    return [ended[index] for index in range(len(ascents))]


def as_triangle(factor: Simple) -> Tensor:
    """The Cholesky factor of the same covariance."""
    if isinstance(factor, Triangular):
        return factor.tril
    return _cholesky_of_rows(factor.apply(torch.diag(torch.ones_like(factor.scale))))


def evaluate(log_density: LogDensity, points: Tensor) -> Evaluation:
    with torch.enable_grad():
        values = log_density(points.requires_grad_())
        (gradient,) = torch.autograd.grad(values.sum(), points)
    return Evaluation(values.detach(), gradient)


def maximise(objective: Callable[[], Tensor], leaves: list[Tensor], iterations: int) -> float:
    """Leave ``leaves`` at the best point that L-BFGS finds, and return the gain."""
    seen: list[float] = []
    best = [leaf.detach().clone() for leaf in leaves]

    def loss() -> float:
        value = objective()
        gradients = torch.autograd.grad(value, leaves, materialize_grads=True)
        if not all(tensor.isfinite().all() for tensor in (value, *gradients)):
            for leaf in leaves:
                leaf.grad = torch.zeros_like(leaf)
            return _NOT_FINITE_PENALTY - min(seen, default=0.0)

        if value > max(seen, default=-math.inf):
            best[:] = [leaf.detach().clone() for leaf in leaves]
        seen.append(value.item())
        for leaf, gradient in zip(leaves, gradients):
            leaf.grad = -gradient.contiguous()
        return -value.item()

    gradients_before = [leaf.grad for leaf in leaves]
    optimiser = torch.optim.LBFGS(
        leaves,
        max_iter=iterations,
        history_size=_LBFGS_HISTORY,
        tolerance_grad=0,
        tolerance_change=_LBFGS_TOLERANCE,
        line_search_fn="strong_wolfe",
    )
    optimiser.step(loss)
    for leaf, value, gradient in zip(leaves, best, gradients_before):
        leaf.data.copy_(value)
        leaf.grad = gradient
    return max(seen) - seen[0] if seen else 0.0


def _ascent(
    start: Gaussian,
    noise: Tensor,
    natural_step: Callable[[Gaussian, Tensor], _Step],
    rounds: int,
    tolerance: float,
    leave: Callable[[Gaussian], bool] | None = None,
) -> Ascent:
    """Take natural-gradient steps until one gains under ``tolerance``. The ELBO is -inf if no start is finite."""

    def score(fit: Gaussian) -> Generator[Tensor, Evaluation, _Scored]:
        found = yield fit.loc + fit.factor.apply(noise)
        usable = found.gradient.square().sum().isfinite()
        elbo = _elbo(found.log_density, fit.factor) if usable else -math.inf
        return _Scored(fit._replace(elbo=elbo), found.gradient)

    current = yield from score(start)
    for _ in range(_MAX_SHRINKS):
        if current.elbo > -math.inf:
            break
        current = yield from score(_shrunk(current.fit))
    if current.elbo == -math.inf:
        return current.fit

    for _ in range(rounds):
        if leave and leave(current.fit):
            break

        step = natural_step(current.fit, current.gradient)
        for halvings in range(_MAX_HALVINGS):
            trial = yield from score(step(0.5**halvings))
            if trial.elbo > current.elbo - tolerance:
                break
        gain = trial.elbo - current.elbo
        if gain <= 0:
            return current.fit._replace(settled=gain > -tolerance)

        current = trial
        if gain < tolerance:
            return current.fit._replace(settled=True)
    return current.fit


def _relocate(log_density: LogDensity, fit: Gaussian) -> tuple[Gaussian, float]:
    """Move the location by L-BFGS, on fixed points. Also gives the gain in the ELBO."""
    scale = fit.factor.marginal_sd()
    points = fit.loc + _antithetic(_normal_like(scale, _RELOCATING_PAIRS) * scale)
    shift = torch.zeros_like(scale, requires_grad=True)
    gain = maximise(lambda: log_density(points + shift * scale).mean(), [shift], _RELOCATING_ITERATIONS)
    return fit._replace(loc=fit.loc + shift.detach() * scale), gain


def _extreme_curvatures(log_density: LogDensity, fit: Gaussian, rank: int) -> tuple[Tensor, Tensor]:
    """The curvatures ``(rank,)`` that are furthest from a diagonal fit's, and their directions ``(dim, rank)``.

    This is Lanczos's method in the fit's units, with differences of gradients for products with the Hessian.
    """
    scale = fit.factor.marginal_sd()
    basis = products = scale.new_zeros(0, len(scale))
    direction = torch.randn_like(scale)
    for _ in range(min(len(scale), _LANCZOS_STEPS_PER_RANK * rank + _LANCZOS_SPARE_STEPS)):
        for _ in range(2):  # One pass of Gram-Schmidt loses orthogonality.
            direction = direction - basis.T @ (basis @ direction)
        direction = direction / direction.norm()
        ahead, behind = evaluate(log_density, fit.loc + _antithetic(direction[None]) * scale).gradient
        product = (0.5 * (behind - ahead) * scale).nan_to_num(0, 0, 0)
        basis = torch.cat([basis, direction[None]])
        products = torch.cat([products, product[None]])
        direction = product + _ROUNDING * torch.randn_like(scale)  # The noise leads on where the basis is complete.

    curvatures, directions = _symmetric_eigen(basis @ products.T)
    curvatures = curvatures.abs().clamp(min=_ROUNDING)
    chosen = curvatures.log().abs().argsort(descending=True)[:rank]
    return curvatures[chosen], basis.T @ directions[:, chosen]


def _elbo(log_densities: Tensor, factor: Simple) -> float:
    elbo = (log_densities.mean() + factor.log_det()).item()
    return elbo if math.isfinite(elbo) else -math.inf


def _moved(fit: Gaussian, move: Tensor) -> Gaussian:
    stride = torch.as_tensor(fit.stride).to(move)
    return fit._replace(loc=fit.loc + move.clamp(-stride, stride), settled=False)


def _shrunk(fit: Gaussian) -> Gaussian:
    if isinstance(fit.factor, Triangular):
        return fit._replace(factor=Triangular(fit.factor.tril / _SHRINKAGE))
    return fit._replace(factor=Diagonal(fit.factor.scale / _SHRINKAGE))


def _cholesky_of_rows(rows: Tensor) -> Tensor:
    """The Cholesky factor of ``rows.T @ rows``, without squaring the condition number."""
    upper = torch.linalg.qr(rows, mode="r").R
    return upper.T * upper.diagonal().sign()


def _symmetric_eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    return torch.linalg.eigh(0.5 * (matrix + matrix.T))


def _normal_like(vector: Tensor, count: int) -> Tensor:
    return torch.randn(count, len(vector), dtype=vector.dtype, device=vector.device)


def _antithetic(rows: Tensor) -> Tensor:
    return torch.cat([rows, -rows])
