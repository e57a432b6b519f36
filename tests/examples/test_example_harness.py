"""The studies' harness, on a study whose methods cost nothing."""

import pandas as pd
import pytest
import torch
from plumbing import harness


class Toy(harness.Study):
    """Each method returns its data, times a factor."""

    name = "toy"
    scenarios = {"small": 1.0, "large": 100.0}
    quick = ["small"]
    replications = 2

    def __init__(self, fail_at=None, error=KeyboardInterrupt):
        self.calls, self.fail_at, self.error = 0, fail_at, error
        self.methods = {"once": self.method(1), "twice": self.method(2)}

    def method(self, factor):
        def run(model, args, effort):
            self.calls += 1
            if self.calls == self.fail_at:
                raise self.error("it diverged")
            return {"x": factor * args[0]}, {}

        return run

    def is_slow(self, settings, method):
        return settings > 1 and method == "twice"

    def problem(self, settings):
        return None, (settings + torch.rand(()),), None

    def measure(self, draws, extra):
        return draws

    def report(self, runs):
        return {
            "x": pd.DataFrame([{**run._asdict(), "x": float(run.values["x"])} for run in runs]).drop(columns="notes")
        }


def run(study, out, *flags):
    return harness.main(study, ["--out", str(out), *flags])


def table(out):
    return pd.read_csv(out / "x.csv").set_index(["method", "scenario", "replication"])["x"].sort_index()


def test_methods_share_their_data_and_replications_do_not(tmp_path):
    assert run(Toy(), tmp_path) == 0
    x = table(tmp_path)
    assert x["twice"].tolist() == pytest.approx((2 * x["once"]).tolist())
    assert x["once"].nunique() == 2


def test_an_interrupted_study_resumes_to_the_same_result(tmp_path):
    run(Toy(), tmp_path / "whole")
    assert run(Toy(fail_at=4), tmp_path / "parts") == 130
    resumed = Toy()
    assert run(resumed, tmp_path / "parts") == 0
    assert resumed.calls == 1
    assert table(tmp_path / "parts").equals(table(tmp_path / "whole"))


@pytest.mark.parametrize(
    "flags, calls",
    [
        ([], 0),
        (["--replications", "3"], 2),
        (["--rerun", "--methods", "once"], 2),
        (["--effort", "2"], 4),
        (["--scenarios", "all"], 2),
        (["--scenarios", "all", "--slow"], 4),
        (["--paper"], 296),
    ],
)
def test_only_missing_runs_are_made(tmp_path, flags, calls):
    run(Toy(), tmp_path)
    second = Toy()
    run(second, tmp_path, *flags)
    assert second.calls == calls


def test_a_failed_run_is_reported_and_the_rest_go_on(tmp_path, capsys):
    assert run(Toy(fail_at=1, error=ValueError), tmp_path) == 1
    assert "FAILED: once on small, replication 1: it diverged" in capsys.readouterr().err
    assert len(table(tmp_path)) == 3


def test_a_damaged_run_is_made_again(tmp_path):
    run(Toy(), tmp_path)
    before = table(tmp_path)
    damaged = next(tmp_path.rglob("once-0.npz"))
    damaged.write_bytes(damaged.read_bytes()[:40])
    assert run(Toy(), tmp_path) == 0
    assert table(tmp_path).equals(before)
