"""The paper's second study: coefficients, prediction and variable selection under an ARD prior."""

import sys
from functools import partial

import ard
import pandas as pd
from plumbing import exact, figures, harness, inference
from pyro.infer.autoguide import AutoDiagonalNormal

SIZES = [(500, 250), (500, 500), (1000, 250), (1000, 500), (1000, 1000), (2000, 250), (2000, 500), (2000, 1000)]
SPARSITIES = [0.5, 0.8]
TEST_ROWS = 1000
MOST_QUICK_PREDICTORS = 250  # With more, a fit with the defaults takes minutes.


class ARD(harness.Study):
    name = "ard"
    scenarios = {f"n{n}_p{p}_r{sparsity}": (n, p, sparsity) for sparsity in SPARSITIES for n, p in SIZES}
    quick = ["n500_p250_r0.5", "n500_p250_r0.8"]
    methods = {
        "paper-independent": inference.paper_lbfgs,
        "defaults": inference.defaults,
        "gaussian": partial(inference.gaussian, autoguide=AutoDiagonalNormal, steps=1500),
        "nuts": partial(inference.nuts, max_tree_depth=7),
        "reference": partial(exact.reference, family="ard"),
    }

    def is_slow(self, settings, method):
        _, p, _ = settings
        if method in ("defaults", "reference"):
            return p > MOST_QUICK_PREDICTORS
        return method == "nuts"

    def problem(self, settings):
        n, p, sparsity = settings
        X, y, beta = ard.simulate(n + TEST_ROWS, p, sparsity)
        return harness.Problem(ard.model, args=(X[:n], y[:n]), extra=(X[n:], y[n:], beta, sparsity))

    def measure(self, draws, extra):
        X, y, beta, sparsity = extra
        estimate = draws["beta"].mean(0)
        selected = ard.select(draws["alpha"].mean(0), 1 - sparsity)
        return {
            "errors": (estimate - beta).abs(),
            "test MAE": (X @ estimate - y).abs().mean(),
            **ard.confusion(selected, beta),
        }

    def report(self, runs):
        rows = pd.DataFrame(
            {
                "scenario": run.scenario,
                "method": run.method,
                "coefficient MAE": run.values["errors"].mean(),
                **{name: float(value) for name, value in run.values.items() if name != "errors"},
            }
            for run in runs
        )
        return {"selection": rows.groupby(["scenario", "method"], sort=False).mean(), "errors": plot_errors(rows)}


def plot_errors(rows):
    """A dot for each run."""
    figure, axes = figures.panels(2, columns=2, width=4.2, height=1 + 0.25 * rows["scenario"].nunique(), sharey=True)
    position = {scenario: index for index, scenario in enumerate(rows["scenario"].unique())}
    for ax, measure in zip(axes, ["coefficient MAE", "test MAE"]):
        for (method, part), marker in zip(rows.groupby("method", sort=False), "o+x._"):
            height = part["scenario"].map(position)
            ax.scatter(part[measure], height, marker=marker, color=figures.COLOURS[method], label=method)
        ax.set(xlabel=measure, yticks=range(len(position)), yticklabels=list(position))
        ax.grid(axis="y", alpha=0.3)
    axes[0].set_ylim(len(position) - 0.5, -0.5)
    figures.legend(figure)
    return figure


if __name__ == "__main__":
    sys.exit(harness.main(ARD()))
