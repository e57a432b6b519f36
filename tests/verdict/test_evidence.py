"""Each of the verdict's conditions, broken in turn in evidence that otherwise passes."""

import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from pyro_wavecopula.correction.chains import Block
from pyro_wavecopula.correction.importance import Weights
from pyro_wavecopula.model.program.shards import Shards
from pyro_wavecopula.model.witness.witness import WitnessReport
from pyro_wavecopula.scouting.search import Search
from pyro_wavecopula.scouting.tails import LostTail
from pyro_wavecopula.verdict.comparison import Comparison
from pyro_wavecopula.verdict.drift import Drift
from pyro_wavecopula.verdict.evidence import Evidence
from pyro_wavecopula.verdict.monte_carlo_error import MonteCarloError, monte_carlo_error
from pyro_wavecopula.verdict.plan import Plan


def comparison(distance=0.01, at_least=0.0, at_most=0.03, too_narrow=False, wide_enough=True):
    return Comparison(*(torch.tensor([value]) for value in (distance, at_least, at_most, too_narrow, wide_enough)))


def error(r_hat=1.0, divergences=0, growth=1.0):
    sizes = torch.tensor([4000.0])
    return MonteCarloError(sizes, sizes, torch.tensor([r_hat]), torch.zeros(1), divergences, growth)


def weights(khat=0.3, efficiency=0.9, draws=2000, impossible_share=0.0):
    return SimpleNamespace(khat=khat, efficiency=efficiency, log=range(draws), impossible_share=impossible_share)


def setup(rival=None):
    return SimpleNamespace(rival=rival)


EMPTY = Evidence(setup(), Shards(), Plan(False), WitnessReport(), covers_support=True)
BY_WEIGHTS = replace(EMPTY, weights=weights(), by_weights=comparison(), block=Block(0.8, 0.0))
BY_CHAINS = replace(EMPTY, error=error(), by_chains=comparison())
CORRECTED = replace(EMPTY, plan=Plan("auto"), error=error(), by_chains=comparison(0.2, 0.15, 0.25))

BEYOND_REPAIR = [
    {"lost_tail": LostTail("x", True, math.inf)},
    {"rounded": ("x", 0.2)},
    {"setup": setup("x")},
    {"setup": setup("x"), "search": Search(None, None, 0.0, None)},
    {"witness": WitnessReport(rejected={"y": 0.5}, extrapolated=True)},
]
FAULTS = [
    {"search": Search(None, None, 0.03, None)},
    {"witness": WitnessReport(rejected={"y": 0.25})},
    {"weights": weights(impossible_share=0.01)},
    {"drifts": (Drift("x", mean_error=0.2),)},
    {"drifts": (Drift("x", too_narrow=1.2),)},
    {"drifts": (Drift("x", too_wide=1.2),)},
]
COMPARISONS = [
    (comparison(at_most=0.06), "unverified"),
    (comparison(distance=0.04, at_most=0.045), "unverified"),
    (comparison(wide_enough=False), "unverified"),
    (comparison(0.04, 0.03, 0.045), "wrong"),
    (comparison(too_narrow=True), "wrong"),
]


def test_the_unbroken_evidence_passes_and_no_evidence_does_not():
    assert [found.status() for found in (BY_WEIGHTS, BY_CHAINS, CORRECTED)] == ["verified", "verified", "corrected"]
    assert EMPTY.status() == replace(EMPTY, plan=Plan("auto")).status() == "unverified"


@pytest.mark.parametrize("change", BEYOND_REPAIR)
def test_an_error_that_chains_share_withdraws_any_pass(change):
    assert {replace(found, **change).status() for found in (BY_WEIGHTS, BY_CHAINS, CORRECTED)} == {"wrong"}


@pytest.mark.parametrize("change", FAULTS)
def test_a_fault_of_the_guide_stops_its_verification_but_not_its_correction(change):
    assert [replace(found, **change).status() for found in (BY_WEIGHTS, BY_CHAINS)] == ["wrong", "wrong"]
    assert replace(CORRECTED, **change).status() == "corrected"


@pytest.mark.parametrize(("found", "status"), COMPARISONS)
def test_each_bound_of_a_comparison_is_needed(found, status):
    assert replace(BY_WEIGHTS, by_weights=found).status() == replace(BY_CHAINS, by_chains=found).status() == status


@pytest.mark.parametrize(
    "change",
    [
        {"block": None},
        {"block": Block(0.4, 0.0)},
        {"block": Block(0.8, 0.02)},
        {"error": error(r_hat=1.3)},
        {"error": error(divergences=30)},
        {"plan": Plan(True)},
        {"weights": weights(khat=0.8)},
        {"weights": weights(efficiency=0.25)},
        {"weights": weights(efficiency=0.5, draws=500)},
        {"covers_support": False},
    ],
)
def test_weights_verify_only_if_they_are_reliable_and_chains_back_them(change):
    assert replace(BY_WEIGHTS, **change).status() == "unverified"


@pytest.mark.parametrize("found", [error(r_hat=1.03), error(r_hat=math.nan), error(divergences=30)])
def test_chains_that_have_not_mixed_neither_verify_nor_correct(found):
    assert replace(BY_CHAINS, error=found).status() == "unverified"
    assert replace(CORRECTED, error=found).status() != "corrected"


def test_chains_correct_only_when_they_are_long_enough_and_allowed_to():
    assert replace(CORRECTED, error=error(growth=1.1)).status() == "unverified"
    assert replace(CORRECTED, error=error(r_hat=1.3)).status() == "wrong"
    assert replace(CORRECTED, plan=Plan(False)).status() == "wrong"


def test_the_monte_carlo_error_sees_few_draws_slow_chains_and_chains_apart():
    draws, none = torch.randn(200, 64, 1), torch.zeros(200, 64)
    assert monte_carlo_error(draws, none).converged
    assert not monte_carlo_error(draws[:15], none[:15]).converged
    assert not monte_carlo_error(draws[:10].repeat_interleave(20, 0), none).converged
    assert not monte_carlo_error(draws + (torch.arange(64) % 2)[:, None], none).mixed
    assert not monte_carlo_error(draws, none + (torch.rand(200, 64) < 0.03)).mixed


def test_smoothed_weights_estimate_a_normalising_constant():
    x = torch.randn(8000, dtype=torch.float64)
    found = Weights(7 + 0.5 * x**2 * (1 - 1 / 1.3**2))
    assert found.log_evidence == pytest.approx(7 + math.log(1.3), abs=0.02) and 0.2 < found.khat < 0.6
