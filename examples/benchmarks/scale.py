"""Fit large problems, each in a fresh process, and print the time, the peak memory and the accuracy."""

import argparse
import resource
import subprocess
import sys
import time

import pyro
import pyro.distributions as dist
import torch
from comparison import gibbs, table

from pyro_wavecopula import fit

GIBBS_DRAWS = 4000


def mixed(subjects):
    who, x = torch.arange(subjects).repeat_interleave(10), torch.randn(10 * subjects)
    truth = {"beta": [-2.0, 1.5], "noise": 1.0, "sd": [1.0, 0.5], "rho": 0.7}
    b = torch.randn(subjects, 2) @ torch.linalg.cholesky(torch.tensor([[1, 0.35], [0.35, 0.25]])).T
    y = -2 + b[who, 0] + (1.5 + b[who, 1]) * x + torch.randn(len(x))

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        noise = pyro.sample("noise", dist.HalfNormal(5.0))
        sd = pyro.sample("sd", dist.HalfNormal(torch.full((2,), 5.0)).to_event(1))
        rho = pyro.sample("rho", dist.Uniform(-1.0, 1.0))
        with pyro.plate("subjects", subjects):
            level = pyro.sample("level", dist.Normal(0.0, sd[0]))
            slope = pyro.sample("slope", dist.Normal(rho * sd[1] / sd[0] * level, sd[1] * (1 - rho**2).sqrt()))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(beta[0] + level[who] + (beta[1] + slope[who]) * x, noise), obs=y)

    def accuracy(result):
        draws = result.sample(1000, list(truth))
        worst = max(((v.mean(0) - torch.tensor(truth[k])) / v.std(0)).abs().max() for k, v in draws.items())
        return f"true parameters within {worst:.1f} SDs"

    return model, accuracy, "rho"


def ard_data(size):
    X, beta = torch.randn(size, size), torch.randn(size) * (torch.arange(size) % 2)
    return X, X @ beta + torch.randn(size)


def ard(size):
    X, y = ard_data(size)

    def model():
        variance = pyro.sample("variance", dist.InverseGamma(0.01, 0.01))
        with pyro.plate("coefficients", size):
            alpha = pyro.sample("alpha", dist.Gamma(0.001, 0.001))
            beta = pyro.sample("beta", dist.Normal(0.0, (variance / alpha).sqrt()))
        with pyro.plate("rows", size):
            pyro.sample("y", dist.Normal(X @ beta, variance.sqrt()), obs=y)

    return model, lambda result: against_gibbs(X, y, result.sample(1000, ["beta", "variance"])), "variance"


def against_gibbs(X, y, draws):
    chain = gibbs.take(gibbs.sweeps(X, y), GIBBS_DRAWS)
    exact = {"beta": chain["beta"], "variance": chain["var_noise"]}
    ends = torch.tensor([0.05, 0.95])
    widths = {
        name: draws[name].quantile(ends, 0).diff(dim=0) / exact[name].quantile(ends, 0).diff(dim=0) for name in exact
    }
    shift = (draws["variance"].mean() - exact["variance"].mean()) / exact["variance"].std()
    return (
        f"against Gibbs, the coefficients' median width is {widths['beta'].median():.2f}; "
        f"the noise variance's is {widths['variance'].item():.2f}, and its mean is off by {abs(shift):.1f} SD"
    )


def logistic(rows):
    X = torch.randn(rows, 50)
    y = torch.bernoulli(torch.sigmoid(X @ (0.3 * torch.randn(50))))

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(50), 10.0).to_event(1))
        with pyro.plate("rows", rows, subsample_size=1000) as batch:
            pyro.sample("y", dist.Bernoulli(logits=X[batch] @ beta), obs=y[batch])

    def accuracy(result):
        mode = torch.zeros(50)
        for _ in range(10):
            p = torch.sigmoid(X @ mode)
            precision = torch.eye(50) / 100 + sum(
                x.T @ (x * w[:, None]) for x, w in zip(X.split(50_000), (p * (1 - p)).split(50_000))
            )
            mode += torch.linalg.solve(precision, X.T @ (y - p) - mode / 100)
        draws, sd = result.sample(20_000)["beta"], precision.inverse().diagonal().sqrt()
        shift, ratio = ((draws.mean(0) - mode) / sd).abs().max(), (draws.std(0) / sd - 1).abs().max()
        return f"means within {shift:.2f} SD and SDs within {ratio:.0%} of the full-data Laplace fit"

    return model, accuracy, "beta"


def rates(count):
    """Poisson rates with a shared Gamma prior, whose posterior is known up to one quadrature."""
    y = dist.Poisson(dist.Gamma(5.0, 0.5).sample((count - 1,))).sample()

    def model():
        inverse_scale = pyro.sample("inverse_scale", dist.Exponential(1.0))
        with pyro.plate("units", len(y)):
            pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(5.0, inverse_scale))), obs=y)

    def accuracy(result):
        grid = torch.linspace(0.3, 0.7, 8001)
        weights = (-grid + 5 * len(y) * grid.log() - (5 * len(y) + y.sum()) * grid.log1p()).softmax(0)
        mean = weights @ grid
        draws, truth = result.sample(1000), dist.Gamma(5 + y, 1 + mean)
        shared, sd = draws["inverse_scale"], (weights @ (grid - mean) ** 2).sqrt()
        width = (draws["rate"].std(0) / truth.stddev).mean()
        return (
            f"the shared mean is off by {abs(shared.mean() - mean) / sd:.2f} SD, "
            f"its SD is {shared.std() / sd:.2f} of the truth, and the others' {width:.2f}"
        )

    return model, accuracy, "inverse_scale"


PROBLEMS = {
    "mixed_1000": lambda: mixed(1000),
    "mixed_10000": lambda: mixed(10_000),
    "logistic_1000000": lambda: logistic(1_000_000),
    "rates_5000": lambda: rates(5000),
    "rates_50000": lambda: rates(50_000),
    "ard_1000": lambda: ard(1000),
}


PEER = "ard_1000_numpyro"  # Run only if named, since it needs NumPyro.


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def measure(name, draws):
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    if name == PEER:
        return measure_peer()
    model, accuracy, site = PROBLEMS[name]()
    start = time.perf_counter()
    result = fit(model, seed=0, progress=False)
    middle = time.perf_counter()
    result.sample(draws, [site], refine=False)
    drawing = time.perf_counter() - middle
    memory = peak()
    cells = [
        f"`{name}`",
        f"{middle - start:.0f} s",
        str(len(result.elbo)),
        f"{drawing:.0f} s",
        f"{memory:.1f} GB",
        result.status,
        accuracy(result),
    ]
    print(table.line(cells), flush=True)


def measure_peer():
    from comparison import methods, problems  # They import the other examples.

    X, y = ard_data(1000)
    outcome = methods.by_numpyro(problems.Problem("ard", None, (X, y)))
    memory = peak()
    draws = {"beta": torch.tensor(outcome.draws["beta"]), "variance": torch.tensor(outcome.draws["var_noise"])}
    print(
        table.line(
            [f"`{PEER}`", f"{outcome.seconds:.0f} s", "", "", f"{memory:.1f} GB", "", against_gibbs(X, y, draws)]
        )
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join([*PROBLEMS, PEER])}")
    parser.add_argument("--draws", type=int, default=100_000, help="how many of the guide's draws of one site to time")
    options = parser.parse_args()
    if len(options.problems) == 1:
        return measure(options.problems[0], options.draws)
    print(table.head(["Problem", "Fit", "Steps", "Draws", "Peak memory", "Status", "Accuracy"]), flush=True)
    for name in options.problems or PROBLEMS:
        subprocess.run([sys.executable, __file__, name, "--draws", str(options.draws)], check=True)


if __name__ == "__main__":
    main()
