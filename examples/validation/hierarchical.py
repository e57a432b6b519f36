"""Models with many effects under a few unknown scales, and the data simulated for them.

The styles differ on purpose: plates or ``to_event``, vectors or Python loops, centred or not.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from arrays import indices, reals


def slopes_centred(subject, day, reaction, n_subjects):
    mean = pyro.sample("mean", dist.Normal(torch.tensor([300.0, 0.0]), torch.tensor([100.0, 25.0])).to_event(1))
    tau = pyro.sample("tau", dist.HalfNormal(torch.tensor([50.0, 15.0])).to_event(1))
    corr_tril = pyro.sample("corr_tril", dist.LKJCholesky(2, 2.0))
    sigma = pyro.sample("sigma", dist.Exponential(0.02))
    with pyro.plate("subjects", n_subjects):
        line = pyro.sample("line", dist.MultivariateNormal(mean, scale_tril=torch.diag(tau) @ corr_tril))
    with pyro.plate("trials", len(day)):
        pyro.sample("reaction", dist.Normal(line[subject, 0] + line[subject, 1] * day, sigma), obs=reaction)


def slopes_noncentred(subject, day, reaction, n_subjects):
    mean = pyro.sample("mean", dist.Normal(torch.tensor([300.0, 0.0]), torch.tensor([100.0, 25.0])).to_event(1))
    tau = pyro.sample("tau", dist.HalfNormal(torch.tensor([50.0, 15.0])).to_event(1))
    corr_tril = pyro.sample("corr_tril", dist.LKJCholesky(2, 2.0))
    sigma = pyro.sample("sigma", dist.Exponential(0.02))
    z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([n_subjects, 2]).to_event(2))
    line = pyro.deterministic("line", mean + tau * (z @ corr_tril.T))
    with pyro.plate("trials", len(day)):
        pyro.sample("reaction", dist.Normal(line[subject, 0] + line[subject, 1] * day, sigma), obs=reaction)


def slopes_data():
    rng = np.random.default_rng(101)
    n_subjects, n_days = 18, 6
    line = [250.0, 10.0] + rng.normal(size=(n_subjects, 2)) @ np.array([[25.0, 2.4], [0.0, 5.5]])
    subject, day = np.divmod(np.arange(n_subjects * n_days), n_days)
    reaction = rng.normal(line[subject, 0] + line[subject, 1] * day, 25.0)
    return indices(subject), *reals(day, reaction), n_subjects


def poisson_row_effects(X, exposure, count):
    beta = pyro.sample("beta", dist.Normal(torch.zeros(X.shape[1]), 2.5).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    with pyro.plate("rows", len(X)):
        noise = pyro.sample("noise", dist.Normal(0.0, sigma))
        pyro.sample("count", dist.Poisson(exposure * torch.exp(X @ beta + noise)), obs=count)


def poisson_row_effects_data():
    rng = np.random.default_rng(102)
    n = 80
    X = np.column_stack([np.ones(n), rng.normal(size=n), rng.binomial(1, 0.4, n)])
    exposure = rng.uniform(0.5, 3.0, n)
    count = rng.poisson(exposure * np.exp(X @ [0.6, 0.5, -0.4] + rng.normal(0.0, 0.6, n)))
    return reals(X, exposure, count)


def horseshoe(X, y):
    tau = pyro.sample("tau", dist.HalfCauchy(0.1))
    sigma = pyro.sample("sigma", dist.HalfNormal(2.0))
    with pyro.plate("features", X.shape[1]):
        local = pyro.sample("local", dist.HalfCauchy(1.0))
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
    beta = pyro.deterministic("beta", tau * local * z)
    pyro.sample("y", dist.Normal(X @ beta, sigma).to_event(1), obs=y)


def horseshoe_data():
    rng = np.random.default_rng(103)
    X = rng.normal(size=(100, 30))
    return reals(X, rng.normal(X[:, :4] @ [2.0, -1.2, 0.6, 0.3], 1.0))


def random_walk(y):
    step = pyro.sample("step", dist.HalfNormal(1.0))
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    level = 0.0
    for t in range(len(y)):
        level = pyro.sample(f"level_{t}", dist.Normal(level, step))
        pyro.sample(f"y_{t}", dist.Normal(level, noise), obs=y[t])


def random_walk_data():
    rng = np.random.default_rng(104)
    return reals(rng.normal(rng.normal(0.0, 0.3, 100).cumsum(), 0.8))


def gp_poisson(x, count):
    length = pyro.sample("length", dist.InverseGamma(5.0, 10.0))
    amplitude = pyro.sample("amplitude", dist.HalfNormal(1.5))
    intercept = pyro.sample("intercept", dist.Normal(0.0, 2.0))
    z = pyro.sample("z", dist.Normal(torch.zeros(len(x)), 1.0).to_event(1))
    kernel = torch.exp(-0.5 * ((x.unsqueeze(1) - x) / length) ** 2) + 1e-4 * torch.eye(len(x))
    log_rate = pyro.deterministic("log_rate", intercept + amplitude * torch.linalg.cholesky(kernel) @ z)
    with pyro.plate("points", len(x)):
        pyro.sample("count", dist.Poisson(log_rate.exp()), obs=count)


def gp_poisson_data():
    rng = np.random.default_rng(105)
    x = np.linspace(0.0, 10.0, 20)
    return reals(x, rng.poisson(np.exp(1.5 + np.sin(0.9 * x))))


def radon(county, floor, uranium, log_radon):
    intercept = pyro.sample("intercept", dist.StudentT(3.0, 1.0, 2.5))
    b_floor = pyro.sample("b_floor", dist.Normal(0.0, 2.0))
    b_uranium = pyro.sample("b_uranium", dist.Normal(0.0, 2.0))
    sigma = pyro.sample("log_sigma", dist.Normal(-1.0, 1.0)).exp()
    noise = pyro.sample("noise", dist.Exponential(1.0))
    with pyro.plate("counties", len(uranium)):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
    pyro.deterministic("county_mean", intercept + b_uranium * uranium + sigma * z)
    mean = intercept + b_floor * floor + b_uranium * uranium[county] + sigma * z[county]
    with pyro.plate("homes", len(county)):
        pyro.sample("log_radon", dist.Normal(mean, noise), obs=log_radon)


def radon_data():
    rng = np.random.default_rng(106)
    n_counties = 40
    county = np.repeat(np.arange(n_counties), np.ceil(rng.lognormal(1.8, 1.1, n_counties)).astype(int))
    uranium, floor = rng.normal(0.0, 0.4, n_counties), rng.binomial(1, 0.2, len(county))
    county_mean = rng.normal(1.4 + 0.7 * uranium, 0.35)
    return indices(county), *reals(floor, uranium, rng.normal(county_mean[county] - 0.65 * floor, 0.75))


def irt_2pl(correct):
    people = pyro.plate("people", correct.shape[0], dim=-2)
    items = pyro.plate("items", correct.shape[1], dim=-1)
    centre = pyro.sample("centre", dist.Normal(0.0, 2.0))
    spread = pyro.sample("spread", dist.HalfCauchy(1.0))
    with people:
        ability = pyro.sample("ability", dist.Normal(0.0, 1.0))
    with items:
        difficulty = pyro.sample("difficulty", dist.Normal(centre, spread))
        discrimination = pyro.sample("discrimination", dist.LogNormal(0.0, 0.5))
    with people, items:
        pyro.sample("correct", dist.Bernoulli(logits=discrimination * (ability - difficulty)), obs=correct)


def irt_2pl_data():
    rng = np.random.default_rng(107)
    logits = rng.lognormal(0.1, 0.4, 12) * (rng.normal(size=(80, 1)) - rng.normal(0.0, 1.1, 12))
    return reals(rng.logistic(size=logits.shape) < logits)


def stochastic_volatility(returns):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    phi = 2 * pyro.sample("persistence", dist.Beta(20.0, 1.5)) - 1
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    shock = pyro.sample("shock", dist.Normal(0.0, 1.0).expand(returns.shape).to_event(1))
    path = [sigma * shock[0] / torch.sqrt(1 - phi**2)]
    for t in range(1, len(returns)):
        path.append(phi * path[-1] + sigma * shock[t])
    log_variance = pyro.deterministic("log_variance", mu + torch.stack(path))
    pyro.sample("returns", dist.Normal(0.0, torch.exp(log_variance / 2)).to_event(1), obs=returns)


def stochastic_volatility_data():
    rng = np.random.default_rng(108)
    path = [0.0]
    for _ in range(99):
        path.append(rng.normal(0.92 * path[-1], 0.45))
    return reals(rng.normal(0.0, np.exp((np.array(path) - 1.0) / 2)))


CASES = {
    "slopes_centred": lambda: (slopes_centred, slopes_data()),
    "slopes_noncentred": lambda: (slopes_noncentred, slopes_data()),
    "poisson_row_effects": lambda: (poisson_row_effects, poisson_row_effects_data()),
    "horseshoe": lambda: (horseshoe, horseshoe_data()),
    "random_walk": lambda: (random_walk, random_walk_data()),
    "gp_poisson": lambda: (gp_poisson, gp_poisson_data()),
    "radon": lambda: (radon, radon_data()),
    "irt_2pl": lambda: (irt_2pl, irt_2pl_data()),
    "stochastic_volatility": lambda: (stochastic_volatility, stochastic_volatility_data()),
}
