import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import config_enumerate
from scipy import stats
from support import assert_matches, groups, groups_data, quick_fit, regression, regression_data, regression_posterior

from pyro_wavecopula import AutoWaveletCopula, to_arviz
from pyro_wavecopula.approximation import Setup


@pytest.mark.parametrize("plate", [{}, {"subsample_size": 5}])
def test_groups_shapes_dimensions_and_log_likelihood(plate):
    X, y = regression_data()
    guide = AutoWaveletCopula(regression)
    guide(X, y, **plate)
    data = to_arviz(
        guide, X, y, model_kwargs=plate, num_samples=500, dims={"beta": ["term"]}, coords={"term": ["a", "b"]}
    )
    assert data.posterior["mean"].dims == ("chain", "draw", "rows") and list(data.posterior["term"]) == ["a", "b"]
    mean = data.posterior["beta"].values @ X.numpy().T
    assert np.allclose(data.posterior["mean"], mean, atol=1e-5) and np.array_equal(data.observed_data["y"], y)
    assert np.allclose(data.log_likelihood["y"], stats.norm(mean, 0.5).logpdf(y), atol=1e-4)
    assert (data.posterior_predictive["y"].values - mean).std() == pytest.approx(0.5, abs=0.02)


def test_compare_prefers_the_right_model_and_summary_omits_chain_diagnostics():
    X, y = regression_data(100)
    fits = {"wrong": quick_fit(regression, X[:, :1], y), "right": quick_fit(regression, X, y)}
    assert az.compare({name: result.to_arviz(500) for name, result in fits.items()}).index[0] == "right"
    summary = fits["right"].summary(["beta"])
    assert np.allclose(summary["mean"], regression_posterior(X, y).mean, atol=0.01)
    assert not {"r_hat", "ess_bulk"} & set(summary)


def test_a_factor_is_likelihood_only_when_named():
    y = torch.randn(6)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 6):
            pyro.factor("fit", -0.5 * (y - x) ** 2)

    result = quick_fit(model)
    assert not hasattr(result.to_arviz(10), "log_likelihood") and not hasattr(result.to_arviz(10), "observed_data")
    data = result.to_arviz(10, log_likelihood=["fit"])
    assert np.allclose(data.log_likelihood["fit"], -0.5 * (y.numpy() - data.posterior["x"].values[..., None]) ** 2)
    with pytest.raises(ValueError, match="log_likelihood names 'y'"):
        result.to_arviz(10, log_likelihood=["y"])


def test_a_mixtures_log_likelihood_sums_out_its_assignments():
    y = torch.randn(8)

    @config_enumerate
    def model():
        loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 8):
            pyro.sample("y", dist.Normal(loc + pyro.sample("k", dist.Bernoulli(0.3)), 1.0), obs=y)

    data = quick_fit(model).to_arviz(20)
    loc = data.posterior["loc"].values[..., None]
    assert np.allclose(
        data.log_likelihood["y"], np.log(0.7 * stats.norm(loc).pdf(y) + 0.3 * stats.norm(loc + 1).pdf(y)), atol=1e-5
    )


@pytest.mark.parametrize("rows", [1, 7])
def test_predict_has_the_exact_predictive_and_true_shapes(rows):
    X, y = regression_data()
    result, truth, new = quick_fit(regression, X, y), regression_posterior(X, y), 3 * torch.randn(rows, 2)
    expected = dist.Normal(new @ truth.mean, (0.25 + (new @ truth.covariance_matrix * new).sum(1)).sqrt())
    for args in [(new,), (new, torch.zeros(rows))]:
        draws = result.predict(*args)
        assert {name: value.shape for name, value in draws.items()} == {"mean": (4000, rows), "y": (4000, rows)}
        assert_matches(draws["y"], expected)


def test_new_rows_get_new_effects_and_the_training_rows_keep_theirs():
    y, errors = groups_data(0.05)
    result = quick_fit(groups, y, errors)
    assert torch.allclose(result.predict(None, errors)["y"].mean(0), y, atol=0.02)
    draws = result.predict(None, errors[:3], sites=["mu", "tau", "theta"])
    assert_matches((draws["theta"] - draws["mu"][:, None]) / draws["tau"][:, None], dist.Normal(0.0, 1.0))
    with pytest.raises(ValueError, match=r"'theta' was fitted with shape \(10,\).*redraw"):
        result.predict(None, errors[:3], redraw=[])


@pytest.mark.parametrize("sites", [["tau"], ["theta"]])
def test_only_the_sites_asked_for_are_drawn(sites):
    result = quick_fit(groups, *groups_data())
    some, every = result.sample(300, sites, seed=0), result.sample(300, seed=0)
    assert list(some) == sites and torch.allclose(some[sites[0]], every[sites[0]])


def test_plots_show_the_history_and_true_densities():
    result = quick_fit(
        lambda: (pyro.sample("x", dist.Gamma(2.0, 1.0)), pyro.sample("p", dist.Dirichlet(torch.ones(2) * 5)))
    )
    assert list(result.plot_elbo().lines[0].get_ydata()) == result.elbo
    figure = result.plot_marginals(reference={"x": dist.Gamma(2.0, 1.0).sample((1000,))})
    assert [ax.get_title() for ax in figure.axes] == ["x", "p[0]", "p[1]"]
    for ax, truth, tolerance in [(figure.axes[0], stats.gamma(2), 0.05), (figure.axes[1], stats.beta(5, 5), 0.2)]:
        x, density = ax.lines[0].get_data()
        assert np.abs(density - truth.pdf(x)).max() < tolerance


def test_a_seed_gives_a_scale_the_same_draws_with_or_without_its_many_effects():
    result = quick_fit(groups, *groups_data(1.0, 200))
    whole = result.sample(3000, seed=0)
    assert torch.allclose(result.sample(3000, ["tau"], seed=0)["tau"], whole["tau"])
    assert torch.equal(result.sample(3000, ["theta"], seed=0)["theta"], whole["theta"])


@pytest.mark.filterwarnings("ignore::pyro_wavecopula.PosteriorWarning")
@pytest.mark.parametrize("copula", ["lowrank", "independent"])
def test_a_small_site_is_drawn_without_the_noise_of_a_large_one(copula, monkeypatch):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(1200), 1.0).to_event(1))
        pyro.sample("total", dist.LogNormal(x.sum() / 20, 1.0))

    result = quick_fit(model, guide=AutoWaveletCopula(model, copula=copula, conditional=False), max_steps=5)
    whole = result.sample(500, seed=0)
    widths, noise = [], Setup.noise

    def watched(*args):
        drawn = noise(*args)
        widths.append(drawn.shape[1])
        return drawn

    monkeypatch.setattr(Setup, "noise", watched)
    assert torch.allclose(result.sample(500, ["total"], seed=0)["total"], whole["total"])
    assert 0 < max(widths) < 100
    assert torch.allclose(result.sample(500, ["x"], seed=0)["x"], whole["x"])
