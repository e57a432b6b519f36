"""The paper's first application: the 1988 election polls, with a forest plot of the age effects."""

import sys
from functools import partial

import arviz as az
import election
import numpy as np
import pandas as pd
import pyro
from plumbing import datafiles, exact, figures, harness, inference

PARAMETERS = election.COEFFICIENTS + election.SCALES
EFFECTS = [f"a_{group}" for group in election.GROUPS]
METHOD_SPACING = 0.16  # in the forest plot, as a share of the gap between two ages


class Election(harness.Study):
    name = "election"
    data_help = datafiles.POLLS_HELP
    methods = {
        "paper": partial(inference.paper, optimiser=pyro.optim.RMSprop, alpha=0.5, momentum=0.9),
        "defaults": inference.defaults,
        "gaussian": partial(inference.gaussian, steps=4000),
        "nuts": partial(inference.nuts, warmup=300, samples=1000, noncentred=EFFECTS, max_tree_depth=6),
        "reference": partial(exact.reference, family="election"),
    }

    def problem(self, path):
        if path:
            polls, y = election.load(path)
        else:
            polls, y, _ = election.simulate()
        return harness.Problem(election.model, args=(polls, y))

    def measure(self, draws, extra):
        return {name: draws[name] for name in [*PARAMETERS, "a_age"]}

    def report(self, runs):
        rows = {(name, run.method): describe(run.values[name]) for name in PARAMETERS for run in runs}
        return {"parameters": pd.DataFrame(rows).T.rename_axis(["parameter", "method"]), "ages": plot_ages(runs)}


def describe(draws):
    return {
        "mean": draws.mean(),
        "SD": draws.std(),
        "2.5%": np.quantile(draws, 0.025),
        "97.5%": np.quantile(draws, 0.975),
    }


def plot_ages(runs):
    figure, (ax,) = figures.panels(1, columns=1, width=6.5, height=3.4)
    for index, run in enumerate(runs):
        draws = run.values["a_age"]
        colour = figures.COLOURS[run.method]
        offset = METHOD_SPACING * (index - (len(runs) - 1) / 2)
        height = np.arange(len(election.AGES)) + offset
        low, high = np.transpose([az.hdi(column, 0.95) for column in draws.T])
        ax.hlines(height, low, high, color=colour)
        ax.scatter(draws.mean(0), height, color=colour, label=run.method)
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set(xlabel="Age effect: mean and 95% HPD interval", yticks=range(len(election.AGES)), yticklabels=election.AGES)
    ax.invert_yaxis()
    figures.legend(figure)
    return figure


if __name__ == "__main__":
    sys.exit(harness.main(Election()))
