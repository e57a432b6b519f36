import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from support import (
    groups,
    groups_data,
    ks,
    quick_fit,
    regression,
    regression_data,
    regression_posterior,
    tau_cdf,
    train,
)

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, check


def ring(width=0.1):
    x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (2,)))
    pyro.factor("ring", dist.Normal(3.0, width).log_prob(x.norm()))


def banana():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(2 * x**2, 0.1))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("model", [ring, banana])
def test_a_target_out_of_reach_draws_the_warning(model, seed):
    with pytest.warns(PosteriorWarning, match="Do not trust this posterior"):
        assert not quick_fit(model, check=True, seed=seed, max_steps=400).diagnosis.ok


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("seed", range(4))
def test_a_ring_too_thin_for_the_chains_is_found_by_the_restarts(seed):
    with pytest.warns(PosteriorWarning, match="`x` has another mode"):
        quick_fit(ring, 0.05, check=True, seed=seed, max_steps=20)


def test_an_unconditioned_funnel_is_named_and_refining_helps():
    data = groups_data()
    with pytest.warns(PosteriorWarning, match=r"`tau` is at least [\d.]+ times too narrow"):
        result = quick_fit(groups, *data, guide=AutoWaveletCopula(groups, conditional=False), check=True)
    plain, refined = (ks(result.sample(2000, refine=refine)["tau"], tau_cdf(*data)) for refine in (False, True))
    assert refined < 0.6 * plain


def test_a_good_fit_with_hundreds_of_latents_raises_no_alarm():
    result = quick_fit(groups, *groups_data(1.0, 300), check=True)
    assert result.diagnosis.ok
    assert all(words in str(result) for words in ["Converged", "+/-", "scales: mu, theta", "no problem", "Next:"])


@pytest.mark.parametrize(("shift", "ratio"), [(0.0, 1.0), (1.0, 1.0), (0.0, 0.5), (0.0, 2.0)])
def test_bounds_are_below_a_planted_error_and_near_it(shift, ratio):
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))

    guide = AutoWaveletCopula(model, init_loc_fn=lambda site: torch.tensor(shift), init_scale=ratio)
    guide()
    if (shift, ratio) == (0, 1):
        found = check(guide, chains=256, gradients=60, num_samples=500)
        assert found.ok
    else:
        with pytest.warns(PosteriorWarning, match="`x`"):
            found = check(guide, chains=256, gradients=60, num_samples=500)
    for bound, truth in zip(found.table.loc["x"], [shift, max(1, 1 / ratio), max(1, ratio)]):
        assert 0.75 * truth <= bound <= truth + 0.02


def test_a_short_check_with_heavy_weights_admits_how_little_it_sees():
    def model():
        pyro.sample("x", dist.Normal(torch.zeros(400), 1.0).to_event(1))

    guide = AutoWaveletCopula(model, copula="independent", init_scale=0.85)
    guide()
    assert "could pass unseen" in str(check(guide, chains=16, gradients=10, num_samples=1000, seed=0))
    assert "could pass unseen" not in str(check(guide, chains=128, gradients=10, num_samples=1000, seed=0))


def test_a_check_that_cannot_run_says_so():
    def model(batch):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 100, subsample_size=len(batch)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=batch)

    guide = AutoWaveletCopula(model)
    train(model, guide, torch.zeros(10), steps=1)
    with pytest.warns(PosteriorWarning, match="Neither check could run: plate 'rows'"):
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


def test_restarts_leave_a_lesser_mode_and_report_an_equal_one():
    result = quick_fit(two_modes, 10.0, check=True)
    assert result.sample()["x"].mean().item() == pytest.approx(1, abs=0.01)
    with pytest.warns(PosteriorWarning, match="`x` has another mode"):
        quick_fit(two_modes, 0.0, check=True)


def test_relabelling_a_mixture_is_no_second_mode():
    y = torch.cat([torch.randn(40) - 3, torch.randn(40) + 3])

    def model():
        loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 5.0).to_event(1))
        pyro.factor("y", dist.Normal(loc, 1.0).log_prob(y[:, None]).logsumexp(1).sum())

    assert quick_fit(model, check=True).diagnosis.ok
