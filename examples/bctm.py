"""A Bayesian conditional transformation model (BCTM) of vehicle thefts in São Paulo.

    P(Y <= y | x) = Φ(h(y) + period + f(year) + f(month) + f(weekday, period))

h is a rising Bernstein polynomial, so the data choose the shape of the counts' distribution.
The script runs on simulated counts unless given --data. It trains on the first 90% of the rows.
"""

import itertools
import warnings

import arviz as az
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from plumbing import options
from plumbing.datafiles import DataError, read_thefts, reals
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam
from tqdm import trange

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, check, to_arviz
from pyro_wavecopula.transformation import TransformedCount, bernstein, monotone_bernstein, smoothness_tril

SMOOTHS = ["year", "month", "weekday"]


def model(x, y=None):
    """``x`` holds the bases and the priors' Cholesky factors, as ``Design`` makes them."""
    coefficients = {name: smooth(name, x[f"tril_{name}"]) for name in ["log_steps", *SMOOTHS]}
    num_rows, num_periods = x["period"].shape
    coefficients["period"] = pyro.sample("period", dist.Normal(0.0, 10.0).expand([num_periods]).to_event(1))
    with pyro.plate("row", num_rows):
        pyro.sample("y", counts_given(x, coefficients), obs=y)


def smooth(name, tril):
    """Sample the coefficients of a curve, and the variance that sets how rough it may be."""
    variance = pyro.sample(f"var_{name}", dist.InverseGamma(1.0, 0.001))
    prior = dist.MultivariateNormal(torch.zeros(len(tril)), scale_tril=variance.sqrt()[..., None, None] * tril)
    return pyro.sample(name, prior)


def counts_given(x, coefficients):
    """The distribution of each row's count. A batch of coefficients has the shape ``(draws, 1, size)``."""
    steps = coefficients["log_steps"].exp()
    shift = steps @ x["count"][:1].T  # h(0), which gives h the mean zero over the training counts
    shift = shift + sum(coefficients[name] @ x[name].T for name in ["period", *SMOOTHS])
    if shift.dim() > 1:
        shift = shift.squeeze(-2)
    return TransformedCount.from_steps(steps, shift, high=len(x["count"]) - 1)


# The degrees of the Bernstein polynomials, for h and for each covariate's curve.
COUNT_DEGREE = 20
COVARIATE_DEGREE = 5
SPARE_COUNTS = 10  # h reaches this far past the largest training count. Counts beyond that share one category.
TRAINING_PERCENT = 90
PREDICTIVE_DRAWS = 500  # Each costs a table of rows by counts.
# The periods of the day, with their mean counts in the simulated data.
PERIOD_RATES = {
    "night_am": 5.0,
    "pre_morning": 2.0,
    "morning": 3.0,
    "day_am": 8.0,
    "day_pm": 9.0,
    "pre_night": 4.0,
    "night": 7.0,
    "night_pm": 20.0,
}


class Design:
    """Bases whose ranges and centres are fixed by the training rows. Call it on any rows for the model's ``x``."""

    def __init__(self, training):
        self.periods = list(training["period"].unique())
        first_year = training["year"].min()
        last_year = max(training["year"].max(), first_year + 1)
        self.ranges = {"year": (first_year, last_year), "month": (1, 12), "weekday": (1, 7)}
        self.centres = {name: self._basis(training, name).mean(0) for name in SMOOTHS}

        top = int(training["count"].max()) + SPARE_COUNTS
        basis = monotone_bernstein(torch.arange(top + 1.0), COUNT_DEGREE, 0, top)
        self.count_basis = basis - basis[training["count"].tolist()].mean(0)

        self.trils = {
            "log_steps": smoothness_tril(COUNT_DEGREE),
            "year": smoothness_tril(COVARIATE_DEGREE),
            "month": smoothness_tril(COVARIATE_DEGREE),
            "weekday": smoothness_tril(COVARIATE_DEGREE, curves=len(self.periods)),
        }

    def _basis(self, rows, name):
        return bernstein(reals(rows[name]), COVARIATE_DEGREE, *self.ranges[name])

    def __call__(self, rows):
        if unknown := sorted(set(rows["period"]) - set(self.periods)):
            raise DataError(f"the period {unknown[0]!r} is in none of the training rows")
        x = {name: self._basis(rows, name) - self.centres[name] for name in SMOOTHS}
        positions = [self.periods.index(period) for period in rows["period"]]
        x["period"] = torch.eye(len(self.periods))[positions]
        x["weekday"] = (x["weekday"][:, :, None] * x["period"][:, None, :]).flatten(1)  # a curve for each period
        x["count"] = self.count_basis
        return x | {f"tril_{name}": tril for name, tril in self.trils.items()}


def predictive_cdf(x, draws):
    """P(Y <= y | x) for y = 0, 1, ..., averaged over posterior draws. Its shape is ``(rows, counts)``."""
    num_draws = len(draws["period"])
    total = 0
    for index in range(num_draws):
        coefficients = {name: value[index] for name, value in draws.items()}
        total = total + counts_given(x, coefficients).cdf_table()
    return total / num_draws


def expected_count(cdf):
    return (1 - cdf).sum(-1)


def count_quantile(cdf, level):
    """The smallest count whose cumulative probability reaches ``level``."""
    return (cdf < level).sum(-1)


def calendar(years, periods):
    """A row for each year, month, weekday and period, in that order."""
    cells = itertools.product(years, range(1, 13), range(1, 8), periods)
    return pd.DataFrame(cells, columns=["year", "month", "weekday", "period"])


def simulate(years=range(2017, 2021)):
    """Negative binomial counts, which are not from the model, with their true means in the column ``rate``."""
    rows = calendar(years, PERIOD_RATES)
    by_period = reals(rows["period"].map(PERIOD_RATES))
    trend = -0.1 * (reals(rows["year"]) - years[0])
    season = 0.15 * torch.sin(reals(rows["month"]) * torch.pi / 6)
    midweek = -0.04 * (reals(rows["weekday"]) - 4) ** 2
    rate = by_period * torch.exp(trend + season + midweek)
    counts = dist.GammaPoisson(10.0, 10.0 / rate).sample()
    return rows.assign(count=counts.long().numpy(), rate=rate.numpy())


def split(rows):
    """The first 90% of the rows, and the rest."""
    if len(rows) < 2:
        raise DataError("the data need at least two rows, one to train on and one to test")
    cut = len(rows) * TRAINING_PERCENT // 100
    return rows.iloc[:cut], rows.iloc[cut:]


def main(argv=None):
    args = options.for_bctm(__doc__, argv)
    pyro.set_rng_seed(args.seed)
    pyro.clear_param_store()
    with options.exit_on_bad_data():
        rows = read_thefts(args.data) if args.data else simulate()
        training, test = split(rows)
        design = Design(training)
        x_test = design(test)
    x = design(training)
    y = reals(training["count"])

    guide = AutoWaveletCopula(model)
    svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())
    for _ in trange(args.steps, desc="SVI", disable=None):
        svi.step(x, y)

    idata = to_arviz(guide, x, y, coords={"time_of_day": design.periods}, dims={"period": ["time_of_day"]})
    variances = [f"var_{name}" for name in design.trils]
    print(az.summary(idata, var_names=["period", *variances], kind="stats", round_to=4).to_string())

    cdf = predictive_cdf(x_test, guide.sample_posterior(PREDICTIVE_DRAWS))
    errors = expected_count(cdf) - reals(test["count"])
    print(f"\nTest MAE: {errors.abs().mean():.2f} over {len(test)} rows")

    with warnings.catch_warnings(action="ignore", category=PosteriorWarning):  # It would repeat the verdict.
        diagnosis = check(guide, x, y, effort=args.effort)
    print("", *diagnosis.verdict(), sep="\n")


if __name__ == "__main__":
    main()
