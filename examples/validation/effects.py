"""Hierarchies whose effects are not Normal, or have so little data each that their conditionals are skewed."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from arrays import indices, reals


def laplace_effects(group, y):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(1.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(2.0))
    with pyro.plate("groups", int(group.max()) + 1):
        level = pyro.sample("level", dist.Laplace(mean, tau))
    pyro.sample("y", dist.Normal(level[group], sigma).to_event(1), obs=y)


def laplace_effects_data():
    rng = np.random.default_rng(201)
    group = np.repeat(np.arange(50), 2)
    return indices(group), *reals(rng.normal(rng.laplace(2.0, 0.3, 50)[group], 1.0))


def cauchy_effects(estimate, error):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("studies", len(estimate)):
        effect = pyro.sample("effect", dist.Cauchy(mean, tau))
        pyro.sample("estimate", dist.Normal(effect, error), obs=estimate)


def cauchy_effects_data():
    rng = np.random.default_rng(202)
    error = rng.uniform(0.5, 1.5, 40)
    return reals(rng.normal(1.0 + 0.3 * rng.standard_cauchy(40), error), error)


def logistic_pairs(pair, treated, cured):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 2.0))
    gain = pyro.sample("gain", dist.Normal(0.0, 2.0))
    tau = pyro.sample("tau", dist.HalfNormal(1.5))
    z = pyro.sample("z", dist.Logistic(0.0, 1.0).expand([len(pair) // 2]).to_event(1))
    with pyro.plate("patients", len(pair)):
        pyro.sample("cured", dist.Bernoulli(logits=intercept + gain * treated + tau * z[pair]), obs=cured)


def logistic_pairs_data():
    rng = np.random.default_rng(203)
    pair, treated = np.divmod(np.arange(200), 2)
    logits = -0.5 + treated + 0.8 * rng.logistic(size=100)[pair]
    return indices(pair), *reals(treated, rng.logistic(size=200) < logits)


def gamma_poisson(exposure, count):
    shape = pyro.sample("shape", dist.LogNormal(1.0, 1.5))
    mean = pyro.sample("mean", dist.Exponential(0.5))
    with pyro.plate("units", len(count)):
        rate = pyro.sample("rate", dist.Gamma(shape, shape / mean))
        pyro.sample("count", dist.Poisson(rate * exposure), obs=count)


def lognormal_poisson(exposure, count):
    centre = pyro.sample("centre", dist.Normal(0.0, 2.0))
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("units", len(count)):
        rate = pyro.sample("rate", dist.LogNormal(centre, tau))
        pyro.sample("count", dist.Poisson(rate * exposure), obs=count)


def counts_data():
    rng = np.random.default_rng(204)
    exposure = rng.uniform(0.5, 2.0, 80)
    return reals(exposure, rng.poisson(exposure * rng.gamma(3.0, 0.4, 80)))


def lasso(X, y):
    tau = pyro.sample("tau", dist.HalfCauchy(1.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(2.0))
    beta = pyro.sample("beta", dist.Laplace(0.0, tau).expand([X.shape[1]]).to_event(1))
    pyro.sample("y", dist.Normal(X @ beta, sigma).to_event(1), obs=y)


def lasso_data():
    rng = np.random.default_rng(205)
    X = rng.normal(size=(50, 40))
    return reals(X, rng.normal(X[:, :4] @ [0.8, -0.6, 0.4, 0.3], 1.0))


def student_walk(y):
    step = pyro.sample("step", dist.HalfNormal(1.0))
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    levels = [torch.zeros_like(step)]
    for t in range(len(y)):
        levels.append(pyro.sample(f"level_{t}", dist.StudentT(4.0, levels[-1], step)))
    pyro.sample("y", dist.Normal(torch.stack(levels[1:]), noise).to_event(1), obs=y)


def student_walk_data():
    rng = np.random.default_rng(206)
    return reals(rng.normal(0.25 * rng.standard_t(4, 40).cumsum(), 0.7))


CASES = {
    "laplace_effects": lambda: (laplace_effects, laplace_effects_data()),
    "cauchy_effects": lambda: (cauchy_effects, cauchy_effects_data()),
    "logistic_pairs": lambda: (logistic_pairs, logistic_pairs_data()),
    "gamma_poisson": lambda: (gamma_poisson, counts_data()),
    "lognormal_poisson": lambda: (lognormal_poisson, counts_data()),
    "lasso": lambda: (lasso, lasso_data()),
    "student_walk": lambda: (student_walk, student_walk_data()),
}
