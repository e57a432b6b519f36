"""The prior groups, the names and labels, and the size of what ArviZ is given."""

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from support import groups, groups_data, quick_fit, standard_normal


def test_prior_groups_are_drawn_from_the_model():
    y, errors = groups_data(count=3)
    data = quick_fit(groups, y, errors).to_arviz(prior=True, coords={"groups": list("abc")}, seed=0)
    prior, posterior = data["prior"], data["posterior"]
    assert stats.ks_1samp(prior["tau"].values[0], stats.halfnorm(0, 3).cdf).statistic < 0.03
    assert float((data["prior_predictive"]["y"] - prior["theta"]).std()) == pytest.approx(2, rel=0.03)
    truth = stats.norm(posterior["mu"].values[..., None], posterior["tau"].values[..., None]).logpdf(posterior["theta"])
    assert np.allclose(data["log_prior"]["theta"], truth, atol=0.01) and "groups" in data["log_prior"]["theta"].dims
    sensitivity = (az.psens if hasattr(az, "psens") else az.psense)(data)
    assert float(sensitivity["tau"]) > 0.01


@pytest.mark.parametrize("flaw", ["improper", "flat", "factor"])
def test_a_prior_that_cannot_be_drawn_is_left_out_with_all_that_depends_on_it(flaw):
    def model():
        flat = {
            "improper": dist.ImproperUniform(dist.constraints.real, (), ()),
            "flat": dist.Normal(0.0, 1.0).mask(False),
        }
        level = pyro.sample("level", flat.get(flaw, dist.Normal(0.0, 1.0)))
        if flaw == "factor":
            pyro.factor("pull", -((level - 3) ** 2))
        other = pyro.sample("other", dist.Normal(5.0, 1.0))
        pyro.deterministic("double", 2 * other)
        child = pyro.sample("child", dist.Normal(level, 1.0))
        pyro.sample("y", dist.Normal(child, 1.0), obs=torch.tensor(1.0))
        pyro.sample("w", dist.Normal(other, 1.0), obs=torch.tensor(0.0))

    with pytest.warns(UserWarning, match=r"leave out \['level', 'child', 'y'\]"):
        data = quick_fit(model).to_arviz(1000, prior=True, seed=0)
    assert set(data["prior"].data_vars) == {"other", "double"} and set(data["prior_predictive"].data_vars) == {"w"}
    assert float(data["prior"]["double"].mean()) == pytest.approx(10, abs=0.2)
    assert ("pull" in data["log_prior"]) == (flaw == "factor")


def test_a_factor_that_log_likelihood_leaves_out_is_named():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 2):
            pyro.sample("y", dist.Normal(x, 1.0), obs=torch.zeros(2))
            pyro.factor("censored", -(x**2))

    with pytest.warns(UserWarning, match=r"leaves out the pyro.factor sites \['censored'\]"):
        quick_fit(model).to_arviz(10)


def test_plates_name_only_the_axes_that_are_surely_theirs():
    def model():
        with pyro.plate("rows", 2, dim=-2), pyro.plate("columns", 2):
            cell = pyro.sample("cell", dist.Normal(0.0, 1.0))
            pyro.deterministic("same", cell)
            pyro.deterministic("triple", cell[..., None].expand(2, 2, 3))
            pyro.deterministic("pair", cell[..., None].expand(2, 2, 2))
            pyro.deterministic("total", cell.sum(-1))
            pyro.sample("y", dist.Normal(cell, 1.0), obs=torch.tensor([1.0, 2.0]))

    result = quick_fit(model)
    data = result.to_arviz(10)
    dims = {name: array.dims[2:] for name, array in data["posterior"].data_vars.items()}
    assert dims["cell"] == dims["same"] == dims["triple"][:2] == data["observed_data"]["y"].dims == ("rows", "columns")
    assert not {"rows", "columns"} & {*dims["pair"], *dims["total"]}
    assert "cell[b, 0]" in result.summary(coords={"rows": ["a", "b"]}, num_samples=10).index
    assert list(result.summary(["cell"], coords={"cell_dim_0": [1]}, num_samples=10).index) == [
        "cell[1, 0]",
        "cell[1, 1]",
    ]


@pytest.mark.filterwarnings("ignore:ArviZ cannot hold")
def test_no_site_vanishes_for_its_name():
    names = ["chain", "draw", "draw_", "v_dim_0", "a/b", "lp", "log_likelihood", "sample", "metric", "summary"]

    def model():
        pyro.sample("v", dist.Normal(torch.full((2,), -10.0), 0.01).to_event(1))
        for index, name in enumerate(names):
            pyro.sample(name, dist.Normal(float(index), 0.01))

    result = quick_fit(model)
    expected = [-10, *range(len(names))]
    assert [round(float(array.mean())) for array in result.to_arviz(10)["posterior"].data_vars.values()] == expected
    assert list(result.summary(num_samples=10)["mean"].round()) == [-10, *expected]


def test_every_chain_is_exported_and_summarised():
    result = quick_fit(standard_normal, check=True, refine=True)
    chains = result.diagnosis.chains
    assert result.to_arviz(4 * chains + 1)["posterior"]["x"].shape == (chains, 5, 1)
    assert result.summary(seed=0).loc["x[0]", "ess_bulk"] > 1000 and "r_hat" not in result.summary(refine=False)
    for call in (result.sample, result.to_arviz, lambda count: result.sample(count, refine=False)):
        with pytest.raises(ValueError, match="GB of memory.*num_samples"):
            call(10**13)
