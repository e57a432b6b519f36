"""Models with few parameters but awkward supports, units or likelihoods, and the data simulated for them."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from arrays import indices, reals


def garch(returns):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    omega = pyro.sample("omega", dist.HalfNormal(1.0))
    alpha = pyro.sample("alpha", dist.Uniform(0.0, 1.0))
    beta = pyro.sample("beta", dist.Uniform(0.0, 1.0 - alpha))
    variances = [torch.tensor(1.0)]
    for previous in returns[:-1]:
        variances.append(omega + alpha * (previous - mu) ** 2 + beta * variances[-1])
    with pyro.plate("days", len(returns)):
        pyro.sample("returns", dist.Normal(mu, torch.stack(variances).sqrt()), obs=returns)


def garch_data():
    rng = np.random.default_rng(201)
    returns, variance = [], 1.0
    for _ in range(150):
        returns.append(rng.normal(0.1, np.sqrt(variance)))
        variance = 0.2 + 0.35 * (returns[-1] - 0.1) ** 2 + 0.5 * variance
    return reals(returns)


def ordered_logistic(X, rating):
    beta = pyro.sample("beta", dist.Normal(0.0, 2.5).expand([X.shape[1]]).to_event(1))
    cutpoints = pyro.sample("cutpoints", dist.ImproperUniform(dist.constraints.ordered_vector, (), (4,)))
    with pyro.plate("rows", len(X)):
        pyro.sample("rating", dist.OrderedLogistic(X @ beta, cutpoints), obs=rating)


def ordered_logistic_data():
    rng = np.random.default_rng(202)
    n = 120
    X = np.column_stack([rng.normal(size=n), rng.binomial(1, 0.5, n), rng.uniform(1.0, 5.0, n)])
    rating = np.digitize(rng.logistic(X @ [0.9, -0.7, 0.4]), [-1.5, 0.3, 0.6, 2.8])
    return *reals(X), indices(rating)


def negative_binomial(age, income, visits):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 10.0))
    b_age = pyro.sample("b_age", dist.Normal(0.0, 1.0))
    b_income = pyro.sample("b_income", dist.Normal(0.0, 1.0))
    dispersion = pyro.sample("dispersion", dist.HalfCauchy(5.0))
    log_mean = intercept + b_age * age + b_income * income
    with pyro.plate("patients", len(visits)):
        pyro.sample("visits", dist.NegativeBinomial(dispersion, logits=log_mean - dispersion.log()), obs=visits)


def negative_binomial_data():
    rng = np.random.default_rng(203)
    age = rng.uniform(20.0, 80.0, 150)
    income = rng.lognormal(10.3 + 0.01 * age, 0.35)
    mean = np.exp(0.4 + 0.025 * age - 8e-6 * income)
    return reals(age, income, rng.negative_binomial(2.5, 2.5 / (2.5 + mean)))


def emax(dose, response):
    baseline = pyro.sample("baseline", dist.Normal(0.0, 20.0))
    maximum = pyro.sample("maximum", dist.Normal(0.0, 50.0))
    ed50 = pyro.sample("ed50", dist.LogNormal(4.0, 1.0))
    hill = pyro.sample("hill", dist.LogNormal(0.0, 0.5))
    sigma = pyro.sample("sigma", dist.HalfNormal(10.0))
    pyro.deterministic("ed90", ed50 * 9 ** (1 / hill))
    curve = baseline + maximum * dose**hill / (ed50**hill + dose**hill)
    with pyro.plate("patients", len(dose)):
        pyro.sample("response", dist.Normal(curve, sigma), obs=response)


def emax_data():
    rng = np.random.default_rng(204)
    dose = np.repeat([1.0, 5.0, 15.0, 40.0, 100.0, 200.0], 8)
    return reals(dose, rng.normal(5.0 + 30.0 / (1 + (45.0 / dose) ** 1.3), 4.0))


def weibull_survival(treated, age, days, died):
    intercept = pyro.sample("intercept", dist.Normal(5.0, 5.0))
    b_treated = pyro.sample("b_treated", dist.Normal(0.0, 1.0))
    b_age = pyro.sample("b_age", dist.Normal(0.0, 0.1))
    shape = pyro.sample("shape", dist.Gamma(2.0, 1.0))
    pyro.deterministic("hazard_ratio", torch.exp(-shape * b_treated))
    scale = torch.exp(intercept + b_treated * treated + b_age * age)
    with pyro.plate("patients", len(days)):
        with pyro.poutine.mask(mask=died):
            pyro.sample("days", dist.Weibull(scale, shape), obs=days)
        with pyro.poutine.mask(mask=~died):
            pyro.factor("censored", -((days / scale) ** shape))


def weibull_survival_data():
    rng = np.random.default_rng(205)
    n = 70
    treated, age = rng.binomial(1, 0.5, n), rng.normal(62.0, 9.0, n)
    death = np.exp(8.0 + 0.6 * treated - 0.03 * age) * rng.weibull(1.4, n)
    follow_up = rng.uniform(150.0, 750.0, n)
    return *reals(treated, age, np.minimum(death, follow_up)), torch.tensor(death < follow_up)


def enumerated_mixture(y):
    weights = pyro.sample("weights", dist.Dirichlet(torch.full((3,), 2.0)))
    gaps = dist.Normal(torch.tensor([-3.0, 1.0, 1.0]), torch.tensor([3.0, 0.5, 0.5])).to_event(1)
    means = pyro.sample("means", dist.TransformedDistribution(gaps, dist.transforms.OrderedTransform()))
    with pyro.plate("components", 3):
        scales = pyro.sample("scales", dist.LogNormal(0.0, 0.5))
    with pyro.plate("rows", len(y)):
        component = pyro.sample("component", dist.Categorical(weights), infer={"enumerate": "parallel"})
        pyro.sample("y", dist.Normal(means[component], scales[component]), obs=y)


def enumerated_mixture_data():
    rng = np.random.default_rng(206)
    component = rng.choice(3, 200, p=[0.3, 0.45, 0.25])
    return reals(rng.normal(np.array([-3.5, 0.0, 3.5])[component], np.array([0.7, 0.9, 0.8])[component]))


def dirichlet_multinomial(counts):
    n_sites, n_species = counts.shape
    overall = pyro.sample("overall", dist.Dirichlet(torch.ones(n_species)))
    concentration = pyro.sample("concentration", dist.Gamma(2.0, 0.1))
    with pyro.plate("sites", n_sites):
        shares = pyro.sample("shares", dist.Dirichlet(concentration * overall))
        pyro.sample("counts", dist.Multinomial(40, shares), obs=counts)


def dirichlet_multinomial_data():
    rng = np.random.default_rng(207)
    return reals(rng.multinomial(40, rng.dirichlet(15.0 * np.array([0.45, 0.3, 0.17, 0.08]), 8)))


def student_regression(X, y):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 10.0))
    beta = torch.stack([pyro.sample(f"beta_{j}", dist.Normal(0.0, 5.0)) for j in range(X.shape[1])])
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.0))
    df = pyro.sample("df", dist.Gamma(2.0, 0.1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.StudentT(df, intercept + X @ beta, sigma), obs=y)


def student_regression_data():
    rng = np.random.default_rng(208)
    X = rng.normal(size=(60, 3)) + rng.normal(size=(60, 1))
    return reals(X, 2.0 + X @ [1.0, -0.5, 0.0] + 0.8 * rng.standard_t(3.0, 60))


CASES = {
    "garch": lambda: (garch, garch_data()),
    "ordered_logistic": lambda: (ordered_logistic, ordered_logistic_data()),
    "negative_binomial": lambda: (negative_binomial, negative_binomial_data()),
    "emax": lambda: (emax, emax_data()),
    "weibull_survival": lambda: (weibull_survival, weibull_survival_data()),
    "enumerated_mixture": lambda: (enumerated_mixture, enumerated_mixture_data()),
    "dirichlet_multinomial": lambda: (dirichlet_multinomial, dirichlet_multinomial_data()),
    "student_regression": lambda: (student_regression, student_regression_data()),
}
