import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import config_enumerate
from scipy import stats
from support import (
    assert_matches,
    groups,
    groups_data,
    ks,
    quick_fit,
    regression,
    regression_data,
    regression_posterior,
    train,
)

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, fit
from pyro_wavecopula.fitting import loop


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_units_change_neither_the_accuracy_nor_the_steps(dtype):
    torch.set_default_dtype(dtype)
    X, y = regression_data(40)
    estimate = torch.linalg.lstsq(X, y).solution
    spread = (y - X @ estimate).square().sum() / 38
    slope = stats.t(38, estimate[1], (spread * (X.T @ X).inverse()[1, 1]).sqrt())
    steps = []
    for unit in (1e-6, 1.0, 1e6):

        def model(X, y, unit=unit):
            beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 1000.0).to_event(1))
            sigma = pyro.sample("sigma", dist.LogNormal(torch.tensor(unit).log(), 100.0))
            pyro.sample("y", dist.Normal(X @ beta, sigma).to_event(1), obs=y)

        result = quick_fit(model, X * unit, y * unit)
        draws = result.sample(10_000)
        assert result.converged and draws["beta"].dtype == dtype
        assert ks(draws["beta"][:, 1], slope.cdf) < 0.03
        assert ks((draws["sigma"] / unit) ** 2, stats.invgamma(19, scale=19 * spread).cdf) < 0.03
        steps.append(len(result.elbo))
    assert max(steps) <= 2 * min(steps)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_flat_priors_give_no_hint_of_the_units_and_need_none(dtype, unit):
    torch.set_default_dtype(dtype)
    y = unit * (3 + torch.randn(30))

    def model():
        mean = pyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
        sd = pyro.sample("sd", dist.ImproperUniform(dist.constraints.positive, (), ()))
        pyro.sample("y", dist.Normal(mean, sd).expand([30]).to_event(1), obs=y)

    truth = stats.t(28, y.mean(), y.std() * (29 / 28 / 30) ** 0.5)
    assert ks(quick_fit(model).sample(10_000)["mean"], truth.cdf) < 0.03


def test_it_stops_when_the_elbo_is_zero():
    result = quick_fit(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)))
    assert result.converged and abs(result.elbo[-1]) < 0.05


def test_data_in_float64_under_a_float32_default():
    X, y = (x.double() for x in regression_data())
    draws = quick_fit(regression, X, y).sample()["beta"]
    assert draws.dtype == torch.float64
    assert_matches(draws, regression_posterior(X, y))


def test_a_model_that_reads_values_into_python():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x.item(), 1.0), obs=torch.tensor(4.0))

    assert_matches(quick_fit(model).sample()["x"], dist.Normal(2.0, 0.5**0.5))


def test_an_enumerated_site_gets_its_exact_posterior():
    @config_enumerate
    def model():
        x, k = pyro.sample("x", dist.Normal(0.0, 1.0)), pyro.sample("k", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(pyro.deterministic("total", x + k, event_dim=0), 1.0), obs=torch.tensor(2.5))

    draws = quick_fit(model).sample(1000, ["x", "k", "total"])
    assert draws["k"].mean().item() == pytest.approx(torch.tensor(1.0).sigmoid().item(), abs=0.05)
    assert torch.allclose(draws["total"], draws["x"] + draws["k"])


def test_the_models_parameters_are_fitted_in_a_store_of_their_own():
    y, start, layer = 500 + 20 * torch.randn(60), torch.tensor(0.0), torch.nn.Linear(1, 1, bias=False)
    before = layer.weight.detach().clone()
    pyro.param("centre", torch.tensor(-1.0))

    def model():
        pyro.module("layer", layer)
        sd = pyro.param("sd", torch.tensor(1.0), constraint=dist.constraints.positive)
        x = pyro.sample("x", dist.Normal(pyro.param("centre", start), 10.0))
        pyro.sample("y", dist.Normal(x, sd).expand([60]).to_event(1), obs=y)
        pyro.sample("w", dist.Normal(layer(torch.ones(1)), 1.0).to_event(1), obs=torch.tensor([7.0]))

    result = quick_fit(model)
    params = result.params
    assert params["centre"].item() == pytest.approx(y.mean().item(), abs=0.5)
    assert params["sd"].item() == pytest.approx(y.std().item(), rel=0.02)
    assert params["layer$$$weight"].item() == pytest.approx(7, abs=0.05)
    assert result.predict()["w"].mean().item() == pytest.approx(7, abs=0.1)
    assert {k: v.item() for k, v in pyro.get_param_store().items()} == {"centre": -1.0}
    assert torch.equal(layer.weight, before) and layer.weight.grad is None and start == 0 and not start.requires_grad


def test_a_seed_repeats_the_fit_and_leaves_the_global_state():
    data, state = groups_data(), torch.get_rng_state()
    first, second, other = (quick_fit(groups, *data, seed=seed) for seed in (1, 1, 2))
    assert first.elbo == second.elbo != other.elbo
    assert torch.equal(first.sample(5, seed=0)["theta"], second.sample(5, seed=0)["theta"])
    assert torch.equal(torch.get_rng_state(), state) and not pyro.get_param_store()


def test_svi_can_go_on_from_a_fit_whatever_the_store_holds():
    X, y = regression_data()
    train(regression, AutoWaveletCopula(regression), X, y + 9, steps=1)
    guide = quick_fit(regression, X, y).guide
    before = guide.weights.detach().clone()
    train(regression, guide, X, y, steps=5, rate=0.002)
    assert not torch.equal(guide.weights, before)
    assert_matches(guide.sample_posterior(4000)["beta"], regression_posterior(X, y))


def test_running_out_of_steps_warns_and_can_be_resumed():
    data = groups_data()
    with pytest.warns(PosteriorWarning, match="ran out of steps"):
        result = quick_fit(groups, *data, max_steps=20)
    assert not result.converged and len(result.elbo) == 20
    assert quick_fit(groups, *data, guide=result.guide).converged


@pytest.mark.filterwarnings("ignore::pyro_wavecopula.PosteriorWarning")
def test_an_improper_posterior_is_never_called_converged():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("loose", dist.ImproperUniform(dist.constraints.real, (), ()))

    try:
        assert not quick_fit(model, max_steps=300).converged
    except ValueError as error:
        assert "loose" in str(error)


@pytest.mark.parametrize(("where", "steps"), [("_estimate", 30), ("__init__", 0)])
def test_ctrl_c_returns_the_fit_so_far(monkeypatch, where, steps):
    original, calls = getattr(loop.Trainer, where), []

    def interrupted(*args):
        calls.append(1)
        if len(calls) > steps:
            raise KeyboardInterrupt
        return original(*args)

    monkeypatch.setattr(loop.Trainer, where, interrupted)
    data = regression_data()
    with pytest.warns(PosteriorWarning, match=f"interrupted after {steps} steps"):
        result = fit(regression, *data, progress=False)
    assert not result.converged
    assert_matches(result.sample()["beta"], regression_posterior(*data))


def walled(distance):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("wall", 0 * (distance - x).sqrt())


def test_non_finite_steps_are_skipped_and_counted():
    result = quick_fit(walled, 3.3)
    assert result.skipped_steps > 0 and f"{result.skipped_steps} more skipped" in str(result)
    assert_matches(result.sample()["x"], dist.Normal(0.0, 1.0))


def test_a_fit_that_cannot_proceed_names_the_site():
    guide = quick_fit(walled, 100.0).guide
    with pytest.raises(ValueError, match="cannot proceed: the log density of site 'wall' is nan"):
        quick_fit(walled, 0.3, guide=guide)


def test_the_progress_bar_shows_the_phase_and_the_elbo(capsys):
    fit(regression, *regression_data(), seed=0)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ["Warm start", "Fitting", "Checking", "ELBO -"])


@pytest.mark.parametrize("rank", [None, 3])
def test_many_latents_get_a_low_rank_copula(rank):
    dim = 1200 if rank is None else 60
    truth = dist.LowRankMultivariateNormal(torch.linspace(-2, 2, dim), torch.ones(dim, 1), torch.ones(dim))

    def model():
        pyro.sample("x", truth)

    result = quick_fit(model, guide=AutoWaveletCopula(model, rank=rank))
    assert result.guide.weights.numel() < 100 * dim
    assert_matches(result.sample()["x"], truth, 0.15, 0.1)
