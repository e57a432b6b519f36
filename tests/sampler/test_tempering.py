"""The moves that need no gradient, and tempering, against closed forms."""

import math

import pytest
import torch
from scipy import stats
from support import ks

from pyro_wavecopula.sampler.metropolis import Population, sweep
from pyro_wavecopula.sampler.mixture import DEGREES_OF_FREEDOM, Mixture, fit_mixture
from pyro_wavecopula.sampler.tempering import resample, temper

pytestmark = pytest.mark.usefixtures("float64")


def evaluator(log_density):
    return lambda x: Population(x, log_density(x) + 0.5 * x.square().sum(1), x, log_density(x))


def poor_mixture():
    factors = torch.tensor([[[0.5, 0.0], [0.3, 1.0]], [[1.5, 0.0], [-1.0, 0.4]]])
    return Mixture(torch.tensor([0.3, 0.7]).log(), torch.tensor([[1.0, 0.0], [-0.5, 0.5]]), factors)


def test_the_mixture_has_the_density_and_the_draws_of_its_t_components():
    mixture, points = poor_mixture(), torch.randn(9, 2)
    parts = [stats.multivariate_t(mean, factor @ factor.T, DEGREES_OF_FREEDOM) for mean, factor in zip(*mixture[1:])]
    assert mixture.log_prob(points).exp().numpy() == pytest.approx(
        0.3 * parts[0].pdf(points) + 0.7 * parts[1].pdf(points)
    )

    first, second = stats.t(DEGREES_OF_FREEDOM, 1.0, 0.5), stats.t(DEGREES_OF_FREEDOM, -0.5, 1.5)
    assert ks(sum(mixture.sample(20_000))[:, 0], lambda x: 0.3 * first.cdf(x) + 0.7 * second.cdf(x)) < 0.012


def test_a_fitted_mixture_finds_a_narrow_cluster_inside_a_wide_one():
    points = torch.cat([1e-3 * torch.randn(400, 1), torch.randn(600, 1)])
    mixture = fit_mixture(points)
    assert mixture.log_weights[mixture.factors.flatten() < 0.01].exp().sum().item() == pytest.approx(0.4, abs=0.03)


@pytest.mark.parametrize("power", [1.0, 0.4])
@pytest.mark.parametrize("trailing", [0, 2])
def test_sweeps_keep_exact_draws_exact_whatever_the_mixture(power, trailing):
    means, sds = torch.tensor([0.8, -0.5, 0.4, 0.0])[: 2 + trailing], torch.tensor([0.4, 1.5, 0.7, 1.2])[: 2 + trailing]
    precision = power / sds**2 + 1 - power
    tempered_means, tempered_sds = power * means / sds**2 / precision, precision**-0.5
    evaluate = evaluator(lambda x: -0.5 * ((x - means) / sds).square().sum(1))

    start = population = evaluate(tempered_means + tempered_sds * torch.randn(20_000, len(means)))
    for _ in range(25):
        population = sweep(evaluate, population, poor_mixture(), power).population
    assert (population.position != start.position).all(1).double().mean() > 0.9
    assert all(
        ks(column, stats.norm.cdf) < 0.013 for column in ((population.position - tempered_means) / tempered_sds).T
    )


def test_tempering_shares_its_particles_between_distant_narrow_modes():
    def log_density(x):
        first, second = (-0.5 * ((x - at) / sd).square().sum(1) for at, sd in [(-1.5, 0.01), (1.0, 0.02)])
        return torch.logaddexp(first, second)

    x = temper(evaluator(log_density), torch.randn(2000, 2), 2, max_calls=500).position
    assert (x[:, 0] < 0).double().mean().item() == pytest.approx(0.2, abs=0.05)
    assert x[x[:, 0] > 0, 1].std().item() == pytest.approx(0.02, rel=0.1)
    assert temper(evaluator(log_density), torch.randn(2000, 2), 2, max_calls=5) is None


def test_systematic_resampling_is_within_one_copy_of_each_weight():
    weights = torch.tensor([0.0, 0.123, 0.0, 0.5, 0.377, 0.0])
    copies = resample(weights.log(), 100).bincount(minlength=6)
    assert ((copies - 100 * weights).abs() < 1).all() and not copies[weights == 0].any()


def test_a_defensive_component_has_twice_the_spread_of_the_whole_mixture():
    mixture = poor_mixture()
    weights, defended = mixture.log_weights.exp(), mixture.defended()
    mean = weights @ mixture.means
    moments = mixture.factors @ mixture.factors.mT + mixture.means[..., None] * mixture.means[:, None]
    covariance = (weights[:, None, None] * moments).sum(0) - mean.outer(mean)
    torch.testing.assert_close(defended.log_weights.exp(), torch.tensor([0.27, 0.63, 0.1]))
    torch.testing.assert_close(defended.means[-1], mean)
    torch.testing.assert_close(defended.factors[-1], 2 * torch.linalg.cholesky(covariance))


def test_tempering_reaches_a_tail_that_lies_four_of_the_references_sds_out():
    """The log of a Gamma(0.005, 20) variable, as 14 sinh(u). Over a fifth of its mass is below -300."""

    def log_density(u):
        log_rate = 14 * u[:, 0].sinh()
        return 0.005 * log_rate - 20 * log_rate.exp() + u[:, 0].cosh().log()

    for _ in range(12):
        log_rate = 14 * temper(evaluator(log_density), torch.randn(1000, 1), 1, 1000).position[:, 0].sinh()
        assert ks(log_rate, stats.loggamma(0.005, -math.log(20)).cdf) < 0.1
