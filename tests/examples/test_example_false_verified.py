"""The truths of the benchmark of false verdicts, and its counting."""

import false_verified
import hard_posteriors
import numpy as np
import pytest
from false_verified import Outcome
from scipy import stats


def test_truths_by_quadrature_match_closed_forms():
    problem = hard_posteriors.guarantee_time(np.random.default_rng(0))
    earliest, gaps = problem.data[0].min(), np.linspace(0, 0.4, 9)
    assert problem.truth["shift"][0](earliest - gaps) == pytest.approx(stats.expon.sf(gaps, scale=1 / 14.9), abs=1e-3)

    # The likelihood is even in the coefficient, so the odds of b against -b are the prior's.
    (cdf,) = hard_posteriors.one_sign_of_twenty(np.random.default_rng(0)).truth["last"]
    odds = (cdf(1.41) - cdf(1.39)) / (cdf(-1.39) - cdf(-1.41))
    assert odds == pytest.approx(np.exp(2 * 0.2 * 1.4), rel=0.01)


def test_both_ways_to_sum_out_effects_match_the_multivariate_normal():
    group, tau, y = np.arange(6) % 2, np.array([[0.3, 1.0]]), np.random.default_rng(0).normal(size=6)
    design = np.eye(2)[group]
    exact = np.array([stats.multivariate_normal(cov=np.eye(6) + t**2 * design @ design.T).logpdf(y) for t in tau[0]])
    on_grid = hard_posteriors.group_effects(lambda eta: stats.norm.logpdf(y, eta), np.zeros((1, 1, 6)), group, tau)
    assert on_grid[0] == pytest.approx(exact)
    assert hard_posteriors.normal_effects(y, design, tau, 1)[0] - 3 * np.log(2 * np.pi) == pytest.approx(exact)


def test_a_fit_is_a_silent_miss_against_another_datasets_truth_alone():
    problem, other = (hard_posteriors.house_prices(np.random.default_rng(seed)) for seed in [0, 1])
    right, wrong = (false_verified.attempt(problem._replace(truth=p.truth), seed=0)[0] for p in [problem, other])
    assert (right.ok, right.fault, wrong.fault) == (True, "", "silent miss")


def test_each_fault_is_counted_under_its_own_heading():
    outcomes = [
        Outcome("verified", True, 0.02, True),
        Outcome("corrected", True, 0.08, True),
        Outcome("verified", False, np.nan, False),
        Outcome("verified", False, 0.5, True),
        Outcome("raised", False, np.nan, True),
        Outcome("wrong", True, np.nan, False),
    ]
    assert list(false_verified.totals(outcomes).values()) == [6, 4, 1, 2, 1]
