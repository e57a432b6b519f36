"""The paper's third study: a linear mixed model, with the coverage of its 90% intervals added."""

import itertools
import sys
from functools import partial

import mixed
import pandas as pd
import torch
from plumbing import exact, figures, harness, inference

METHOD_SPACING = 0.2  # in the plot, as a share of the gap between two parameters


def centred_nuts(model, args, effort):
    """NUTS on the centred form of the model, with the fixed effects taken out of its draws again."""
    draws, notes = inference.nuts(partial(model, centred=True), args, effort, max_tree_depth=4)
    fixed = torch.stack([draws["intercept"], draws["slope"]], -1)
    return {**draws, "effects": draws["effects"] - fixed[:, None]}, notes


def reported(sites):
    """The quantities in the paper's tables."""
    return {
        "intercept": sites["intercept"],
        "slope": sites["slope"],
        "sd_noise": sites["var_noise"].sqrt(),
        "var_intercept": sites["var_intercept"],
        "var_slope": sites["var_slope"],
        "covariance": sites["rho"] * (sites["var_intercept"] * sites["var_slope"]).sqrt(),
    }


def covers(draws, truth):
    """Whether each central 90% interval holds the true value."""
    return (draws.quantile(0.05, dim=0) <= truth) & (truth <= draws.quantile(0.95, dim=0))


class Mixed(harness.Study):
    name = "mixed"
    scenarios = {
        f"{subjects}x{repeats}_rho{rho:g}": (subjects, repeats, rho)
        for rho, subjects, repeats in itertools.product([0.7, 0.0, -0.7], [100, 200], [10, 20])
    }
    quick = ["100x10_rho0.7", "100x10_rho0"]
    methods = {
        "paper": inference.paper,
        "paper-narrow": partial(inference.paper, init_scale=0.01),  # starts from SDs of 0.01, not 0.1
        "defaults": inference.defaults,
        "gaussian": inference.gaussian,
        "nuts": centred_nuts,
        "reference": partial(exact.reference, family="mixed"),
    }

    def problem(self, settings):
        num_subjects, repeats, rho = settings
        x, subject, y, truth = mixed.simulate(num_subjects, repeats, rho)
        return harness.Problem(mixed.model, args=(x, subject, num_subjects, y), extra=truth)

    def measure(self, draws, truth):
        true = reported(truth)
        values = torch.stack(list(reported(draws).values()), -1)
        true_values = torch.stack(list(true.values()))
        return {
            "parameter": list(true),
            "truth": true_values,
            "mean": values.mean(0),
            "SD": values.std(0),
            "MAE": (values.mean(0) - true_values).abs(),
            "coverage": covers(values, true_values),
            "effects MAE": (draws["effects"].mean(0) - truth["effects"]).abs().mean(),
            "effects coverage": covers(draws["effects"], truth["effects"]).double().mean(),
        }

    def report(self, runs):
        rows = pd.concat(pd.DataFrame(run.values).assign(scenario=run.scenario, method=run.method) for run in runs)
        columns = ["truth", "mean", "SD", "MAE", "coverage"]
        table = rows.groupby(["scenario", "parameter", "method"], sort=False)[columns].mean()
        overview = rows.groupby("method", sort=False)[["MAE", "coverage", "effects MAE", "effects coverage"]].mean()
        coverage = rows.pivot_table("coverage", "method", "parameter", sort=False)
        report = {"parameters": table, "overview": overview, "coverage": coverage}
        sds = table["SD"].unstack("method", sort=False)
        if (nuts := exact.best_of(sds)) and sds.shape[1] > 1:
            ratios = sds.drop(columns=nuts).div(sds[nuts], axis=0)
            report["sd_over_nuts"] = ratios.groupby("parameter", sort=False).mean().T
            report["sds"] = plot_ratios(ratios)
        return report


def plot_ratios(ratios):
    """A dot for each scenario."""
    figure, (ax,) = figures.panels(1, columns=1, width=8.0, height=3.0)
    position, parameters = pd.factorize(ratios.index.get_level_values("parameter"))
    for index, method in enumerate(ratios):
        offset = METHOD_SPACING * (index - (ratios.shape[1] - 1) / 2)
        ax.scatter(position + offset, ratios[method], s=14, alpha=0.7, color=figures.COLOURS[method], label=method)
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.set(ylabel="Posterior SD over NUTS's", ylim=(0, None), xticks=range(len(parameters)), xticklabels=parameters)
    figures.legend(figure)
    return figure


if __name__ == "__main__":
    sys.exit(harness.main(Mixed()))
