import pyro.distributions as dist
import pytest
import torch

from pyro_wavecopula.family.factors import Diagonal
from pyro_wavecopula.start.gaussian import Gaussian, dense_start, diagonal_start, low_rank_start

pytestmark = pytest.mark.usefixtures("float64")


def initial_point(dim):
    return Gaussian(torch.zeros(dim), Diagonal(torch.full((dim,), 0.1)))


@pytest.mark.parametrize("seed", range(3))
def test_dense_start_recovers_a_badly_scaled_gaussian(seed):
    torch.manual_seed(seed)
    tril = torch.logspace(-4, 4, 6)[:, None] * (3 * torch.randn(6, 6).tril(-1) + torch.eye(6))
    target = dist.MultivariateNormal(100 * tril.norm(dim=1), scale_tril=tril)
    fit = dense_start(target.log_prob, initial_point(6))
    assert (
        torch.distributions.kl_divergence(dist.MultivariateNormal(fit.loc, scale_tril=fit.factor.tril), target) < 0.01
    )


def test_diagonal_start_recovers_independent_scales():
    target = dist.Normal(torch.randn(300), torch.logspace(-2, 2, 300))
    fit = diagonal_start(target.to_event(1).log_prob, initial_point(300))
    assert torch.allclose(fit.factor.scale, target.scale, rtol=0.2)
    assert ((fit.loc - target.loc) / target.scale).abs().max() < 0.5


def test_low_rank_start_finds_a_shared_factor():
    target = dist.LowRankMultivariateNormal(torch.randn(400), 2 * torch.ones(400, 1), torch.ones(400))
    fit = low_rank_start(target.log_prob, initial_point(400), rank=4)
    assert torch.allclose(fit.factor.marginal_sd(), target.stddev, rtol=0.2)
    assert ((fit.loc - target.loc) / target.stddev).abs().max() < 0.2


@pytest.mark.parametrize("method", [dense_start, diagonal_start])
def test_a_stride_keeps_one_coordinates_gain_from_throwing_another_onto_a_flat_tail(method):
    def log_density(x):
        return -1e4 * (x[:, 0] - 50) ** 2 - 1e3 * (x[:, 1].sigmoid() - 0.5) ** 2

    start = initial_point(2)._replace(loc=torch.tensor([0.0, -1.6]))
    assert method(log_density, start, 1).loc[1] > 2
    fit = method(log_density, start._replace(stride=torch.tensor([torch.inf, 1.5])), 3)
    assert torch.allclose(fit.loc, torch.tensor([50.0, 0.0]), atol=0.1)
