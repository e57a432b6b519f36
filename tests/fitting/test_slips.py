"""Ordinary slips, and what ``fit`` says about them."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from support import quick_fit, regression, regression_data, train

from pyro_wavecopula import PosteriorWarning, load


def test_a_verdict_lapses_when_the_guide_is_trained_further(tmp_path):
    X, y = regression_data()
    result = quick_fit(regression, X, y, check=True)
    assert result.diagnosis.ok
    train(regression, result.guide, X, y, steps=2)
    result.save(tmp_path / "fit.pt")
    for stale in (result, load(tmp_path / "fit.pt", regression, X, y)):
        assert not stale.diagnosis.ok and "has changed since" in str(stale)
    assert result.check().ok and result.diagnosis.ok


def test_reusing_a_guide_on_other_data_warns():
    X, y = regression_data()
    first = quick_fit(regression, X, y, check=True)
    with pytest.warns(PosteriorWarning, match="starts afresh, in place"):
        quick_fit(regression, X, y + 0.2, guide=first.guide)
    assert not first.diagnosis.ok


def test_forgetting_the_data_is_pointed_out():
    X, y = regression_data(3)
    assert "No site is observed" in str(quick_fit(regression, X))
    assert "No site is observed" not in str(quick_fit(regression, X, y))


def test_a_keyword_of_the_models_is_sent_to_model_kwargs():
    X, y = regression_data()
    with pytest.raises(TypeError, match=r"model_kwargs=\{'y': "):
        quick_fit(regression, X, y=y)


def test_numpy_data_are_named():
    y = regression_data()[1]
    with pytest.raises(TypeError, match=r"site 'y' are a ndarray.*torch\.tensor"):
        quick_fit(lambda: pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y.numpy()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("link", [torch.sigmoid, torch.special.ndtr])
def test_an_unscaled_covariate_under_clamped_probabilities(link, dtype):
    torch.set_default_dtype(dtype)
    x = 2 + 6 * torch.rand(200)
    y = torch.bernoulli(link(0.5 * x - 2.5))

    def model(unit):
        a, b = pyro.sample("a", dist.Normal(0.0, 10.0)), pyro.sample("b", dist.Normal(0.0, 10.0))
        pyro.sample("y", dist.Bernoulli(link(a + b * unit * x)).to_event(1), obs=y)

    scaled, unscaled = (unit * quick_fit(model, unit).sample(10_000)["b"] for unit in (1, 1000))
    assert abs(unscaled.mean() - scaled.mean()) < 0.1 * scaled.std()
    assert abs(unscaled.std() / scaled.std() - 1) < 0.07


def test_predictions_under_obs_mask_are_drawn_and_not_copied():
    def model(y, mask):
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y, obs_mask=mask)

    result = quick_fit(model, torch.full((5,), 3.0), torch.arange(5) > 0)
    draws = result.predict(torch.zeros(2), torch.ones(2, dtype=torch.bool))["y"]
    assert draws.mean() == pytest.approx(3, abs=0.1) and draws.std() == pytest.approx(1.25**0.5, abs=0.05)
