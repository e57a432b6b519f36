import math
import re

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from support import (
    groups,
    groups_data,
    ks,
    planted,
    quick_fit,
    regression,
    regression_data,
    regression_posterior,
    standard_normal,
    train,
)

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, check
from pyro_wavecopula.start import modes
from pyro_wavecopula.verdict import decide


def ring(width=0.1):
    x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (2,)))
    pyro.factor("ring", dist.Normal(3.0, width).log_prob(x.norm()))


def banana():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(2 * x**2, 0.1))


@pytest.mark.parametrize("model", [ring, banana])
def test_a_target_out_of_the_guides_reach_is_wrong_if_it_may_not_be_refined(model):
    with pytest.warns(PosteriorWarning, match="Do not trust this posterior: .*`[xy]`"):
        result = quick_fit(model, check=True, refine=False, max_steps=400)
    assert result.status == "wrong" and not result.ok and not result.diagnosis.from_chains


@pytest.mark.filterwarnings("ignore::pyro_wavecopula.PosteriorWarning")
def test_an_improper_posterior_never_passes():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))
        loose = pyro.sample("loose", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.sample("y", dist.Bernoulli(logits=loose), obs=torch.tensor(1.0))

    result = quick_fit(model, check=True, max_steps=100, effort=0.05)
    assert result.status in ("wrong", "unverified") and "`loose`" in str(result)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("seed", range(2))
def test_a_ring_too_thin_for_trajectories_is_corrected_by_jumps_and_is_one_mode(seed):
    result = quick_fit(ring, 0.05, check=True, seed=seed, max_steps=20)
    x = result.sample(seed=0)["x"]
    assert result.status == "corrected" and not result.diagnosis.modes
    assert ks(torch.atan2(*x.T), stats.uniform(-math.pi, 2 * math.pi).cdf) < 0.04


def test_an_unconditioned_funnel_is_named():
    guide = AutoWaveletCopula(groups, conditional=False)
    with pytest.warns(PosteriorWarning, match=r"`tau` is at least [\d.]+ times too narrow"):
        assert quick_fit(groups, *groups_data(), guide=guide, check=True, refine=False).status == "wrong"


def test_a_good_fit_with_hundreds_of_latents_raises_no_alarm():
    result = quick_fit(groups, *groups_data(1.0, 300), check=True)
    assert result.ok and not result.diagnosis.corrections
    assert all(words in str(result) for words in ["Converged", "+/-", "theta", "Next:"])


@pytest.mark.parametrize(("shift", "ratio"), [(0.0, 1.0), (1.0, 1.0), (0.0, 0.5), (0.0, 2.0)])
def test_bounds_are_below_a_planted_error_and_near_it(shift, ratio):
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))

    guide = AutoWaveletCopula(model, init_loc_fn=lambda site: torch.tensor(shift), init_scale=ratio)
    guide()
    if (shift, ratio) == (0, 1):
        found = check(guide, chains=256, gradients=150, num_samples=500)
        assert found.ok
    else:
        with pytest.warns(PosteriorWarning, match="`x`"):
            found = check(guide, chains=256, gradients=150, num_samples=500)
    for bound, truth in zip(found.table.loc["x"], [shift, max(1, 1 / ratio), max(1, ratio)]):
        assert 0.7 * truth <= bound <= truth + 0.02


@pytest.mark.filterwarnings("ignore::pyro_wavecopula.PosteriorWarning")
@pytest.mark.parametrize("base", ["normal", "uniform"], ids=["by_weights", "by_chains"])
@pytest.mark.parametrize(("shift", "status"), [(0.03, "verified"), (0.14, "wrong")])
def test_a_planted_shift_is_measured_and_judged_by_its_true_distance(shift, status, base):
    found = check(planted(standard_normal, shift=shift, base=base), seed=0)
    truth = 2 * dist.Normal(0.0, 1.0).cdf(torch.tensor(shift / 2)).item() - 1
    assert found.status == status and math.isnan(found.khat) == (base == "uniform")
    assert found.table.ks["x"] == pytest.approx(truth, abs=0.015) and found.table.ks_at_most["x"] > truth - 0.003


def test_an_interval_that_is_too_narrow_fails_though_its_ks_distance_is_small():
    def model():
        pyro.sample("x", dist.LogNormal(0.0, 3.0))

    guide = AutoWaveletCopula(model, init_loc_fn=lambda site: torch.tensor(1.0), init_scale=2.7)
    guide()
    with pytest.warns(PosteriorWarning, match="90% interval of `x` falls short"):
        assert check(guide, num_samples=16_000, seed=0).table.ks["x"] < 0.03


def test_an_error_that_only_a_deterministic_site_shows():
    correlation = torch.eye(20) * 0.97 + 0.03

    def model():
        pyro.deterministic("total", pyro.sample("x", dist.MultivariateNormal(torch.zeros(20), correlation)).sum())

    with pytest.warns(PosteriorWarning, match="Do not trust this posterior: [^`]*`total`"):
        found = check(planted(model, copula="independent"), seed=0)
    assert found.table.ks["x"] < 0.035 < found.table.ks["total"]


def test_chains_that_are_too_short_to_tell_do_not_pass():
    guide = planted(standard_normal, 400, scale=0.93, copula="independent")
    with pytest.warns(PosteriorWarning, match=r"Unverified.*`x` in doubt.*effort="):
        assert not check(guide, 400, chains=16, gradients=10, num_samples=1000, seed=0).ok


def test_good_weights_do_not_pass_without_chains_to_back_them():
    with pytest.warns(PosteriorWarning, match="Unverified"):
        assert check(planted(standard_normal), gradients=1, seed=0).khat < 0.7


def test_a_check_that_cannot_run_says_so():
    def model(batch):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 100, subsample_size=len(batch)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=batch)

    guide = AutoWaveletCopula(model)
    train(model, guide, torch.zeros(10), steps=1)
    with pytest.warns(PosteriorWarning, match="no exact density to compare with: plate 'rows'"):
        assert math.isnan(check(guide, torch.zeros(10)).khat)


def test_log_evidence_matches_the_closed_form():
    X, y = regression_data()
    exact = dist.MultivariateNormal(0 * y, 9 * X @ X.T + 0.25 * torch.eye(len(y))).log_prob(y).item()
    result = quick_fit(regression, X, y, check=True)
    assert result.log_evidence(seed=0) == pytest.approx(exact, abs=0.01)
    assert result.diagnosis.elbo == pytest.approx(exact, abs=0.02)
    assert torch.allclose(result.sample(refine=True)["beta"].std(0), regression_posterior(X, y).stddev, rtol=0.05)


def two_modes(log_odds):
    x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
    near, far = dist.Normal(-0.3, 0.05).log_prob(x), dist.Normal(1.0, 0.05).log_prob(x) + log_odds
    pyro.factor("modes", torch.logaddexp(near, far))


def test_restarts_leave_a_lesser_mode():
    assert quick_fit(two_modes, 10.0).sample()["x"].mean().item() == pytest.approx(1, abs=0.01)


def test_a_mode_that_only_the_restarts_met_is_reported(monkeypatch):
    monkeypatch.setattr(decide, "search", lambda *args: None)
    with pytest.warns(PosteriorWarning, match="`x` has another mode"):
        assert quick_fit(two_modes, 0.0, check=True).status == "wrong"


def test_a_wrong_guide_is_told_by_how_much_and_what_to_call_in_one_sentence():
    with pytest.warns(PosteriorWarning):
        first = check(planted(standard_normal, shift=0.14), seed=0).verdict()[0]
    size, call = re.search(
        r"`x` is off by a KS distance of about (0\.\d+).*; for corrected draws, call (\w+)", first
    ).groups()
    assert float(size) == pytest.approx(2 * stats.norm.cdf(0.07) - 1, abs=0.015) and call == "to_arviz"


def test_relabelling_a_mixture_is_no_second_mode():
    y = torch.cat([torch.randn(40) - 3, torch.randn(40) + 3])

    def model():
        loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 5.0).to_event(1))
        pyro.factor("y", dist.Normal(loc, 1.0).log_prob(y[:, None]).logsumexp(1).sum())

    assert quick_fit(model, check=True).diagnosis.ok


@pytest.mark.parametrize("prior", [(1.0, 1.0), (1.0, 3.0)])
def test_a_posterior_against_an_edge_that_passes_through_the_origin(prior):
    def model():
        first, second = (pyro.sample(name, dist.Beta(*prior)) for name in ["first", "second"])
        pyro.sample("y", dist.Binomial(12, first + second), obs=torch.tensor(12.0))

    first, second = dist.Beta(*prior).sample([2, 400_000])
    weights = torch.where(first + second < 1, (first + second) ** 12, 0)
    truth = (weights * (first + second)).sum() / weights.sum()
    result = quick_fit(model, check=True)
    draws = result.sample()
    total = draws["first"] + draws["second"]
    assert result.status == "corrected" and total.max() <= 1 and abs(total.mean() - truth) < 0.008


def test_a_restart_that_is_ahead_of_the_first_fit_is_not_cut_short(monkeypatch):
    monkeypatch.setattr(modes, "_CALLS", 0)

    def model():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        far = 200 - 3 * ((x.abs() - 6) / 0.5).square().log1p() - 1e3 * (0.6 - x).relu()
        pyro.factor("modes", torch.logaddexp(dist.Normal(0.0, 0.1).log_prob(x), far))

    assert quick_fit(model).sample()["x"].median().item() == pytest.approx(6, abs=0.1)


@pytest.mark.parametrize("usual", [0.0, 1.0])
def test_an_indicator_that_the_guide_seldom_changes_is_still_compared(usual):
    def model():
        x = pyro.sample("x", dist.MultivariateNormal(torch.zeros(20), torch.eye(20) * 0.7 + 0.3))
        pyro.deterministic("flag", torch.where(x.sum() > 9, 1 - usual, usual))

    with pytest.warns(PosteriorWarning):
        found = check(planted(model, copula="independent"), gradients=600, seed=0)
    assert found.table.ks["flag"] == pytest.approx(0.218 - 0.022, abs=0.04)  # The two chances of passing 9.
