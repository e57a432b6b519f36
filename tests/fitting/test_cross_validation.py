"""Cross-validation against closed forms. The models are linear and Gaussian unless they say otherwise."""

import arviz as az
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import special, stats
from support import quick_fit

from pyro_wavecopula import PosteriorWarning
from pyro_wavecopula.fitting.cross_validation import CrossValidation

Y = torch.tensor([0.3, -1.2, 2.0, 0.8, -0.4, 1.5])
HALVES = np.array([0, 1, 0, 1, 1, 0])
ROWS = np.arange(6)


def scores(elpd):
    return (elpd.loo_i if hasattr(elpd, "loo_i") else elpd.elpd_i).values.ravel()


def exact(covariance, y, folds):
    """Each entry's log density given those of the other folds."""
    found, y = [], np.asarray(y, float)
    for row, fold in enumerate(folds):
        seen = folds != fold
        gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen, row])
        found.append(
            stats.norm(gain @ y[seen], (covariance[row, row] - gain @ covariance[seen, row]) ** 0.5).logpdf(y[row])
        )
    return np.array(found)


def checked(model, *args):
    return quick_fit(model, *args, check=True)


def loo(result, **options):
    return result.loo(seed=0, progress=False, **options)


def kfold(result, groups, **options):
    return result.kfold(groups=groups, seed=0, progress=False, **options)


def location(style, y=Y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    if style == "event":
        pyro.sample("y", dist.Normal(mu, 2.0).expand([6]).to_event(1), obs=y)
    elif style == "loop":
        for i in pyro.plate("rows", 6):
            pyro.sample(f"y_{i}", dist.Normal(mu, 2.0), obs=y[i])
    elif style == "nested":
        with pyro.plate("groups", 2, dim=-2), pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(mu, 2.0), obs=y.reshape(2, 3))
    else:
        with pyro.plate("rows", 6, subsample_size=4 if style == "subsampled" else None) as rows:
            if style == "factor":
                pyro.factor("y", dist.Normal(mu, 2.0).log_prob(y))
            else:
                pyro.sample("y", dist.Normal(mu, 2.0), obs=y[rows])


@pytest.fixture(scope="module")
def plain():
    return checked(location, "plate")


@pytest.mark.parametrize("style", ["event", "loop", "nested", "subsampled", "factor"])
def test_rows_are_found_and_held_out_however_they_are_written(style):
    result, covariance = checked(location, style), 1 + 4 * np.eye(6)
    assert np.allclose(scores(loo(result)), exact(covariance, Y, ROWS), atol=0.03)
    assert np.allclose(scores(kfold(result, HALVES)), exact(covariance, Y, HALVES), atol=0.03)


def test_groups_are_labels_of_any_type(plain):
    validation = CrossValidation(plain._state, None, 100, None, False)
    for groups in [
        list("ababba"),
        [("x", half) for half in HALVES],
        list(torch.tensor(HALVES)),
        torch.tensor(HALVES) > 0,
        pd.Series(HALVES, index=ROWS[::-1]).astype("category"),
        np.datetime64("2020-01-01") + HALVES,
    ]:
        assert validation._group_numbers(groups).tolist() == HALVES.tolist()
    for groups, message in [([0, 1], "each of the 6 rows"), ([0] * 6, "two different"), ([0, 1, None] * 2, "missing")]:
        with pytest.raises(ValueError, match=message):
            kfold(plain, groups)
    with pytest.raises(ValueError, match="k must"):
        plain.kfold(1)


def test_arviz_compares_and_prints_the_results(plain):
    other = checked(location, "plate", Y + 3)
    for method in (loo, lambda result: result.kfold(2, progress=False)):
        found = {"far": method(other), "near": method(plain)}
        table = az.compare(found)
        assert list(table.index) == ["near", "far"] and f"{scores(found['near']).sum():.2f}" in str(found["near"])


def test_masked_rows_are_not_data_and_weights_apply_only_to_the_fit():
    weights, seen = torch.tensor([1.0, 2, 3, 1, 2, 3]), torch.arange(6) != 2

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 6), poutine.scale(scale=weights), poutine.mask(mask=seen):
            pyro.sample("y", dist.Normal(mu, 2.0), obs=Y)

    def truth(folds):
        precisions = (weights * seen / 4).numpy() * (folds[:, None] != folds)
        total = 1 + precisions.sum(1)
        return stats.norm(precisions @ Y.numpy() / total, np.sqrt(4 + 1 / total)).logpdf(Y)[seen]

    result = checked(model)
    assert np.allclose(scores(loo(result)), truth(ROWS), atol=0.02)
    assert np.allclose(scores(kfold(result, HALVES)), truth(HALVES), atol=0.02)


def test_a_row_is_all_its_terms_and_an_outlier_is_refitted():
    """Exponential times with a Gamma prior. The last is censored so late that it decides the rate."""
    time, censored = torch.tensor([0.2, 0.5, 1.0, 0.1, 0.4, 0.3, 0.7, 40.0]), torch.arange(8) % 5 == 2

    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 2.0))
        with pyro.plate("patients", 8):
            pyro.sample("time", dist.Exponential(rate).mask(~censored), obs=time)
            pyro.factor("survival", -rate * time * censored)

    def log_evidence(events, exposure):
        return special.gammaln(2 + events) - (2 + events) * np.log(2 + exposure)

    event, exposure = (~censored).double().numpy(), time.double().numpy()
    truth = log_evidence(event.sum(), exposure.sum()) - log_evidence(event.sum() - event, exposure.sum() - exposure)
    found = loo(checked(model))
    assert np.allclose(scores(found), truth, atol=0.06) and found.pareto_k[-1] == 0 and not found.warning


@pytest.mark.parametrize("style", ["plate", "event"])
def test_a_wide_effect_under_a_sharp_likelihood_is_integrated_out(style, monkeypatch):
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        if style == "event":
            effect = 2 * pyro.sample("z", dist.Normal(0.0, 1.0).expand([6]).to_event(1))
        with pyro.plate("rows", 6):
            if style == "plate":
                effect = pyro.sample("effect", dist.LogNormal(0.0, 2.0)).log()
            pyro.sample("y", dist.Normal(mu + effect, 0.02), obs=Y)

    result, covariance = checked(model), 1 + (4 + 0.02**2) * np.eye(6)
    monkeypatch.setattr(CrossValidation, "_by_evidence", None)
    assert np.allclose(scores(kfold(result, HALVES)), exact(covariance, Y, HALVES), atol=0.03)
    monkeypatch.setattr(CrossValidation, "_refit", None)
    assert np.allclose(scores(loo(result)), exact(covariance, Y, ROWS), atol=0.03)


def test_a_latent_that_later_rows_read_is_not_taken_for_a_rows_own():
    def model():
        with pyro.plate("years", 4):
            level = pyro.sample("step", dist.Normal(0.0, 1.0)).cumsum(-1)
            pyro.sample("y", dist.Normal(level, 0.1), obs=Y[:4])

    covariance = 1 + np.minimum.outer(ROWS[:4], ROWS[:4]) + 0.01 * np.eye(4)
    assert np.allclose(scores(loo(checked(model))), exact(covariance, Y[:4], ROWS[:4]), atol=0.2)


def test_a_held_out_group_with_sharp_rows_is_scored_precisely():
    group = torch.tensor([0, 0, 1, 1])
    y = torch.tensor([3.0, 3.01, -2.0, -2.005])

    def model():
        with pyro.plate("groups", 2):
            effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Normal(effect[group], 0.005), obs=y)

    assert np.allclose(scores(kfold(checked(model), group)), stats.norm.logpdf(y), atol=0.1)


@pytest.mark.parametrize("is_shared", [False, True])
def test_enumerated_sites_of_each_row_or_of_all(is_shared):
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 0.5))

        def shift():
            return pyro.sample("k", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})

        k = shift() if is_shared else None
        with pyro.plate("rows", 6):
            pyro.sample("y", dist.Normal(mu + (k if is_shared else shift()), 1.5), obs=Y)

    grid = np.linspace(-4, 4, 401)
    density = stats.norm(grid[:, None, None] + np.arange(2)[:, None], 1.5).pdf(Y.numpy())  # (mu, k, row)
    prior = stats.norm(0, 0.5).pdf(grid)[:, None] * [0.7, 0.3]
    if not is_shared:
        density = (density * [[0.7], [0.3]]).sum(1, keepdims=True)

    def truth(folds):
        weights = [prior * density[..., folds != fold].prod(-1) for fold in folds]
        return [np.log((w * density[..., row]).sum() / w.sum()) for row, w in enumerate(weights)]

    result = checked(model)
    assert np.allclose(scores(loo(result)), truth(ROWS), atol=0.03)
    assert np.allclose(scores(kfold(result, HALVES)), truth(HALVES), atol=0.03)


def test_point_estimates_are_fitted_again_by_kfold_and_loo_warns_of_them():
    def model():
        mean = pyro.param("centre", torch.tensor(0.0)) + pyro.sample("jitter", dist.Normal(0.0, 0.01))
        with pyro.plate("rows", 6):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=Y)

    result = checked(model)
    truth = stats.norm([Y[half != HALVES].mean() for half in HALVES]).logpdf(Y)
    assert np.allclose(scores(kfold(result, HALVES)), truth, atol=0.02)
    assert result.params["centre"].item() == pytest.approx(Y.mean().item(), abs=0.01)
    with pytest.warns(PosteriorWarning, match="'centre'.*kfold"):
        loo(result)


def test_a_refit_that_is_not_ok_is_reported(plain):
    with pytest.warns(PosteriorWarning, match="refit without fold 0 is unverified"):
        assert kfold(plain, HALVES, effort=1e-9).warning


def test_a_factor_outside_the_plates_is_left_out_with_a_warning_and_one_row_is_refused():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.factor("penalty", -(mu**2))
        pyro.sample("y", dist.MultivariateNormal(mu.expand(6), torch.eye(6)), obs=Y)

    with pytest.warns(UserWarning, match="'penalty'"), pytest.raises(ValueError, match="at least two rows"):
        loo(quick_fit(model))
