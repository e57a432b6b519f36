"""The validation models in NumPyro, in coordinates that suit NUTS.

A twin takes its Pyro model's arguments, as NumPy arrays, and has a latent or deterministic site for each of
that model's. ``agreement.py`` checks that the two define one posterior.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from numpyro import deterministic, factor, sample


def flat(name, shape, support=dist.constraints.real):
    return sample(name, dist.ImproperUniform(support, (), shape))


def shrunk(name, scale, estimate, information):
    """Normal(0, scale) effects, standardised by a Gaussian guess at their likelihood.

    Any guess leaves the posterior exact; a good one removes the funnel.
    """
    precision = scale**-2 + information
    value = information * estimate / precision + flat(name, jnp.shape(estimate)) / jnp.sqrt(precision)
    factor(f"{name}_prior", (dist.Normal(0.0, scale).log_prob(value) - 0.5 * jnp.log(precision)).sum())
    return value


def shrunk_jointly(name, information, shift):
    """Standard normal effects z, standardised by the log likelihood ``shift @ z - z @ information @ z / 2``."""
    tril = jnp.linalg.cholesky(jnp.eye(len(shift)) + information)
    white = flat(name, shift.shape) + solve_triangular(tril, shift, lower=True)
    z = solve_triangular(tril.T, white, lower=False)
    factor(f"{name}_prior", -0.5 * z @ z - jnp.log(jnp.diag(tril)).sum())
    return z


def slopes(subject, day, reaction, n_subjects):
    mean = sample("mean", dist.Normal(np.array([300.0, 0.0]), np.array([100.0, 25.0])))
    tau = sample("tau", dist.HalfNormal(np.array([50.0, 15.0])))
    corr_tril = sample("corr_tril", dist.LKJCholesky(2, 2.0))
    sigma = sample("sigma", dist.Exponential(0.02))
    z = sample("z", dist.Normal().expand([n_subjects, 2]))
    line = deterministic("line", mean + tau * (z @ corr_tril.T))
    sample("reaction", dist.Normal(line[subject, 0] + line[subject, 1] * day, sigma), obs=reaction)


def poisson_row_effects(X, exposure, count):
    beta = sample("beta", dist.Normal(0.0, 2.5).expand([X.shape[1]]))
    sigma = sample("sigma", dist.HalfNormal(1.0))
    noise = deterministic("noise", shrunk("white", sigma, np.log((count + 0.5) / exposure) - X @ beta, count + 0.5))
    sample("count", dist.Poisson(exposure * jnp.exp(X @ beta + noise)), obs=count)


def horseshoe(X, y):
    tau = sample("tau", dist.HalfCauchy(0.1))
    sigma = sample("sigma", dist.HalfNormal(2.0))
    scale = tau * sample("local", dist.HalfCauchy(1.0).expand([X.shape[1]]))
    information = jnp.outer(scale, scale) * (X.T @ X) / sigma**2
    z = deterministic("z", shrunk_jointly("white", information, scale * (X.T @ y) / sigma**2))
    sample("y", dist.Normal(X @ deterministic("beta", scale * z), sigma), obs=y)


def random_walk(y):
    step = sample("step", dist.HalfNormal(1.0))
    noise = sample("noise", dist.HalfNormal(2.0))
    # The walk's principal components are independent in the prior and in the likelihood.
    basis, gains, _ = np.linalg.svd(np.tri(len(y)))
    level = basis @ shrunk("white", step * gains, basis.T @ y, noise**-2)
    for t in range(len(y)):
        deterministic(f"level_{t}", level[t])
    sample("y", dist.Normal(level, noise), obs=y)


def gp_poisson(x, count):
    length = sample("length", dist.InverseGamma(5.0, 10.0))
    amplitude = sample("amplitude", dist.HalfNormal(1.5))
    intercept = sample("intercept", dist.Normal(0.0, 2.0))
    kernel = jnp.exp(-0.5 * ((x[:, None] - x) / length) ** 2) + 1e-4 * np.eye(len(x))
    root = amplitude * jnp.linalg.cholesky(kernel)
    weighted = root.T * (count + 0.5)
    z = deterministic("z", shrunk_jointly("white", weighted @ root, weighted @ (np.log(count + 0.5) - intercept)))
    sample("count", dist.Poisson(jnp.exp(deterministic("log_rate", intercept + root @ z))), obs=count)


def radon(county, floor, uranium, log_radon):
    intercept = sample("intercept", dist.StudentT(3.0, 1.0, 2.5))
    b_floor = sample("b_floor", dist.Normal(0.0, 2.0))
    b_uranium = sample("b_uranium", dist.Normal(0.0, 2.0))
    sigma = jnp.exp(sample("log_sigma", dist.Normal(-1.0, 1.0)))
    noise = sample("noise", dist.Exponential(1.0))
    homes, trend = np.bincount(county), intercept + b_uranium * uranium
    residual = (np.bincount(county, log_radon) - b_floor * np.bincount(county, floor)) / homes - trend
    effect = shrunk("white", sigma, residual, homes / noise**2)
    deterministic("z", effect / sigma)
    county_mean = deterministic("county_mean", trend + effect)
    sample("log_radon", dist.Normal(county_mean[county] + b_floor * floor, noise), obs=log_radon)


def irt_2pl(correct):
    n_people, n_items = correct.shape
    centre = sample("centre", dist.Normal(0.0, 2.0))
    spread = sample("spread", dist.HalfCauchy(1.0))
    ability = sample("ability", dist.Normal().expand([n_people, 1]))
    difficulty = sample("difficulty", dist.Normal(centre, spread).expand([n_items]))
    discrimination = sample("discrimination", dist.LogNormal(0.0, 0.5).expand([n_items]))
    sample("correct", dist.Bernoulli(logits=discrimination * (ability - difficulty)), obs=correct.astype(int))


def autoregress(coefficient, first, inputs):
    """The series with ``x[0] = first`` and ``x[t + 1] = coefficient * x[t] + inputs[t]``."""
    _, rest = jax.lax.scan(lambda x, u: (coefficient * x + u,) * 2, first, inputs)
    return jnp.append(first, rest)


def stochastic_volatility(returns):
    mu = sample("mu", dist.Normal(0.0, 5.0))
    phi = 2 * sample("persistence", dist.Beta(20.0, 1.5)) - 1
    sigma = sample("sigma", dist.HalfNormal(1.0))
    # As phi nears 1 the data fix mu plus the first state, and neither alone.
    stationary = sigma / jnp.sqrt(1 - phi**2)
    first = shrunk("white", stationary, np.log(returns[:10].var()) - mu, 1.0)
    later = sample("later", dist.Normal().expand([len(returns) - 1]))
    deterministic("shock", jnp.append(first / stationary, later))
    log_variance = deterministic("log_variance", mu + autoregress(phi, first, sigma * later))
    sample("returns", dist.Normal(0.0, jnp.exp(log_variance / 2)), obs=returns)


def garch(returns):
    mu = sample("mu", dist.Normal(0.0, 1.0))
    omega = sample("omega", dist.HalfNormal(1.0))
    alpha = sample("alpha", dist.Uniform(0.0, 1.0))
    beta = deterministic("beta", (1 - alpha) * sample("share", dist.Uniform(0.0, 1.0)))
    variances = autoregress(beta, 1.0, omega + alpha * (returns[:-1] - mu) ** 2)
    sample("returns", dist.Normal(mu, jnp.sqrt(variances)), obs=returns)


def ordered_logistic(X, rating):
    beta = sample("beta", dist.Normal(0.0, 2.5).expand([X.shape[1]]))
    cutpoints = flat("cutpoints", (4,), dist.constraints.ordered_vector)
    sample("rating", dist.OrderedLogistic(X @ beta, cutpoints), obs=rating)


def slope(name, prior_scale, covariate):
    """A Normal(0, prior_scale) coefficient, sampled per standard deviation of its covariate."""
    unit = covariate.std()
    return deterministic(name, sample(f"{name}_per_sd", dist.Normal(0.0, prior_scale * unit)) / unit)


def negative_binomial(age, income, visits):
    intercept = sample("intercept", dist.Normal(0.0, 10.0))
    log_mean = intercept + slope("b_age", 1.0, age) * age + slope("b_income", 1.0, income) * income
    dispersion = sample("dispersion", dist.HalfCauchy(5.0))
    # Written out, as NumPyro's own differs from torch's by more than the tolerance of the density check.
    logit = log_mean - jnp.log(dispersion)
    log_choose = gammaln(visits + dispersion) - gammaln(dispersion)
    factor("visits", (log_choose + visits * logit - (visits + dispersion) * jax.nn.softplus(logit)).sum())


def emax(dose, response):
    ed50 = sample("ed50", dist.LogNormal(4.0, 1.0))
    hill = sample("hill", dist.LogNormal(0.0, 0.5))
    sigma = sample("sigma", dist.HalfNormal(10.0))
    deterministic("ed90", ed50 * 9 ** (1 / hill))
    design = jnp.column_stack([np.full(len(dose), 20.0), 50.0 / (1 + (ed50 / dose) ** hill)])
    z = shrunk_jointly("white", design.T @ design / sigma**2, design.T @ response / sigma**2)
    deterministic("baseline", 20.0 * z[0])
    deterministic("maximum", 50.0 * z[1])
    sample("response", dist.Normal(design @ z, sigma), obs=response)


def weibull_survival(treated, age, days, died):
    intercept = sample("intercept", dist.Normal(5.0, 5.0))
    b_treated = sample("b_treated", dist.Normal(0.0, 1.0))
    shape = sample("shape", dist.Gamma(2.0, 1.0))
    deterministic("hazard_ratio", jnp.exp(-shape * b_treated))
    log_cumulative = shape * (np.log(days) - intercept - b_treated * treated - slope("b_age", 0.1, age) * age)
    factor("days", (died * (jnp.log(shape) + log_cumulative) - jnp.exp(log_cumulative)).sum())


def enumerated_mixture(y):
    weights = sample("weights", dist.Dirichlet(np.full(3, 2.0)))
    gaps = sample("gaps", dist.Normal(np.array([-3.0, 1.0, 1.0]), np.array([3.0, 0.5, 0.5])))
    means = deterministic("means", jnp.append(gaps[0], jnp.exp(gaps[1:])).cumsum())
    scales = sample("scales", dist.LogNormal(0.0, 0.5).expand([3]))
    factor("y", jax.nn.logsumexp(jnp.log(weights) + dist.Normal(means, scales).log_prob(y[:, None]), axis=1).sum())


def dirichlet_multinomial(counts):
    overall = sample("overall", dist.Dirichlet(np.ones(counts.shape[1])))
    concentration = sample("concentration", dist.Gamma(2.0, 0.1))
    shares = sample("shares", dist.Dirichlet(concentration * overall).expand([len(counts)]))
    factor("counts", (counts * jnp.log(shares)).sum())


def student_regression(X, y):
    intercept = sample("intercept", dist.Normal(0.0, 10.0))
    beta = jnp.stack([sample(f"beta_{j}", dist.Normal(0.0, 5.0)) for j in range(X.shape[1])])
    sigma = sample("sigma", dist.HalfCauchy(2.0))
    df = sample("df", dist.Gamma(2.0, 0.1))
    sample("y", dist.StudentT(df, intercept + X @ beta, sigma), obs=y)


def laplace_effects(group, y):
    mean = sample("mean", dist.Normal(0.0, 5.0))
    tau = sample("tau", dist.HalfCauchy(1.0))
    sigma = sample("sigma", dist.HalfNormal(2.0))
    level = deterministic("level", mean + tau * sample("z", dist.Laplace().expand([group.max() + 1])))
    sample("y", dist.Normal(level[group], sigma), obs=y)


def cauchy_effects(estimate, error):
    mean = sample("mean", dist.Normal(0.0, 5.0))
    tau = sample("tau", dist.HalfNormal(1.0))
    # In sinh's tails a step is a share of the effect's size, so that the outlying studies mix as well as the others.
    inner = flat("inner", estimate.shape)
    z = jnp.sinh(inner)
    factor("effect_prior", (dist.Cauchy().log_prob(z) + jnp.log(jnp.cosh(inner))).sum())
    sample("estimate", dist.Normal(deterministic("effect", mean + tau * z), error), obs=estimate)


def logistic_pairs(pair, treated, cured):
    intercept = sample("intercept", dist.Normal(0.0, 2.0))
    gain = sample("gain", dist.Normal(0.0, 2.0))
    tau = sample("tau", dist.HalfNormal(1.5))
    z = sample("z", dist.Logistic().expand([len(pair) // 2]))
    sample("cured", dist.Bernoulli(logits=intercept + gain * treated + tau * z[pair]), obs=cured)


def gamma_poisson(exposure, count):
    shape = sample("shape", dist.LogNormal(1.0, 1.5))
    mean = sample("mean", dist.Exponential(0.5))
    width = (shape + count) ** -0.5
    log_rate = jnp.log((shape + count) / (shape / mean + exposure)) + width * flat("white", count.shape)
    rate = deterministic("rate", jnp.exp(log_rate))
    factor("rate_prior", (dist.Gamma(shape, shape / mean).log_prob(rate) + log_rate + jnp.log(width)).sum())
    sample("count", dist.Poisson(rate * exposure), obs=count)


def lognormal_poisson(exposure, count):
    centre = sample("centre", dist.Normal(0.0, 2.0))
    tau = sample("tau", dist.HalfNormal(1.0))
    rate = deterministic("rate", jnp.exp(centre + tau * sample("z", dist.Normal().expand(count.shape))))
    sample("count", dist.Poisson(rate * exposure), obs=count)


def lasso(X, y):
    tau = sample("tau", dist.HalfCauchy(1.0))
    sigma = sample("sigma", dist.HalfNormal(2.0))
    beta = deterministic("beta", tau * sample("z", dist.Laplace().expand([X.shape[1]])))
    sample("y", dist.Normal(X @ beta, sigma), obs=y)


def student_walk(y):
    step = sample("step", dist.HalfNormal(1.0))
    noise = sample("noise", dist.HalfNormal(2.0))
    levels = step * sample("shock", dist.StudentT(4.0).expand(y.shape)).cumsum()
    for t in range(len(y)):
        deterministic(f"level_{t}", levels[t])
    sample("y", dist.Normal(levels, noise), obs=y)


TWINS = {
    "slopes_centred": slopes,
    "slopes_noncentred": slopes,
    "poisson_row_effects": poisson_row_effects,
    "horseshoe": horseshoe,
    "random_walk": random_walk,
    "gp_poisson": gp_poisson,
    "radon": radon,
    "irt_2pl": irt_2pl,
    "stochastic_volatility": stochastic_volatility,
    "garch": garch,
    "ordered_logistic": ordered_logistic,
    "negative_binomial": negative_binomial,
    "emax": emax,
    "weibull_survival": weibull_survival,
    "enumerated_mixture": enumerated_mixture,
    "dirichlet_multinomial": dirichlet_multinomial,
    "student_regression": student_regression,
    "laplace_effects": laplace_effects,
    "cauchy_effects": cauchy_effects,
    "logistic_pairs": logistic_pairs,
    "gamma_poisson": gamma_poisson,
    "lognormal_poisson": lognormal_poisson,
    "lasso": lasso,
    "student_walk": student_walk,
}
