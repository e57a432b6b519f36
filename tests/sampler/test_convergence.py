import math

import pytest
import torch

from pyro_wavecopula.sampler.convergence import proportions, superchain_of
from pyro_wavecopula.sampler.history import ChainHistory

MEDIAN = torch.zeros(1, 1)


def autoregressive(rho, iterations, chains, quantities):
    draws = torch.randn(iterations, chains, quantities)
    for t in range(1, iterations):
        draws[t] = rho * draws[t - 1] + math.sqrt(1 - rho**2) * draws[t]
    return draws


@pytest.mark.parametrize("chains", [32, 128])
@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_the_effective_size_is_that_of_an_autoregression(rho, chains):
    # The sign of a Gaussian autoregression has autocorrelation 2 asin(ρᵏ) / π.
    correlation_time = 1 + 2 * sum(2 * math.asin(rho**lag) / math.pi for lag in range(1, 100))
    found = proportions(autoregressive(rho, 400, chains, 40), MEDIAN)
    assert found.effective_size.median() == pytest.approx(400 * chains / correlation_time, rel=0.12)
    assert ((found.mean - 0.5) / found.error).std() == pytest.approx(1, abs=0.3)
    assert found.r_hat.max() < 1.02


def test_r_hat_sees_chains_that_remember_the_location_or_the_spread_of_their_start():
    noise, start = torch.randn(200, 64, 1), torch.randn(32, 1)[superchain_of(64)]
    thresholds = torch.tensor([[0.0], [1.6]])
    shifted, spread = (proportions(draws, thresholds).r_hat for draws in (noise + 0.5 * start, noise * start.exp()))
    assert shifted[0] > 1.04
    assert spread[0] < 1.01 and spread[1] > 1.04


def test_chains_that_never_move_have_not_converged_but_a_constant_has():
    stuck = torch.randn(32, 1)[superchain_of(64)].expand(50, 64, 1)
    assert proportions(stuck, MEDIAN).r_hat > 10
    constant = proportions(torch.zeros(50, 64, 1), MEDIAN)
    assert constant.r_hat == 1 and constant.error == 0


def test_a_history_thins_evenly_and_loses_no_divergence():
    history = ChainHistory(torch.zeros(2, 1), capacity=20)
    for iteration in range(1, 401):
        history.add(torch.full((2, 1), float(iteration)), {"diverging": torch.ones(2, dtype=torch.int32)})
    kept = history.positions()[:, 0, 0]
    assert 10 <= len(kept) <= 20 and kept[0] > 0.15 * 400 and kept[-1] == 400
    assert (kept.diff()[:-1] == history.spacing).all()
    assert torch.equal(history.statistic("diverging")[1:, 0].float(), kept.diff())
