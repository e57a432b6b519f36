"""The paper's first study: logistic regression under both copulas, against NUTS."""

import sys
from functools import partial

import logistic
import pandas as pd
from plumbing import figures, harness, inference

SIZES = [(10, 200), (10, 1000), (20, 1000), (20, 5000), (50, 5000)]
LISTED_COEFFICIENTS = 10  # The table of coefficients stops here. The overview covers them all.

# Under Adam, a marginal that starts too narrow widens far sooner than one that starts too wide narrows.
paper = partial(inference.paper, init_scale=0.01, steps=1000)


class Logistic(harness.Study):
    name = "logistic"
    scenarios = {f"p{p}_n{n}": (p, n) for p, n in SIZES}
    quick = ["p10_n1000", "p50_n5000"]
    replications = 2
    methods = {
        "paper-independent": partial(paper, copula="independent"),
        "paper": partial(paper, copula="gaussian"),
        "defaults": inference.defaults,
        "gaussian": partial(inference.gaussian, steps=1500),
        "nuts": partial(inference.nuts, warmup=100, samples=1000, whiten=True, adapt_mass_matrix=False),
    }

    def problem(self, settings):
        X, y, truth = logistic.simulate(*settings)
        return harness.Problem(logistic.model, args=(X, y), extra=truth["beta"])

    def measure(self, draws, beta):
        mean = draws["beta"].mean(0)
        return {"truth": beta, "mean": mean, "SD": draws["beta"].std(0), "MAE": (mean - beta).abs()}

    def report(self, runs):
        rows = pd.concat(pd.DataFrame(run.values).assign(scenario=run.scenario, method=run.method) for run in runs)
        table = rows.rename_axis("beta").groupby(["scenario", "method", "beta"], sort=False).mean()
        overview = table[["SD", "MAE"]].groupby(["scenario", "method"], sort=False).mean()
        listed = table.index.get_level_values("beta") < LISTED_COEFFICIENTS
        report = {"coefficients": table[listed], "overview": overview}

        sds = table["SD"].unstack("method", sort=False)
        if "nuts" in sds and sds.shape[1] > 1:
            ratios = sds.div(sds["nuts"], axis=0).stack().groupby(["scenario", "method"])
            report["overview"] = overview.assign(**{"SD / NUTS's": ratios.mean(), "least SD / NUTS's": ratios.min()})
            report["sds"] = plot_sds(sds)
        return report


def plot_sds(sds):
    scenarios = sds.index.unique("scenario")
    figure, axes = figures.panels(len(scenarios), columns=3)
    for ax, scenario in zip(axes, scenarios):
        sd = sds.loc[scenario]
        for method, marker in zip(sd.columns.drop("nuts"), "os+x"):
            ax.scatter(sd["nuts"], sd[method], s=18, marker=marker, color=figures.COLOURS[method], label=method)
        ax.axline([sd["nuts"].mean()] * 2, slope=1, color="grey", linewidth=0.8)
        ax.set_title(scenario)
    figure.supxlabel("Posterior SD by NUTS")
    figure.supylabel("Posterior SD")
    figures.legend(figure)
    return figure


if __name__ == "__main__":
    sys.exit(harness.main(Logistic()))
