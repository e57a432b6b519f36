"""Forecasts, new groups, and the log-likelihood of new rows."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, stats
from support import assert_matches, quick_fit

from pyro_wavecopula.output.quadrature import log_integral

Y = torch.tensor([1.0, 2.5, 3.0, 5.0])


def walk(style, years, y=None):
    """One random walk, written in three ways."""
    if style == "joint":
        time = torch.arange(1.0, years + 1)
        level = pyro.sample("state", dist.MultivariateNormal(0 * time, torch.minimum(time, time[:, None])))
    elif style == "event":
        level = pyro.sample("state", dist.Normal(0.0, 1.0).expand([years]).to_event(1)).cumsum(-1)
    with pyro.plate("years", years):
        if style == "plate":
            level = pyro.sample("state", dist.Normal(0.0, 1.0)).cumsum(-1)
        pyro.sample("y", dist.Normal(level, 0.5), obs=y)


def forecast(years):
    time = torch.arange(1.0, years + 1)
    covariance = torch.minimum(time, time[:, None])
    gain = torch.linalg.solve(covariance[:4, :4] + torch.eye(4) / 4, covariance[:4]).T
    return dist.Normal(gain @ Y, ((covariance - gain @ covariance[:4]).diag() + 0.25).sqrt())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("style", ["plate", "event", "joint"])
def test_a_kept_site_grows_from_its_fitted_values(style):
    result = quick_fit(walk, style, 4, Y)
    assert_matches(result.predict(style, 7, keep=["state"])["y"], forecast(7))
    found = result.log_likelihood(style, 5, torch.cat([Y, torch.tensor([6.0])]), keep=["state"])["y"]
    assert found[:, 4].exp().mean().log().item() == pytest.approx(
        forecast(5).log_prob(torch.tensor(6.0))[4].item(), abs=0.1
    )


def test_fitted_states_are_redrawn_only_on_request_or_with_a_warning():
    result = quick_fit(walk, "plate", 4, Y)
    with pytest.warns(UserWarning, match=r"redraw=\['state'\].*keep=\['state'\]"):
        default = result.predict("plate", 6, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert torch.equal(result.predict("plate", 6, redraw=["state"], seed=0)["y"], default["y"])
        assert_matches(result.predict("plate", 4)["y"], forecast(4))
    with pytest.raises(ValueError, match="both name 'state'"):
        result.predict("plate", 6, keep=["state"], redraw=["state"])


def test_a_site_that_cannot_be_continued_is_refused():
    def model(size):
        pyro.deterministic("first", pyro.sample("shares", dist.Dirichlet(3 * torch.ones(size)))[0])

    with pytest.raises(ValueError, match="'shares'.*Dirichlet cannot be continued"):
        quick_fit(model, 2).predict(3, keep=["shares"])


def test_distributions_that_sample_in_place_are_drawn_in_batches():
    runs = []
    one = torch.ones(3)

    def model(is_new):
        runs.append(1)
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
        if is_new:
            pyro.sample("weibull", dist.Weibull(scale * one, 2.0))
            pyro.sample("t", dist.StudentT(4.0, 0 * one, scale))
            pyro.sample("beta", dist.Beta(2 * one, 3.0))
            pyro.sample("ordinal", dist.OrderedLogistic(scale * one, torch.tensor([0.0, 1.0])))

    result = quick_fit(model, False)
    runs.clear()
    draws = result.predict(True, sites=["scale", "weibull", "t", "beta"], seed=0)
    assert len(runs) < 20
    scale = draws["scale"][:, None]
    for values, truth in [
        (draws["weibull"] / scale, stats.weibull_min(2)),
        (draws["t"] / scale, stats.t(4)),
        (draws["beta"], stats.beta(2, 3)),
    ]:
        assert stats.ks_1samp(values.flatten(), truth.cdf).statistic < 0.02


def test_new_rows_have_their_own_effects_integrated_out():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(2.0, 0.01))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(mu, 0.01))), obs=y)

    new = torch.tensor([0.0, 150.0, 900.0])
    found = quick_fit(model, torch.tensor([100.0, 300.0])).log_likelihood(new, redraw=["rate"], num_samples=200)["y"]
    assert np.allclose(found.mean(0), stats.nbinom(2, 0.01 / 1.01).logpmf(new), atol=0.02) and found.std(0).max() < 0.1


def test_the_terms_of_a_mixture_add_up_to_its_rows():
    def model(first, second):
        mu = pyro.sample("mu", dist.Normal(0.0, 0.001))
        with pyro.plate("rows", len(first)):
            k = pyro.sample("k", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
            pyro.sample("first", dist.Normal(mu + 2 * k, 1.0), obs=first)
            pyro.sample("second", dist.Normal(-k, 1.0), obs=second)

    found = quick_fit(model, Y, Y).log_likelihood(Y[:3], -Y[:3], redraw=["k"], num_samples=10)
    y = Y[:3].numpy()
    truth = np.log(0.7 * stats.norm.pdf(y) ** 2 + 0.3 * stats.norm(2).pdf(y) * stats.norm(1).pdf(y))
    assert np.allclose(found["first"] + found["second"], truth, atol=0.02)


@pytest.mark.parametrize(
    "log_density",
    [lambda t: 500 * t - t.exp() - t**2 / 2, lambda t: -t.exp() - t**2 / 8, lambda t: -((t / 300) ** 2)],
    ids=["far and sharp", "skewed", "wide"],
)
def test_quadrature_finds_the_integral(log_density):
    grid = 2000 * torch.linspace(-1, 1, 200_001, dtype=torch.float64) ** 3
    values = log_density(grid)
    truth = values.max() + np.log(integrate.trapezoid((values - values.max()).exp(), grid))
    assert torch.allclose(log_integral(log_density, *torch.randn(2, 50, 2, dtype=torch.float64)), truth, atol=0.005)


def test_quadrature_gives_up_on_two_modes_and_on_no_mode():
    start = torch.rand(20, 1) + 1
    assert log_integral(lambda t: -100 * (t**2 - 4) ** 2, start, -start).isnan().all()
    assert log_integral(torch.cos, start, start + 0.1).isnan().all()
