"""Needs only NumPy and ArviZ, so it also runs under another ArviZ, with ``pytest --noconftest -c /dev/null``."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest

spec = importlib.util.spec_from_file_location("api", Path(__file__).parents[1] / "pyro_wavecopula/arviz_api.py")
api = importlib.util.module_from_spec(spec)
spec.loader.exec_module(api)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(shape):
    log_weights = shape * np.random.default_rng(0).exponential(size=100_000)
    assert api.pareto_smoothed(log_weights)[1] == pytest.approx(shape, abs=0.12)


def test_constant_weights_have_no_tail():
    assert api.pareto_smoothed(1e-6 * np.random.default_rng(0).standard_cauchy(500))[1] == 0


def test_groups_dimensions_summary_and_loo():
    rng = np.random.default_rng(0)
    y, mean = rng.normal(size=20), rng.normal(0, 0.1, (1, 2000, 1))
    log_likelihood = -0.5 * (y - mean) ** 2
    groups = {
        "posterior": {"tiny": 1e-7 * rng.normal(size=(1, 2000, 2))},
        "log_likelihood": {"y": log_likelihood},
        "observed_data": {"y": y},
        "posterior_predictive": {},
    }
    data = api.from_groups(groups, {"side": ["left", "right"]}, {"tiny": ["side"], "y": ["row"]})
    assert data.observed_data["y"].dims == ("row",) and data.log_likelihood["y"].dims == ("chain", "draw", "row")
    summary = api.summarise(data)
    assert summary.loc["tiny[left]", "sd"] == pytest.approx(1e-7, rel=0.1) and "r_hat" not in summary
    loo = api.arviz.loo(data)
    exact = -np.log(np.exp(-log_likelihood[0]).mean(0)).sum()
    assert (loo.elpd_loo if api._LEGACY else loo.elpd) == pytest.approx(exact, abs=0.05)
