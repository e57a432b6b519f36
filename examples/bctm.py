"""A Bayesian conditional transformation model (BCTM) of vehicle thefts in São Paulo.

    P(Y <= y | x) = Φ(h(y) + period + f(year) + f(month) + f(weekday, period))

h is a rising Bernstein polynomial, so the data choose the shape of the counts' distribution.
The script runs on simulated counts unless given --data. It trains on the first 90% of the rows.
"""

import itertools

import arviz as az
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from datafiles import DataError, read_thefts
from options import example_parser
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from tqdm import trange
from transformation import TransformedCount, bernstein, monotone_bernstein, smoothness_tril

from pyro_wavecopula import AutoWaveletCopula, to_arviz

COUNT_DEGREE, COVARIATE_DEGREE = 20, 5
SMOOTHS = ["year", "month", "weekday"]
PERIODS = ["night_am", "pre_morning", "morning", "day_am", "day_pm", "pre_night", "night", "night_pm"]
DATA_HELP = "a table with the columns count, year, month, weekday and period (or case_count, ANO_BO, mes, dia, Period2)"


class Design:
    """Bases whose ranges and centres are fixed by the training rows. Call it on any rows for the model's ``x``."""

    def __init__(self, train):
        self.periods = list(train["period"].unique())
        first_year = train["year"].min()
        self.ranges = {
            "year": (first_year, max(train["year"].max(), first_year + 1)),
            "month": (1, 12),
            "weekday": (1, 7),
        }
        self.centres = {name: self._basis(train, name).mean(0) for name in SMOOTHS}
        top = int(train["count"].max()) + 10
        basis = monotone_bernstein(torch.arange(top + 1.0), COUNT_DEGREE, 0, top)
        self.count_basis = basis - basis[train["count"].tolist()].mean(0)
        self.trils = {
            "log_steps": smoothness_tril(COUNT_DEGREE),
            "year": smoothness_tril(COVARIATE_DEGREE),
            "month": smoothness_tril(COVARIATE_DEGREE),
            "weekday": smoothness_tril(COVARIATE_DEGREE, curves=len(self.periods)),
        }

    def _basis(self, rows, name):
        return bernstein(column(rows, name), COVARIATE_DEGREE, *self.ranges[name])

    def __call__(self, rows):
        if unknown := sorted(set(rows["period"]) - set(self.periods)):
            raise DataError(f"the period {unknown[0]!r} is in none of the training rows")
        x = {name: self._basis(rows, name) - self.centres[name] for name in SMOOTHS}
        x["period"] = torch.eye(len(self.periods))[[self.periods.index(period) for period in rows["period"]]]
        x["weekday"] = (x["weekday"][:, :, None] * x["period"][:, None, :]).flatten(1)
        return {**x, "count": self.count_basis, **{f"tril_{name}": tril for name, tril in self.trils.items()}}


def column(rows, name):
    return torch.tensor(rows[name].astype(float).tolist())


def smooth(name, tril):
    """Sample the coefficients of a curve, and the variance that sets how rough it may be."""
    variance = pyro.sample(f"var_{name}", dist.InverseGamma(1.0, 0.001))
    prior = dist.MultivariateNormal(torch.zeros(len(tril)), scale_tril=variance.sqrt()[..., None, None] * tril)
    return pyro.sample(name, prior)


def counts_given(x, coefficients):
    """The distribution of each row's count. A batch of coefficients has the shape ``(draws, 1, size)``."""
    h = coefficients["log_steps"].exp() @ x["count"].T
    shift = sum(coefficients[name] @ x[name].T for name in ["period", *SMOOTHS])
    return TransformedCount(h, shift.squeeze(-2) if shift.dim() > 1 else shift)


def model(x, y=None):
    coefficients = {name: smooth(name, x[f"tril_{name}"]) for name in ["log_steps", *SMOOTHS]}
    coefficients["period"] = pyro.sample("period", dist.Normal(0.0, 10.0).expand(x["period"].shape[1:]).to_event(1))
    with pyro.plate("row", len(x["period"])):
        pyro.sample("y", counts_given(x, coefficients), obs=y)


def predictive_cdf(x, draws):
    """P(Y <= y | x) for y = 0, 1, ..., averaged over posterior draws. Its shape is ``(rows, counts)``."""
    num_draws = len(draws["period"])
    each = (counts_given(x, {name: value[i] for name, value in draws.items()}) for i in range(num_draws))
    return sum(counts.cdf_table() for counts in each) / num_draws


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
    rows = calendar(years, PERIODS)
    by_period = torch.tensor([5.0, 2.0, 3.0, 8.0, 9.0, 4.0, 7.0, 20.0]).repeat(len(rows) // len(PERIODS))
    trend = -0.1 * (column(rows, "year") - years[0])
    season = 0.15 * torch.sin(column(rows, "month") * torch.pi / 6)
    midweek = -0.04 * (column(rows, "weekday") - 4) ** 2
    rate = by_period * torch.exp(trend + season + midweek)
    counts = dist.GammaPoisson(10.0, 10.0 / rate).sample()
    return rows.assign(count=counts.long().numpy(), rate=rate.numpy())


def split(rows):
    """The first 90% of the rows, and the rest."""
    if len(rows) < 2:
        raise DataError("the data need at least two rows, one to train on and one to test")
    cut = len(rows) * 9 // 10
    return rows.iloc[:cut], rows.iloc[cut:]


def main(argv=None):
    parser = example_parser(__doc__, steps=500, data_help=DATA_HELP)
    args = parser.parse_args(argv)

    pyro.set_rng_seed(args.seed)
    try:
        train, test = split(read_thefts(args.data) if args.data else simulate())
        design = Design(train)
        x, y, x_test = design(train), column(train, "count"), design(test)
    except DataError as error:
        parser.exit(1, f"{error}\n")

    guide = AutoWaveletCopula(model)
    optimiser = ClippedAdam({"lr": 0.03, "lrd": 0.03 ** (1 / args.steps)})
    svi = SVI(model, guide, optimiser, Trace_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=1))
    for _ in trange(args.steps, desc="SVI", disable=None):
        svi.step(x, y)

    idata = to_arviz(guide, x, y, coords={"time_of_day": design.periods}, dims={"period": ["time_of_day"]})
    variances = [f"var_{name}" for name in design.trils]
    print(az.summary(idata, var_names=["period", *variances], kind="stats", round_to=4).to_string())
    expected = expected_count(predictive_cdf(x_test, guide.sample_posterior(500)))
    print(f"\nTest MAE: {(expected - column(test, 'count')).abs().mean():.2f} over {len(test)} rows")


if __name__ == "__main__":
    # Neighbouring values of h can be closer than float32 resolves.
    torch.set_default_dtype(torch.float64)
    main()
