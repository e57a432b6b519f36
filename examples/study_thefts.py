"""The paper's second application: conditional quantiles and expected counts of vehicle thefts, by the BCTM."""

import calendar
import sys
from functools import partial

import bctm
import matplotlib
import numpy as np
import pandas as pd
import torch
from plumbing import exact, figures, harness, inference
from plumbing.datafiles import THEFTS_HELP, read_thefts, reals

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
WEEKDAYS = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"]
# What the two figures show.
SHOWN_YEAR = 2019
SHOWN_ROWS = 90


class Thefts(harness.Study):
    name = "thefts"
    data_help = THEFTS_HELP
    methods = {
        "paper": inference.paper,
        "defaults": inference.defaults,
        "gaussian": partial(inference.gaussian, steps=4000),
        "nuts": partial(inference.nuts, warmup=200, samples=500, whiten=True, max_tree_depth=6),
        "reference": partial(exact.reference, family="bctm"),
    }

    def problem(self, path):
        train, test = bctm.split(read_thefts(path) if path else bctm.simulate())
        design = bctm.Design(train)
        year = min(train["year"].unique(), key=lambda year: abs(year - SHOWN_YEAR))
        extra = design, design(test), reals(test["count"]), year
        return harness.Problem(bctm.model, args=(design(train), reals(train["count"])), extra=extra)

    def measure(self, draws, extra):
        design, x_test, observed, year = extra
        variances = {f"var_{name}": draws[f"var_{name}"].median() for name in design.trils}
        stride = max(len(draws["period"]) // bctm.PREDICTIVE_DRAWS, 1)
        thinned = {name: value[::stride] for name, value in draws.items()}
        cdf = bctm.predictive_cdf(x_test, thinned)
        year_cdf = bctm.predictive_cdf(design(bctm.calendar([year], design.periods)), thinned)
        return {
            "observed": observed,
            "expected": bctm.expected_count(cdf),
            "quantiles": torch.stack([bctm.count_quantile(cdf, level) for level in LEVELS]),
            "year": year,
            "periods": design.periods,
            "expected in year": bctm.expected_count(year_cdf).reshape(12, 7, -1),
            **variances,
        }

    def report(self, runs):
        table = pd.DataFrame({run.method: score(run.values) for run in runs}).T.rename_axis("method")
        shown = next((run for run in runs if run.method == "defaults"), runs[0])
        return {"test": table, "quantiles": plot_quantiles(shown), "expected": plot_expected(shown)}


def score(values):
    observed = values["observed"]
    lowest, *_, highest = values["quantiles"]
    variances = {name.removeprefix("var_"): value for name, value in values.items() if name.startswith("var_")}
    return {
        "test MAE": np.abs(values["expected"] - observed).mean(),
        "mean error": (values["expected"] - observed).mean(),
        "90% coverage": ((lowest <= observed) & (observed <= highest)).mean(),
        **{f"median sd_{name}": np.sqrt(value) for name, value in variances.items()},
    }


def plot_quantiles(run):
    figure, (ax,) = figures.panels(1, columns=1, width=9.0, height=3.0)
    colour = figures.COLOURS[run.method]
    quantiles = dict(zip(LEVELS, run.values["quantiles"][:, :SHOWN_ROWS]))
    rows = np.arange(len(quantiles[0.5])) + 1
    ax.fill_between(rows, quantiles[0.05], quantiles[0.95], color=colour, alpha=0.2, linewidth=0, label="5% to 95%")
    ax.fill_between(rows, quantiles[0.25], quantiles[0.75], color=colour, alpha=0.4, linewidth=0, label="25% to 75%")
    ax.plot(rows, quantiles[0.5], color=colour, linewidth=1, label=f"median ({run.method})")
    ax.plot(rows, run.values["observed"][:SHOWN_ROWS], ".-", color="black", linewidth=0.8, label="observed")
    ax.set(xlabel="Test row", ylabel="Thefts")
    figures.legend(figure)
    return figure


def plot_expected(run):
    figure, axes = figures.panels(7, columns=7, width=1.45, height=3.2, sharey=True)
    expected = run.values["expected in year"]
    periods = run.values["periods"]
    for day, ax in enumerate(axes):
        for month in range(12):
            colour = matplotlib.colormaps["viridis"](month / 11)
            ax.plot(expected[month, day], color=colour, linewidth=0.8, label=calendar.month_abbr[month + 1])
        ax.set_xticks(range(len(periods)), periods, rotation=90, fontsize=8)
        ax.set_title(WEEKDAYS[day], fontsize=10)
    axes[0].set_ylabel(f"Expected thefts in {run.values['year']} ({run.method})")
    figures.legend(figure)
    return figure


if __name__ == "__main__":
    sys.exit(harness.main(Thefts()))
