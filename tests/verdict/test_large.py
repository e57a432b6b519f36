"""Verdicts on more scalars than memory can hold the draws of. The limits are lowered, so that the models stay small."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from support import planted, quick_fit, standard_normal

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, check
from pyro_wavecopula.arviz_api import pareto_smoothed
from pyro_wavecopula.correction.proposal import Proposal
from pyro_wavecopula.verdict import plan, sample
from pyro_wavecopula.verdict.monte_carlo_error import monte_carlo_error
from pyro_wavecopula.verdict.quantities import Quantities
from pyro_wavecopula.verdict.tally import Tally

pytestmark = pytest.mark.usefixtures("float64")


def test_a_tally_of_batches_is_the_weighted_average_of_all_their_draws():
    table, values = torch.randn(60, 4), torch.randn(9, 4)
    logs = 900 + 3 * torch.randn(60)
    logs[:10], logs[33] = -torch.inf, -torch.inf
    tally = Tally.empty(values)
    for rows in torch.arange(60).split([10, 1, 29, 20]):
        tally = tally.add(table[rows], logs[rows])

    below, weights = table.numpy()[:, None] <= values.numpy(), np.exp(logs.numpy() - 900)
    assert tally.draws == 60 and np.allclose(tally.thresholds.cdf, below.mean(0))
    for power, found, log_total in zip([1, 2], tally.weighted, tally.log_totals):
        assert np.allclose(found, np.average(below, 0, weights**power))
        assert log_total - 900 * power == pytest.approx(np.log((weights**power).sum()))


def test_small_errors_in_thousands_of_scalars_are_verified_by_enough_weights():
    found = check(planted(standard_normal, 2500, shift=0.019, copula="independent"), 2500, seed=0)
    assert found.status == "verified" and found.draws > 4000
    assert found.table.ks_at_most["x"] > 2 * stats.norm.cdf(0.0095) - 1


@pytest.mark.parametrize("variance_of_weights", [0.01, 0.1, 0.2])
def test_uneven_weights_verify_a_guide_only_once_their_total_is_precise(variance_of_weights):
    shift = (np.log1p(variance_of_weights) / 100) ** 0.5
    found = check(planted(standard_normal, 100, shift=shift, copula="independent"), 100, seed=0)
    least = max(2000, variance_of_weights / 0.004**2)
    assert found.status == "verified" and least <= found.draws <= 2 * least


def test_one_wrong_scalar_among_thousands_is_found():
    guide = planted(standard_normal, 2500, shift=0.25 * (torch.arange(2500) == 1234), copula="independent")
    with pytest.warns(PosteriorWarning, match="Do not trust this posterior: .*`x`"):
        found = check(guide, 2500, seed=0)
    assert found.table.ks["x"] == pytest.approx(2 * stats.norm.cdf(0.125) - 1, abs=0.02)


def skewed():
    x = pyro.sample("x", dist.Normal(torch.zeros(100), 1.0).to_event(1))
    pyro.sample("y", dist.LogNormal(x, 0.5).to_event(1))


def test_chains_correct_a_guide_though_memory_holds_fewer_draws_than_a_user_takes(monkeypatch):
    monkeypatch.setattr(plan, "MAX_ELEMENTS", 200 * 4500)
    monkeypatch.setattr(sample, "_KEPT_ELEMENTS", 1000)
    result = quick_fit(skewed, guide=AutoWaveletCopula(skewed, copula="independent", conditional=False), check=True)
    assert result.status == "corrected" and result.diagnosis.corrections

    draws, truth = result.sample(10_000, seed=0)["y"].numpy(), stats.lognorm(1.25**0.5)
    assert stats.kstest(draws, truth.cdf).statistic.max() < 0.04
    assert (np.diff(np.quantile(draws, [0.05, 0.95], 0), axis=0) > 0.87 * np.diff(truth.interval(0.9))).all()


def test_a_few_thinned_draws_do_not_vouch_for_further_ones():
    assert not monte_carlo_error(torch.randn(30, 32, 1), torch.zeros(30, 32), is_thinned=True).converged


def test_chains_that_memory_could_not_judge_stay_short_and_more_effort_mends_that(monkeypatch):
    monkeypatch.setattr(plan, "MAX_ELEMENTS", 1000)
    guide = planted(standard_normal, copula="independent", base="uniform")  # Its weights do not count.
    with pytest.warns(PosteriorWarning, match="Unverified.*effort=10"):
        assert check(guide, 1, seed=0).gradients < 100
    assert check(guide, 1, effort=10, seed=0).status == "verified"


def test_the_tally_of_a_sample_has_the_smoothed_weights():
    guide = planted(standard_normal, 3, scale=0.8)
    approximation, target = guide.approximation(), guide.target((3,), None)
    drawn = sample.GuideSample(Proposal.of(approximation), target, Quantities(approximation.setup, target.program))
    drawn.grow(2000, weigh=True)
    tally, weights = drawn.smoothed_tally(), drawn.weights

    expected = np.exp(pareto_smoothed(weights.log.numpy())[0])
    below = drawn.z.numpy()[:, None] <= tally.thresholds.values.numpy()
    assert not np.allclose(expected, weights.log.softmax(0), rtol=0.02)
    for power, found in zip([1, 2], tally.weighted):
        assert np.allclose(found, np.average(below, 0, expected**power))
