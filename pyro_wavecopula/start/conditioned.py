"""The warm start of a hierarchy: a Gaussian for θ alone, in turns with a frame that makes η standard normal."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..conditioning.expansion import Expander
from ..conditioning.frame import Frame
from ..conditioning.warp.regression import fit_warp
from ..conditioning.warp.spline import KNOTS
from ..family.factors import Diagonal
from ..model.density.density import Density
from .gaussian import Gaussian, dense_start, diagonal_start, evaluate
from .warm import require_finite, strides

#: θ gets a full covariance up to this many coordinates, or if a round takes under this many nominal seconds.
_ALWAYS_DENSE = 16
_CHEAP_DENSE_ROUND = 0.15
#: Where a draw costs over so many nominal seconds, a round has only so many pairs of points beyond θ's dimension.
_COSTLY_DRAW, _FEW_SPARE_PAIRS = 1e-3, 4
#: The Laplace approximation of the effects is recomputed after this many rounds on θ, for at most this many turns.
_ROUNDS_PER_TURN = 5
_MAX_TURNS = 12
#: The turns end once θ's mean moves by under half an SD, in root mean square.
_SETTLED = 0.5
#: Pairs of values of η: the least that a dense round takes, with one more for every two coordinates of θ.
_DENSE_PAIRS = 9
_DIAGONAL_PAIRS = 2
#: A batch of points holds the graph of about so many numbers at once.
_GRAPH_ELEMENTS = 30_000_000

#: A larger θ gets no warp, since the warp's regression on θ would need too many points.
_MAX_WARPED_THETA = 48
#: A warp's weights are kept with the guide and read at every step. These take 80 MB.
_MAX_WARP_WEIGHTS = 10_000_000
_MAX_WARP_ROUNDS = 4
#: A round of the warp is kept if it raises the ELBO by this much. Less would move θ by only hundredths of an SD.
_LEAST_GAIN = 0.1
#: Another follows if it gained this many.
_GAIN_FOR_MORE = 0.3
#: That rise is a winsorised mean, over this many held-out pairs of draws, with this share clipped at either end.
_JUDGING_PAIRS = 32
_TRIMMED = 0.03
#: The warp is fitted at this many values of θ, and this many more for each of θ's coordinates.
_BASE_POINTS = 24
_POINTS_PER_COORDINATE = 4
#: They are picked from so many times as many candidates, from normal distributions this much wider than θ's Gaussian.
_CANDIDATES_PER_POINT = 4
_INFLATIONS = [1.5, 2.5, 4.0]
#: They follow this power of θ's marginal, which is twice as wide, so that they reach well into the posterior's tails.
_DESIGN_POWER = 0.25


def start_conditioned(
    expander: Expander, density: Density | None, initial_point: Tensor, scale: float, seconds: float
) -> tuple[Frame, Gaussian]:
    """The frame, and θ's Gaussian. Without a density, both stay at ``initial_point``.

    :param seconds: The most that a round of the warp may cost.
    """
    hierarchy = expander.hierarchy
    theta = initial_point[hierarchy.others]
    start = Gaussian(theta, Diagonal(torch.full_like(theta, scale)))
    frame = expander.settle(theta, initial_point[hierarchy.effects])
    if density is None:
        return frame, start

    start = start._replace(stride=strides(density.joint.program)[hierarchy.others])
    round_cost = density.cost.plus(frame.cost).batch(2 * (len(theta) + _ALWAYS_DENSE))
    fitter = _ThetaFitter(frame, density, dense=len(theta) <= _ALWAYS_DENSE or round_cost < _CHEAP_DENSE_ROUND)
    for _ in range(_MAX_TURNS):
        previous, start = start, fitter.fit(frame, start)
        centre = frame.at_mean(start.loc)
        require_finite(start, density, centre)
        frame = expander.settle(start.loc, centre[hierarchy.effects], frame.unit)
        if ((start.loc - previous.loc) / start.factor.marginal_sd()).square().mean() < _SETTLED**2:
            break

    if _can_warp(frame, density, seconds):
        frame, start = _add_warp(frame, start, fitter)
    return frame, start


class _ThetaFitter:
    """Fits θ's Gaussian with η held at a few standard normal values.

    At η = 0 alone, θ would gain by going wherever the expansion is too flat.
    """

    def __init__(self, frame: Frame, density: Density, dense: bool) -> None:
        self.density, self.dense = density, dense
        pairs = len(frame.theta) // 2 + _DENSE_PAIRS if dense else _DIAGONAL_PAIRS
        eta = torch.randn(pairs, len(frame.unit)).to(frame.theta)
        self.eta = torch.stack([eta, -eta], 1).flatten(0, 1)

    def fit(self, frame: Frame, start: Gaussian) -> Gaussian:
        def log_density(theta: Tensor) -> Tensor:
            rows = torch.arange(len(theta)) % max(1, len(theta) // 2)  # Antithetic points share their η.
            return self.log_density(frame, torch.cat([theta, self.eta[rows]], 1))

        if not self.dense:
            return diagonal_start(log_density, start, _ROUNDS_PER_TURN)
        if frame.cost.point > _COSTLY_DRAW:
            return dense_start(log_density, start, _ROUNDS_PER_TURN, _FEW_SPARE_PAIRS)
        return dense_start(log_density, start, _ROUNDS_PER_TURN)

    def log_density(self, frame: Frame, y: Tensor) -> Tensor:
        """Of rows (θ, η), holding the graph of only so many at once."""

        def whole(y: Tensor) -> Tensor:
            z, log_det = frame(y)
            return self.density(z) + log_det

        rows = max(2, _GRAPH_ELEMENTS // frame.elements)
        if len(y) <= rows or not y.requires_grad:
            return torch.cat([whole(part) for part in y.split(rows)])
        parts = [evaluate(whole, part) for part in y.detach().split(rows)]
        gradient = torch.cat([part.gradient for part in parts])
        return torch.cat([part.log_density for part in parts]) + ((y - y.detach()) * gradient).sum(1)


def _can_warp(frame: Frame, density: Density, seconds: float) -> bool:
    """The model's own parameters would move on, and leave a warp stale."""
    weights = _design_size(frame) * len(frame.unit) * (1 + KNOTS)
    cost = density.cost.plus(frame.cost).batch(2 * _CANDIDATES_PER_POINT * (_design_size(frame) + _JUDGING_PAIRS))
    is_small = len(frame.theta) <= _MAX_WARPED_THETA and weights <= _MAX_WARP_WEIGHTS
    return is_small and cost <= seconds and not density.joint.program.params


@torch.no_grad()
def _add_warp(frame: Frame, start: Gaussian, fitter: _ThetaFitter) -> tuple[Frame, Gaussian]:
    """Rounds of measuring the conditionals and refitting θ, for as long as they raise the ELBO on fresh draws."""

    def gradient(z: Tensor) -> Tensor:
        return fitter.density.evaluate(z).gradient

    for _ in range(_MAX_WARP_ROUNDS):
        design, held_out = _design(frame, start, fitter)
        if _divergence(frame, held_out, fitter) < _LEAST_GAIN:
            break
        warped = replace(frame, warp=fit_warp(frame, gradient, design))
        gain = _gain(frame, warped, held_out, fitter)
        if gain < _LEAST_GAIN:
            break
        frame, start = warped, fitter.fit(warped, start)
        if gain < _GAIN_FOR_MORE:
            break
    return frame, start


def _divergence(frame: Frame, theta: Tensor, fitter: _ThetaFitter) -> float:
    """About how many nats a perfect warp could gain at these θ: half the variance of the log weights at one."""
    eta = torch.randn(2 * len(theta), len(frame.unit)).to(theta)
    log_weights = fitter.log_density(frame, torch.cat([theta.repeat(2, 1), eta], 1)) + 0.5 * eta.square().sum(1)
    differences = log_weights.view(2, -1).diff(dim=0)
    return differences.nan_to_num(0.0, 0.0, 0.0).square().mean().item() / 4


def _gain(before: Frame, after: Frame, theta: Tensor, fitter: _ThetaFitter) -> float:
    """The rise of the ELBO at these θ. A draw that either frame makes impossible does not decide it alone."""
    eta = torch.randn(len(theta), len(before.unit)).to(theta)
    y = torch.cat([theta.repeat(2, 1), torch.cat([eta, -eta])], 1)
    rises = (fitter.log_density(after, y) - fitter.log_density(before, y)).nan_to_num(0.0)
    return rises.clamp(*rises.quantile(rises.new_tensor([_TRIMMED, 1 - _TRIMMED]))).mean().item()


def _design_size(frame: Frame) -> int:
    return _BASE_POINTS + _POINTS_PER_COORDINATE * len(frame.theta)


def _design(frame: Frame, start: Gaussian, fitter: _ThetaFitter) -> tuple[Tensor, Tensor]:
    """Points of θ to fit at, and others to judge at. Both cover its marginal posterior.

    They come from importance resampling without replacement, since a Gaussian alone would miss a scale's long tail,
    where the conditionals differ most. One draw of η for each candidate gives a rough marginal density.
    """
    count, size = _design_size(frame) + _JUDGING_PAIRS, len(frame.theta)
    inflations = start.loc.new_tensor(_INFLATIONS)
    noise = torch.randn(_CANDIDATES_PER_POINT * count, len(frame.order)).to(start.loc)
    white, eta = noise[:, :size], noise[:, size:]
    white = white * inflations[torch.arange(len(noise)) % len(inflations), None]
    theta = start.loc + start.factor.apply(white)

    log_marginal = fitter.log_density(frame, torch.cat([theta, eta], 1)) + 0.5 * eta.square().sum(1)
    log_proposal = (-0.5 * white.square().sum(1, keepdim=True) / inflations**2 - size * inflations.log()).logsumexp(1)
    log_weights = (_DESIGN_POWER * log_marginal - log_proposal).nan_to_num(-math.inf, -math.inf)
    gumbel = -torch.empty_like(log_weights).exponential_().log()
    chosen = theta[(log_weights + gumbel).topk(count).indices[torch.randperm(count)]]
    return chosen[_JUDGING_PAIRS:], chosen[:_JUDGING_PAIRS]
