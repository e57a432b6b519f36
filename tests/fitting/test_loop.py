"""The loop's other two estimators: from draws evaluated ahead, and at an edge of the density."""

import math

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from support import ks, quick_fit

from pyro_wavecopula.fitting import loop, stock

pytestmark = pytest.mark.usefixtures("float64")


def skewed():
    rate = pyro.sample("rate", dist.Gamma(1.5, 1.0))
    pyro.sample("other", dist.Gumbel(0.0, 1.0))
    pyro.sample("count", dist.Poisson(rate), obs=torch.tensor(0.0))


def test_draws_evaluated_ahead_give_the_posterior_in_few_calls(monkeypatch):
    calls = []
    evaluate = stock.evaluate
    monkeypatch.setattr(stock, "evaluate", lambda *args: calls.append(1) or evaluate(*args))
    monkeypatch.setattr(loop, "steps_per_call", lambda *_: 16)
    result = quick_fit(skewed)
    draws = result.sample(40_000, seed=0)
    assert 0 < len(calls) < len(result.elbo) / 10
    assert ks(draws["rate"], scipy.stats.gamma(1.5, scale=0.5).cdf) < 0.015
    assert ks(draws["other"], scipy.stats.gumbel_r.cdf) < 0.015


def test_a_stock_is_reweighted_to_the_present_family_or_else_renewed():
    setup = quick_fit(skewed).guide.setup

    def shifted(by):
        weights = setup.initial_weights()
        weights[0] = by
        return setup.family(weights)

    supply = stock.Stock(setup, lambda z: -z.square().sum(1), particles=4000, steps=3)
    assert torch.allclose(supply.take(shifted(0.0)).ratio, torch.tensor(1.0))

    batch, noise, ratio = supply.take(shifted(0.3))
    assert torch.allclose(shifted(0.3).from_noise(noise)[0], batch.y) and torch.allclose(batch.gradient, -2 * batch.y)
    assert noise[:, 0].mean() < -0.25 and abs(ratio @ noise[:, 0] / len(noise)) < 0.03

    assert torch.allclose(supply.take(shifted(2.0)).ratio, torch.tensor(1.0))


@pytest.mark.filterwarnings("ignore::pyro_wavecopula.PosteriorWarning")
@pytest.mark.parametrize("edge", [-1.5, 1.0])
def test_a_fit_follows_a_density_that_drops_to_zero(edge):
    def model():
        x = pyro.sample("x", dist.Normal(-2.0, 1.0))
        pyro.sample("free", dist.Normal(x, 1.0))
        pyro.factor("edge", torch.where(x > edge - 2, 0.0, -math.inf))

    result = quick_fit(model)
    x = result.sample(20_000, seed=0)["x"] + 2
    assert not result.converged
    assert (x < edge).double().mean() < 0.05
    assert ks(x[x > edge], scipy.stats.truncnorm(edge, math.inf).cdf) < 0.08
