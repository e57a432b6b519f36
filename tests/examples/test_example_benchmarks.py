"""The speed table's twins, exact samplers, cache and cells, and the calibration's tests."""

import json
from functools import partial

import ard
import bctm
import calibration
import election
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import speed
import torch
from comparison import gibbs, problems, references, table, tasks
from plumbing.datafiles import reals
from scipy import stats


def small_election():
    polls, y, _ = election.simulate(respondents=30, states=7)
    return problems.Problem("election", election.model, (polls, y))


def small_bctm():
    rows = bctm.simulate().query("period in ['morning', 'night']").sample(40, random_state=0)
    rows.iloc[0, rows.columns.get_loc("count")] = 0
    return problems.Problem("bctm", bctm.model, (bctm.Design(rows)(rows), reals(rows["count"])))


SMALL = {
    "logistic": partial(problems.logistic_problem, 3, 20),
    "ard": partial(problems.ard_problem, 4, 20),
    "mixed": partial(problems.mixed_problem, 5, 3),
    "election": small_election,
    "bctm": small_bctm,
}


def compare_with_twin(problem):
    pytest.importorskip("numpyro")
    import jax
    from comparison.numpyro_models import twin_of, verify
    from numpyro import handlers
    from numpyro.infer import init_to_uniform

    def latents():
        model = handlers.substitute(handlers.seed(twin_of(problem).model, 0), substitute_fn=init_to_uniform)
        sites = handlers.trace(model).get_trace().values()
        return {site["name"]: site["value"] for site in sites if site["type"] == "sample" and not site["is_observed"]}

    shapes = jax.eval_shape(latents)
    rng = np.random.default_rng(0)
    return verify(problem, [{name: rng.normal(0, 0.5, like.shape) for name, like in shapes.items()} for _ in range(3)])


@pytest.mark.parametrize("family", SMALL)
def test_a_twin_has_its_pyro_models_log_density(family):
    problem = SMALL[family]()
    mismatch, names = compare_with_twin(problem)
    assert mismatch < 1e-6
    assert set(names) == set(references.probe_trace(problem).stochastic_nodes)


def test_a_twin_of_another_model_is_refused():
    problem = SMALL["logistic"]()
    with pytest.raises(ValueError, match="no twin"):
        compare_with_twin(problem._replace(model=lambda X, y: problem.model(1.01 * X, y)))


def test_the_gibbs_sampler_matches_quadrature_of_the_ard_model():
    X = torch.randn(12, 1)
    y = 0.6 * X[:, 0] + torch.randn(12)
    draws = gibbs.take(gibbs.sweeps(X, y), 4000)

    # The model's own density on a grid of log var_noise, log alpha and standardised beta, with the Jacobian.
    axes = torch.linspace(-3, 3, 40), torch.linspace(-12, 10, 80), torch.linspace(-5, 5, 120)
    log_variance, log_alpha, white = (axis.reshape(-1, 1) for axis in torch.meshgrid(*axes, indexing="ij"))
    sd = (log_variance.exp() / (log_alpha.exp() + X.square().sum())).sqrt()
    beta = sd**2 / log_variance.exp() * (X[:, 0] @ y) + sd * white
    grid = {"var_noise": log_variance.exp(), "alpha": log_alpha.exp(), "beta": beta}
    trace = pyro.poutine.trace(pyro.condition(pyro.plate("grid", len(sd), dim=-2)(ard.model), grid)).get_trace(X, y)
    trace.compute_log_prob()
    log_density = sum(trace.nodes[name]["log_prob"].sum(-1) for name in [*grid, "y"])
    weights = (log_density + (log_variance + log_alpha + sd.log())[:, 0]).softmax(0)

    for name, transform in [("var_noise", torch.log), ("alpha", torch.log), ("beta", torch.positive)]:
        values, drawn = transform(grid[name][:, 0]), transform(draws[name])
        mean = weights @ values
        spread = (weights @ (values - mean) ** 2).sqrt()
        assert abs(drawn.mean() - mean) < 0.2 * spread
        assert abs(drawn.std() - spread) < 0.1 * spread


def test_a_reference_is_cached_for_its_own_data_alone(tmp_path, monkeypatch):
    """The sampler is replaced by the exact posterior of a Normal mean."""
    runs = []

    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    def exact(problem):
        runs.append(problem)
        return {"mean": np.random.default_rng(0).normal(problem.args[0] / 2, 0.5**0.5, 20_000)}, {"run": len(runs)}

    monkeypatch.setattr(references.marginals, "DIRECTORY", tmp_path)
    monkeypatch.setattr(references, "sample_until_converged", exact)
    first, second = (problems.Problem("normal", model, (torch.tensor(y),)) for y in [0.0, 1.0])
    assert [references.ensure("case", problem)["run"] for problem in [first, second, first]] == [1, 2, 1]

    draws = {"mean": 0.5**0.5 * torch.randn(20_000)}
    assert references.worst_ks("case", first, draws) < 0.02
    assert references.worst_ks("case", second, draws) == pytest.approx(
        2 * stats.norm.cdf(0.25 / 0.5**0.5) - 1, abs=0.02
    )


def test_a_stopped_run_is_a_lower_bound_and_a_failed_one_has_no_mean():
    def finished(seconds, status=None):
        return {"seconds": seconds, "ks_max": 0.02, "status": status}

    rows = [
        {"fit": finished(1.0, "verified"), "NUTS": {"seconds": 2.0, "iterations": 7}, "NumPyro": {"error": "?"}},
        {"fit": finished(2.0, "wrong"), "NUTS": finished(16.0), "NumPyro": finished(4.0)},
    ]
    first = "| `a` | 1.0 s (0.020, verified) | > 2.0 s, > 2.0× (7 iterations in) | failed |"
    assert table.case_line("a", rows[0]) == first
    assert table.mean_line(rows, list(rows[0])) == "| Geometric mean |  | > 4.0× |  |"


def test_warm_runs_give_their_median_time_and_their_worst_accuracy():
    runs = [(1.0, 0.02, "verified"), (9.0, 0.01, "corrected"), (2.0, 0.03, "verified")]
    ours = [dict(zip(["seconds", "ks_max", "status"], run)) for run in runs]
    cold = {"seconds": 30.0, "ks_max": 0.04, "status": None}
    row = {
        "fit": table.over_seeds([cold | {"warm": run} for run in ours]),
        "NumPyro": table.over_seeds([cold | {"warm": cold | {"seconds": 1.0}}]),
    }
    line = "| `a` | 2.0 s (0.030, verified or corrected) | 1.0 s, 0.5× (0.040) |"
    assert table.case_line("a", table.warmed(row)) == line


def test_a_run_in_a_fresh_process_is_stopped_at_its_cap():
    result = tasks.run(tasks.Task("logistic_p10_n200", "NUTS", cap=0.2), threads=1)
    assert result.keys() == {"seconds", "iterations"}
    assert result["seconds"] == 0.2


def test_the_command_skips_cases_without_data_and_keeps_each_result(tmp_path, monkeypatch, capsys):
    pytest.importorskip("numpyro")

    def run(task, threads):
        if task.method == tasks.REFERENCE:
            return {"divergences": 0}
        return {"seconds": task.cap or 2.0, "ks_max": 0.01, "status": None}

    monkeypatch.setattr(tasks, "run", run)
    flags = ["--cases", "election88", "mixed_100x10", "--peers", "NUTS", "--ratio", "3", "--out", str(tmp_path)]
    assert speed.main(flags) == 0
    out, err = capsys.readouterr()
    assert "Skipping election88: give its data with --election" in err
    assert "| `mixed_100x10` | 2.0 s (0.010) | 6.0 s, 3.0× (0.010) |" in out
    assert (tmp_path / "table.md").read_text("utf-8") == out
    assert [json.loads(line)["method"] for line in (tmp_path / "runs.jsonl").read_text().splitlines()] == [
        "fit",
        "NUTS",
    ]


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--cases", "logistic"], "no case 'logistic'"),
        (["--methods", "HMC"], "no method 'HMC'"),
        (["--hard"], "needs a yardstick"),
        (["--cap", "0"], "must be positive"),
        (["polls.json"], "has no score.py"),
    ],
)
def test_a_bad_command_line_is_explained(flags, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        speed.main(flags)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("shift, scale, passes", [(0, 1, True), (0.3, 1, False), (0, 0.75, False), (0, 1.4, False)])
def test_the_calibration_passes_a_right_posterior_alone(shift, scale, passes):
    rng = np.random.default_rng(1)
    draws = rng.normal(shift, scale, (calibration.RANKED_DRAWS, 500))
    ranks = (draws < rng.normal(size=500)).sum(0)
    assert calibration.report([{"status": "verified", "ranks": {"x": rank}} for rank in ranks]) == passes
