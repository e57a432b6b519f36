"""The sampler against closed forms."""

import math

import pytest
import torch
from scipy import stats
from support import ks

from pyro_wavecopula.sampler.adaptation import Projection, Tuning, adapt
from pyro_wavecopula.sampler.hmc import State, Trajectory, transition
from pyro_wavecopula.sampler.lockstep import Lockstep
from pyro_wavecopula.sampler.metric import Metric, estimate_metric

pytestmark = pytest.mark.usefixtures("float64")


def evaluator(log_density):
    def evaluate(x):
        leaf = x.clone().requires_grad_()
        value = log_density(leaf)
        return State(x, value.detach(), torch.autograd.grad(value.sum(), leaf)[0], x, value.detach())

    return evaluate


def run(log_density, starts, iterations=120, dropped=40):
    sampler, draws, divergences = Lockstep(evaluator(log_density), starts), [], 0
    for iteration in range(iterations):
        statistics = sampler.step()
        if iteration >= dropped:
            draws.append(sampler.state.position)
            divergences += int(statistics.diverging.sum())
    return torch.cat(draws), divergences, sampler


def test_an_ill_conditioned_gaussian_is_whitened_from_a_start_that_is_far_too_narrow():
    rotation = torch.linalg.qr(torch.randn(6, 6))[0]
    factor = rotation * torch.logspace(-1, 2, 6)
    draws, divergences, sampler = run(
        lambda x: -0.5 * (x @ factor.inverse().T).square().sum(1), 0.1 * torch.randn(128, 6)
    )
    assert all(ks(column, stats.norm.cdf) < 0.03 for column in factor.inverse() @ draws.T)
    assert not divergences and sampler.tuning.length / sampler.tuning.step_size < 5


def test_skewed_and_heavy_marginals():
    def log_density(x):
        return 0.7 * x[:, 0] - x[:, 0].exp() - 2.5 * (x[:, 1].square() / 4).log1p()

    draws = run(log_density, torch.randn(128, 2), 200)[0]
    assert ks(draws[:, 0], stats.loggamma(0.7).cdf) < 0.025 and ks(draws[:, 1], stats.t(4).cdf) < 0.025


def test_an_edge_of_the_support_is_no_divergence_and_does_not_shrink_the_step():
    def log_density(x):
        return torch.where(x[:, 0] > 0.5, -0.5 * x.square().sum(1), -math.inf)

    draws, divergences, sampler = run(log_density, 0.6 + torch.rand(128, 2), 250)
    assert ks(draws[:, 0], stats.truncnorm(0.5, math.inf).cdf) < 0.03
    assert not divergences and sampler.tuning.step_size > 0.1


def test_the_step_shrinks_until_it_survives_a_neck():
    def funnel(x):
        return -0.5 * x[:, 0].square() - 0.5 * (x[:, 1:].square().sum(1) * (-2 * x[:, 0]).exp()) - 2 * x[:, 0]

    draws, divergences, _ = run(funnel, torch.randn(64, 3).abs(), 200, 60)
    assert ks(draws[:, 0], stats.norm.cdf) < 0.045 and divergences < 0.005 * len(draws)


def test_one_transition_keeps_exact_draws_exact_even_with_a_poor_step():
    evaluate = evaluator(lambda x: (2 * x - x.exp()).sum(1))
    start = evaluate(torch.distributions.Gamma(2.0, 1.0).sample([40_000, 1]).log())
    state, trajectory = transition(evaluate, start, Metric.identity(torch.ones(1)), torch.full((40_000, 1), 1.2), 3)
    assert 0.2 < trajectory.acceptance.mean() < 0.8 and trajectory.divergent.any()
    assert ks(state.position[:, 0], stats.loggamma(2).cdf) < 0.01


@pytest.mark.parametrize(("dim", "count"), [(8, 50), (700, 1200)], ids=["dense", "low_rank"])
def test_the_metric_finds_a_stiff_direction_and_its_maps_agree(dim, count):
    direction = torch.full((dim,), dim**-0.5)
    precision = torch.eye(dim) + 400 * direction[:, None] * direction
    noise = torch.randn(count, dim)
    positions = noise - (1 - 401**-0.5) * (noise @ direction)[:, None] * direction
    metric = estimate_metric(positions, -positions @ precision)

    factor = metric.colour(torch.eye(dim)).T
    curvatures = torch.linalg.eigvalsh(factor.T @ precision @ factor)
    assert curvatures.max() / curvatures.min() < 8  # From 401.
    assert torch.allclose(metric.whiten(metric.colour(noise)), noise)
    assert torch.allclose(metric.whiten_gradient(noise), noise @ factor)


@pytest.mark.parametrize(("beyond", "diverges"), [(-math.inf, False), (math.nan, True), (math.inf, True)])
def test_a_density_that_cannot_be_computed_is_a_divergence_and_an_edge_is_not(beyond, diverges):
    evaluate = evaluator(lambda x: torch.where(x[:, 0] < 1, -0.5 * x[:, 0].square(), beyond))
    start = evaluate(torch.zeros(500, 1))
    state, trajectory = transition(evaluate, start, Metric.identity(torch.ones(1)), torch.full((500, 1), 0.3), 5)
    assert state.position.max() < 1 and 0.1 < (trajectory.acceptance == 0).double().mean() < 0.25
    assert torch.equal(trajectory.divergent, (trajectory.acceptance == 0) & diverges)


def test_the_energy_of_a_gaussian_is_gamma_distributed():
    evaluate = evaluator(lambda x: -0.5 * x.square().sum(1))
    start, metric = evaluate(torch.randn(5000, 3)), Metric.identity(torch.ones(3))
    assert ks(transition(evaluate, start, metric, torch.full((5000, 1), 1.1), 3)[1].energy, stats.gamma(3).cdf) < 0.025


def test_adaptation_dies_away_even_if_every_trajectory_diverges():
    zeros = torch.zeros(8)
    worst = Trajectory(zeros[:, None], zeros[:, None], zeros, zeros, zeros == 0, zeros)

    def change(iteration):
        tuning = adapt(Tuning(0.1, 1.0, iteration), worst, Projection(zeros, zeros, zeros), zeros)
        return abs(math.log(tuning.step_size / 0.1)) + abs(math.log(tuning.length))

    assert change(10) > 0.5 and change(10**6) < 0.2 and change(10**8) < 0.02
