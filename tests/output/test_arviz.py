"""ArviZ's own functions on our output. ``make versions`` runs these under both 0.23 and 1.x."""

import arviz as az
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from matplotlib import pyplot
from support import groups, groups_data, quick_fit, regression, regression_data, regression_posterior

LEGACY = az.__version__.startswith("0.")
NAMES = ["north", "south", "east"]

pytestmark = pytest.mark.parametrize("status", ["verified", "corrected"], scope="module")


def fitted(status, model, *args, **options):
    result = quick_fit(model, *args, check=True, refine=status == "corrected")
    assert result.status == status
    return result.to_arviz(2000, seed=0, **options)


def exact_loo(X, y):
    """Each row's log predictive density under the conjugate posterior of the other rows."""
    scores = []
    for row, others in enumerate(~torch.eye(len(y), dtype=torch.bool)):
        posterior, x = regression_posterior(X[others], y[others]), X[row]
        scores.append(
            dist.Normal(x @ posterior.mean, (0.25 + x @ posterior.covariance_matrix @ x).sqrt()).log_prob(y[row])
        )
    return torch.stack(scores).numpy()


def elpd(loo):
    return (loo.elpd_loo, loo.loo_i) if LEGACY else (loo.elpd, loo.elpd_i)


def texts(figure):
    figure.canvas.draw()
    return " ".join(text.get_text() for text in figure.findobj(pyplot.Text))


@pytest.fixture(scope="module")
def data(status):
    return fitted(status, groups, *groups_data(0.5, count=3), coords={"groups": NAMES})


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_loo_and_compare_give_the_exact_leave_one_out_scores(status):
    X, y = regression_data()
    y = y + 1.6 * X[:, 1]  # The second column then matters, but not by so much that the wrong model has outliers.
    # One of the two is always the guide's single chain.
    fits = {"one": fitted("verified", regression, X[:, :1], y), "both": fitted(status, regression, X, y)}
    truth = {"one": exact_loo(X[:, :1], y), "both": exact_loo(X, y)}
    total, pointwise = elpd(az.loo(fits["both"], pointwise=True))
    assert pointwise.dims == ("rows",) and np.allclose(pointwise, truth["both"], atol=0.1)
    assert total == pytest.approx(truth["both"].sum(), abs=0.3)

    table = az.compare(fits) if LEGACY else az.compare(fits, round_to="none")
    assert list(table.index) == ["both", "one"]
    assert abs(table.loc["one", "elpd_diff"]) == pytest.approx((truth["both"] - truth["one"]).sum(), abs=0.5)


def test_plates_name_the_dimensions_of_every_group(data, status):
    arrays = [data.posterior["theta"], data.log_likelihood["y"], data.posterior_predictive["y"]]
    assert all(array.dims == ("chain", "draw", "groups") for array in arrays)
    assert data.observed_data["y"].dims == ("groups",) and list(data.observed_data["groups"].values) == NAMES
    assert (data.posterior.sizes["chain"] > 1) == (status == "corrected")
    assert "theta[south]" in az.summary(data, kind="stats").index


def test_plot_ppc(data):
    (az.plot_ppc(data, num_pp_samples=5) if LEGACY else az.plot_ppc_dist(data, num_samples=5, kind="ecdf"))
    (ax,) = pyplot.gcf().axes
    assert len(ax.lines) >= 6 and "y" in texts(ax.figure).split()


def test_plot_trace(data):
    az.plot_trace(data, var_names=["tau"])
    lines = [line.get_ydata() for ax in pyplot.gcf().axes for line in ax.lines]
    for chain in data.posterior["tau"].values:
        assert any(np.array_equal(line, chain) for line in lines)


def test_plot_forest(data):
    az.plot_forest(data, var_names=["theta"], combined=True)
    shown = texts(pyplot.gcf())
    assert all(name in shown for name in [*NAMES, "theta"])
