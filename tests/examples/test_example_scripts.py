"""The three examples and the five studies, from their command lines, on problems small enough to be quick."""

import re

import ard
import bctm
import election
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from plumbing import harness, inference
from study_ard import ARD
from study_election import Election
from study_logistic import Logistic
from study_mixed import Mixed, covers
from study_thefts import Thefts

BRIEF = ["--steps", "10", "--effort", "0.01"]


def printed(capsys):
    """A script's output, which must include the check's verdict."""
    out = capsys.readouterr().out
    assert re.search("^(Verified|Unverified|Wrong)", out, re.MULTILINE)
    return out


@pytest.fixture
def counts(tmp_path):
    """A file of shuffled simulated counts, and the test MAE of their true means."""
    rows = (
        bctm.simulate(years=range(2018, 2020)).query("period in ['morning', 'night_pm']").sample(frac=1, random_state=0)
    )
    rows.to_csv(tmp_path / "counts.csv", sep=";", encoding="utf-16")
    test = bctm.split(rows)[1]
    return str(tmp_path / "counts.csv"), (test["count"] - test["rate"]).abs().mean()


def test_the_election_example_recovers_its_coefficients(capsys):
    election.main(BRIEF)
    rows = {line.split()[0]: line.split()[1:] for line in printed(capsys).splitlines() if line}
    for name in election.COEFFICIENTS:
        mean, sd, *_, truth = map(float, rows[name])
        assert abs(mean - truth) < 3 * sd


def test_the_ard_example_finds_the_relevant_predictors(capsys):
    ard.main(["--rows", "400", "--predictors", "6", *BRIEF])
    assert "TP 3, FP 0, FN 0, TN 3" in printed(capsys)


def test_the_bctm_example_predicts_nearly_as_well_as_the_truth(counts, capsys):
    torch.set_default_dtype(torch.float32)
    bctm.main(["--data", counts[0], *BRIEF])
    assert float(re.search(r"Test MAE: (\S+)", printed(capsys))[1]) == pytest.approx(counts[1], rel=0.15)


@pytest.mark.parametrize("script, study", [(election, Election), (bctm, Thefts)])
def test_a_bad_file_stops_a_script_with_a_message(script, study, tmp_path, capsys):
    (tmp_path / "bad.csv").write_text("y,year\n1,2020\n")
    flags = ["--data", str(tmp_path / "bad.csv")]
    with pytest.raises(SystemExit, match="1"):
        script.main(flags)
    assert harness.main(study(), [*flags, "--out", str(tmp_path)]) == 1
    assert capsys.readouterr().err.count("row 1: the header has no column") == 2


def two_means():
    """The posterior has the mean (1, 1) and the precision [[2, 1], [1, 2]]."""
    with pyro.plate("pair", 2):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(x.sum(-1, keepdim=True), 1.0), obs=torch.tensor([3.0]))


@pytest.mark.parametrize(
    "method, options, variance",
    [
        (inference.paper, {"steps": 500}, 2 / 3),
        (inference.paper_lbfgs, {"iterations": 20, "particles": 2000}, 1 / 2),  # the conditional variance
        (inference.defaults, {}, 2 / 3),
        (inference.gaussian, {"steps": 300}, 2 / 3),
        (inference.nuts, {"warmup": 30, "samples": 400, "whiten": True}, 2 / 3),
        (inference.nuts, {"warmup": 30, "samples": 400, "noncentred": ["x"]}, 2 / 3),
    ],
)
def test_each_method_finds_a_known_posterior(method, options, variance):
    x = method(two_means, (), 1.0, **options)[0]["x"]
    assert x.mean(0).tolist() == pytest.approx([1, 1], abs=0.15)
    assert x.std(0).mean().item() == pytest.approx(variance**0.5, rel=0.09)


def test_coverage_is_of_the_central_90_percent():
    draws = torch.linspace(0, 1, 101)[:, None].expand(-1, 4)
    assert covers(draws, torch.tensor([0.04, 0.06, 0.94, 0.96])).tolist() == [False, True, True, False]


def run_study(study, out, table, *flags, figures):
    assert harness.main(study, ["--out", str(out), *flags]) == 0
    assert {path.stem for path in out.glob("*.png")} == set(figures)
    return pd.read_csv(out / f"{table}.csv")


def test_the_logistic_study(tmp_path):
    flags = ["--scenarios", "p10_n1000", "--replications", "1", "--methods", "defaults", "nuts", "--effort", "0.2"]
    table = run_study(Logistic(), tmp_path, "overview", *flags, figures=["sds"]).set_index("method")
    assert table.loc["defaults", "SD / NUTS's"] == pytest.approx(1, abs=0.1)
    assert (table["MAE"] < 2 * table["SD"]).all()


def test_the_ard_study(tmp_path):
    study = ARD()
    study.scenarios, study.quick = {"small": (400, 10, 0.8)}, ["small"]
    flags = ["--methods", "paper-independent", "--effort", "0.3"]
    row = run_study(study, tmp_path, "selection", *flags, figures=["errors"]).iloc[0]
    assert row[["TP", "FP", "FN", "TN"]].tolist() == [2, 0, 0, 8]
    assert row["test MAE"] == pytest.approx(np.sqrt(2 / np.pi), rel=0.1)  # of unit normal noise


def test_the_mixed_study(tmp_path):
    study = Mixed()
    study.scenarios, study.quick = {"small": (20, 10, 0.7)}, ["small"]
    flags = ["--methods", "defaults", "nuts", "--effort", "0.15"]
    table = run_study(study, tmp_path, "parameters", *flags, figures=["sds"])
    assert table["truth"].unique().tolist() == pytest.approx([-2, 1.5, 1, 0.25, 0.35])
    assert (table["MAE"] < 4 * table["SD"]).all()
    assert (pd.read_csv(tmp_path / "overview.csv")["effects coverage"] > 0.6).all()


def test_the_election_study(tmp_path):
    flags = ["--methods", "paper", "--effort", "0.05"]
    table = run_study(Election(), tmp_path, "parameters", *flags, figures=["ages"]).set_index("parameter")
    assert table.loc["b_black", "mean"] == pytest.approx(-1.8, abs=0.9)
    assert ((table["2.5%"] < table["mean"]) & (table["mean"] < table["97.5%"])).all()


def test_the_thefts_study(tmp_path, counts):
    flags = ["--data", counts[0], "--methods", "defaults"]
    row = run_study(Thefts(), tmp_path, "test", *flags, figures=["quantiles", "expected"]).iloc[0]
    assert row["test MAE"] == pytest.approx(counts[1], rel=0.15)
    assert row["90% coverage"] > 0.75
