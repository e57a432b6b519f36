import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from support import assert_matches, quick_fit, regression, regression_data, regression_posterior, train

from pyro_wavecopula import AutoWaveletCopula

Y = torch.linspace(-3, 3, 12)
LOCAL = dist.Normal(Y / 2, 0.5**0.5)


def particles():
    return Trace_ELBO(num_particles=8, vectorize_particles=True)


def step_through(model, guide, batches):
    optimiser = pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.01 ** (1 / len(batches)), "clip_norm": 1e9})
    svi = SVI(model, guide, optimiser, particles())
    for rows in batches:
        svi.step(rows)


def test_the_warm_start_sees_every_row():
    data = regression_data(1000)
    for plate in ({"subsample_size": 10}, {"subsample": torch.arange(10)}):
        pyro.clear_param_store()
        guide = AutoWaveletCopula(regression)
        guide(*data, **plate)
        assert_matches(guide.sample_posterior(4000)["beta"], regression_posterior(*data))


def test_batches_given_as_data_reach_the_posterior_after_a_misleading_first_one():
    y = (10 + 2 * torch.randn(400)).sort().values

    def model(rows):
        mean, sd = pyro.sample("mean", dist.Normal(0.0, 100.0)), pyro.sample("sd", dist.LogNormal(0.0, 3.0))
        with pyro.plate("rows", 400, subsample=rows):
            pyro.sample("y", dist.Normal(mean, sd), obs=y[rows])

    guide = AutoWaveletCopula(model)
    step_through(model, guide, [torch.arange(40)] + [rows for _ in range(60) for rows in torch.randperm(400).split(40)])
    draws = guide.sample_posterior(4000)
    assert_matches(draws["mean"], dist.Normal(y.mean(), y.std() / 20), 0.3, 0.2)
    assert_matches(draws["sd"], dist.Normal(y.std(), y.std() / 800**0.5), 0.4, 0.2)


def local_model():
    with pyro.plate("rows", 12, subsample_size=4) as rows:
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=Y[rows])


def given_rows(rows):
    with pyro.plate("rows", 12, subsample=rows):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=Y[rows])


def test_latents_in_a_subsampled_plate_are_fitted_at_full_size():
    guide = AutoWaveletCopula(local_model)
    train(local_model, guide, steps=200, rate=0.01, elbo=particles())
    assert guide()["x"].shape == (4,)
    assert_matches(guide.sample_posterior(4000)["x"], LOCAL, 0.2, 0.15)
    assert_matches(quick_fit(local_model).sample()["x"], LOCAL)


def test_latents_in_given_batches_need_create_plates():
    with pytest.raises(ValueError, match="Site 'x' is latent in the plate 'rows'.*create_plates"):
        AutoWaveletCopula(given_rows)(torch.arange(4))
    pyro.clear_param_store()
    guide = AutoWaveletCopula(given_rows, create_plates=lambda rows: pyro.plate("rows", 12, subsample=rows))
    step_through(given_rows, guide, [rows for _ in range(300) for rows in torch.randperm(12).split(4)])
    assert_matches(guide.sample_posterior(4000)["x"], LOCAL, 0.25, 0.2)


def test_fit_refuses_one_fixed_batch():
    def model(batch):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 1000, subsample_size=len(batch)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=batch)

    for size in (1, 10):
        with pytest.raises(ValueError, match=f"same {size} of its 1000 rows"):
            quick_fit(model, torch.randn(size))


def test_fit_on_minibatches_of_large_data_gives_the_full_posterior(float64):
    data = regression_data(50_000)
    result = quick_fit(regression, *data, model_kwargs={"subsample_size": 100})
    assert result.converged
    assert_matches(result.sample(sites=["beta"])["beta"], regression_posterior(*data))
