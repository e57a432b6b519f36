"""Fits whose guide is wrong, and the chains that take its place."""

import copy
import pickle

import arviz as az
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import config_enumerate
from scipy import stats
from support import groups, groups_data, ks, quick_fit, regression, regression_data, tau_cdf, train

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, fit, load, to_arviz
from pyro_wavecopula.correction.chains import ChainRun
from pyro_wavecopula.verdict.evidence import Evidence
from pyro_wavecopula.verdict.sample import GuideSample

COVARIANCE = torch.tensor([[1.0, 0.9], [0.9, 1.0]])


def correlated(y=None):
    x = pyro.sample("x", dist.MultivariateNormal(torch.zeros(2), COVARIANCE))
    pyro.deterministic("total", x.sum() / 3.8**0.5)
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Normal(x[0], 1e3), obs=y)


def poor_fit(**options):
    guide = AutoWaveletCopula(correlated, copula="independent")
    return quick_fit(correlated, torch.zeros(3), guide=guide, **{"check": True, **options})


def error(draws):
    return ks(torch.as_tensor(draws).flatten(), stats.norm.cdf)


@pytest.fixture(scope="module")
def corrected():
    return poor_fit()


def test_a_wrong_guide_is_corrected_without_a_warning_and_stays_the_guide(corrected):
    assert corrected.status == "corrected" and corrected.ok and not corrected.diagnosis.problems
    assert "In the guide alone, `total` is off" in str(corrected) and "`x` is at least 2" in str(corrected)
    assert error(corrected.sample()["total"]) < 0.035
    assert error(corrected.sample(refine=False)["total"]) > 0.2
    assert corrected.guide.sample_posterior(4000)["x"].std() < 0.5


def test_every_output_takes_the_corrected_draws_unless_told_not_to(corrected):
    for refine, sd in [(None, 1.0), (True, 1.0), (False, 0.32)]:
        found = [
            corrected.summary(["total"], refine=refine).loc["total", "sd"],
            corrected.predict(sites=["total"], refine=refine)["total"].std().item(),
            float(corrected.to_arviz(refine=refine).posterior["total"].std()),
        ]
        assert found == pytest.approx([sd] * 3, rel=0.08)
    for refine in (None, False):
        labels = [text.get_text() for text in corrected.plot_marginals(["total"], refine=refine).legends[0].texts]
        assert ("corrected" in labels) == (refine is None) and "learned" in labels


def test_more_draws_than_were_kept_are_new_ones_and_a_seed_repeats_them(corrected):
    draws = corrected.sample(40_001, ["total"], seed=0)["total"]
    assert len(draws) == 40_001 and len(draws.unique()) > 25_000 and error(draws) < 0.02
    assert torch.equal(draws, corrected.sample(40_001, ["total"], seed=0)["total"])


@pytest.mark.parametrize("count", [1, 7, 100, 4000, 20_000])
def test_arviz_gets_as_many_draws_as_were_asked_for(corrected, count):
    data = corrected.to_arviz(count)
    shape = data.posterior["total"].shape
    assert shape[0] * shape[1] == count
    assert data.sample_stats["diverging"].shape == shape and data.log_likelihood["y"].shape == (*shape, 3)


def test_arviz_gets_real_chains(corrected):
    data = corrected.to_arviz()
    x, lp = (torch.as_tensor(array.values) for array in (data.posterior["x"], data.sample_stats["lp"]))
    offset = lp - dist.MultivariateNormal(torch.zeros(2), COVARIANCE).log_prob(x)
    assert len(x) >= 4 and offset.std() < 1e-3
    table = az.summary(data, var_names=["x"])
    assert (table.r_hat.astype(float) < 1.06).all() and (table.ess_bulk.astype(float) > 700).all()


@pytest.mark.parametrize("way", ["file", "pickle", "deepcopy"])
def test_a_copy_keeps_the_status_and_the_chains_and_can_go_on(corrected, tmp_path, way):
    if way == "file":
        corrected.save(tmp_path / "fit.pt")
        twin = load(tmp_path / "fit.pt", correlated, torch.zeros(3))
    else:
        twin = copy.deepcopy(corrected) if way == "deepcopy" else pickle.loads(pickle.dumps(corrected))
    assert twin.status == "corrected" and str(twin) == str(corrected)
    assert torch.equal(twin.sample(50, seed=1)["x"], corrected.sample(50, seed=1)["x"])
    assert twin.refine(progress=False).diagnosis.gradients > corrected.diagnosis.gradients
    assert twin.status == "corrected"


def test_checking_a_corrected_fit_keeps_its_draws(corrected):
    twin = copy.deepcopy(corrected)
    assert twin.check(seed=0).status == "corrected" and error(twin.sample()["total"]) < 0.035


def test_a_notebook_shows_the_verdict_and_a_table(corrected):
    shown = corrected._repr_html_()
    assert "<b>corrected</b>" in shown and "<table" in shown and "x[1]" in shown


def test_a_seed_repeats_the_correction(corrected):
    assert torch.equal(poor_fit().sample(20, seed=0)["x"], corrected.sample(20, seed=0)["x"])


def test_refine_false_never_corrects_but_the_result_can_be_refined_later():
    with pytest.warns(PosteriorWarning, match="Wrong.*`x`"):
        result = poor_fit(refine=False)
    assert error(result.sample()["total"]) > 0.2
    assert error(result.sample(refine=True)["total"]) < 0.035 and result.status == "wrong"
    assert result.refine(progress=False).status == "corrected" and error(result.sample()["total"]) < 0.035


def test_refine_true_corrects_even_a_right_guide():
    assert quick_fit(regression, *regression_data(), check=True).status == "verified"
    assert quick_fit(regression, *regression_data(), check=True, refine=True).status == "corrected"


def test_a_small_budget_ends_in_a_warning_and_refine_goes_on_from_there():
    with pytest.warns(PosteriorWarning, match="`x`"):
        result = poor_fit(effort=0.001)
    assert not result.ok and result.diagnosis.gradients < 100
    assert result.refine(progress=False, seed=0).status == "corrected"


def test_ctrl_c_keeps_the_chains_so_far(monkeypatch):
    step = ChainRun.step

    def interrupted(run):
        if run.history.iterations == 16:
            raise KeyboardInterrupt
        step(run)

    with monkeypatch.context() as patch, pytest.warns(PosteriorWarning):
        patch.setattr(ChainRun, "step", interrupted)
        result = poor_fit()
    used = result.diagnosis.gradients
    assert not result.ok and used > 30
    assert result.refine(progress=False, seed=0).ok and result.diagnosis.gradients > used


def test_a_guide_from_svi_gets_the_same_correction():
    guide = AutoWaveletCopula(correlated, copula="independent")
    train(correlated, guide, torch.zeros(3), steps=3)
    data = to_arviz(guide, torch.zeros(3), refine=True, seed=0)
    assert data.posterior.sizes["chain"] > 1 and error(data.posterior["total"].values) < 0.035


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_funnel_is_sampled_through_the_conditioning(dtype):
    torch.set_default_dtype(dtype)
    data = groups_data()
    result = quick_fit(groups, *data, check=True, refine=True)
    assert result.status == "corrected" and result._state.verdict.chains.coordinates == "conditioned"
    assert ks(result.sample()["tau"], tau_cdf(*data)) < 0.035


def test_enumerated_sites_and_dependent_supports():
    @config_enumerate
    def model():
        top = pyro.sample("top", dist.Gamma(2.0, 1.0))
        pyro.sample("under", dist.Uniform(0.0, top))
        x, k = pyro.sample("x", dist.Normal(0.0, 1.0)), pyro.sample("k", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(pyro.deterministic("total", x + k, event_dim=0), 1.0), obs=torch.tensor(2.5))

    result = quick_fit(model, check=True, refine=True, max_steps=50)
    assert result.status == "corrected" and ks(result.sample(4000, ["under"])["under"], stats.expon.cdf) < 0.035
    assert result.sample(400, ["k"])["k"].mean().item() == pytest.approx(torch.tensor(1.0).sigmoid().item(), abs=0.07)


def test_chains_do_not_run_on_under_other_data(corrected, tmp_path):
    y = torch.zeros(3)
    corrected.save(tmp_path / "fit.pt")
    result = load(tmp_path / "fit.pt", correlated, y)
    y += 1e5
    with pytest.raises(ValueError, match="not the one|changed"):
        result.sample(50_000, ["x"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refine": "yes"}, "refine must be"),
        ({"effort": 0}, "effort must be"),
        ({"refine": True, "check": False}, "Leave one of them out"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        fit(correlated, **options)


def test_ctrl_c_before_refine_learns_anything_leaves_the_fit_as_it_was(corrected, monkeypatch):
    def interrupted(*args, **options):
        raise KeyboardInterrupt

    twin = copy.deepcopy(corrected)
    monkeypatch.setattr(ChainRun, "step", interrupted)
    monkeypatch.setattr(GuideSample, "grow", interrupted)
    with pytest.raises(KeyboardInterrupt):
        twin.refine(progress=False)
    assert twin.status == "corrected"


def test_a_later_check_that_finds_an_error_which_chains_share_withdraws_the_correction(corrected, monkeypatch):
    twin = copy.deepcopy(corrected)
    monkeypatch.setattr(Evidence, "is_beyond_repair", lambda evidence: True)
    with pytest.warns(PosteriorWarning):
        assert twin.check(seed=0).status == "wrong"
