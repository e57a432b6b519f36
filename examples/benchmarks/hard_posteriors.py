"""Families of small models with modes, plateaus, rounding or steps, and controls. Each makes a Problem from a NumPy
generator. The truths are closed forms or float64 quadrature, and use neither Pyro nor this package."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from numpy import geomspace, linspace
from pyro import sample
from pyro.ops.indexing import Vindex
from scipy import special, stats
from scipy.stats import norm

FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


class Problem(NamedTuple):
    model: Callable
    data: list  # The model's arguments, as NumPy arrays.
    truth: dict | None  # For each scored site, the CDF of each of its scalars. None if the posterior is improper.
    dtype: torch.dtype = torch.float32
    beyond_dtype: bool = False  # The dtype cannot hold or compute the posterior, so a warning is a right answer.


def quadrature(log_density, **edges):
    """The marginal CDFs, by the midpoint rule on cells with these edges. The density gets a grid for each site."""
    points = np.ix_(*[(e[1:] + e[:-1]) / 2 for e in edges.values()])
    mass = special.softmax(log_density(*points) + sum(np.ix_(*[np.log(np.diff(e)) for e in edges.values()])))
    margins = [margin.ravel() for margin in stats.contingency.margins(mass)]
    return {k: [partial(np.interp, xp=e, fp=np.r_[0, m.cumsum()])] for (k, e), m in zip(edges.items(), margins)}


def normal_effects(residual, design, scale, noise):
    """Up to a constant, the log density of residual ~ Normal(design @ b, noise), where b ~ Normal(0, scale)."""
    values, vectors = np.linalg.eigh(design @ design.T)
    rotated = residual @ vectors
    variances = [noise**2 + scale**2 * value for value in values.clip(0)]
    return -sum(rotated[..., i] ** 2 / v + np.log(v) for i, v in enumerate(variances)) / 2


def group_effects(log_likelihood, offset, group, tau):
    """The log likelihood of offset[grid, 1, rows] + u[group], with each u ~ Normal(0, tau[1, grid]) summed out."""
    u = linspace(-6, 6, 241)[:, None]
    rows, prior = log_likelihood(offset + u), special.softmax(norm.logpdf(u, 0, tau), 0)
    return sum(np.log(np.exp(rows[..., group == g].sum(-1)) @ prior + 1e-300) for g in np.unique(group))


def squares(y, mean, sd):
    return -(((y - mean) / sd) ** 2).sum(-1) / 2


def observe(distribution, y):
    sample("y", distribution.expand(y.shape).to_event(1), obs=y)


# Modes


def orbital_period(rng):
    """A period and a phase from irregular times. The true lobe is a few thousandths of the prior's range."""
    t = rng.uniform(-60, 60, 30)
    y = rng.normal(np.cos(2 * np.pi * t / rng.uniform(3, 8) + rng.uniform(-2, 2)), 0.5)

    def model(t, y):
        period, phase = sample("period", dist.LogNormal(2.5, 1.0)), sample("phase", dist.Uniform(-np.pi, np.pi))
        observe(dist.Normal(torch.cos(2 * np.pi * t / period + phase), 0.5), y)

    def density(period, phase):
        lobes = sum(-2 * (b - np.cos(2 * np.pi * a / period + phase)) ** 2 for a, b in zip(t, y))
        return lobes + stats.lognorm.logpdf(period, 1, scale=np.exp(2.5))

    truth = quadrature(density, period=1 / linspace(1, 0.002, 8000), phase=linspace(-np.pi, np.pi, 100))
    return Problem(model, [t, y], truth)


def rhythm_in_subjects(rng):
    """An unknown period beside non-centred subject effects."""
    t, subject = rng.uniform(0, 200, 48), np.arange(48) % 8
    y = rng.normal(np.cos(2 * np.pi * t / rng.uniform(8, 30)) + rng.normal(0, 1, 8)[subject], 0.6)

    def model(t, subject, y):
        period, tau = sample("period", dist.Uniform(4.0, 48.0)), sample("tau", dist.Exponential(1.0))
        with pyro.plate("subjects", 8):
            z = sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            sample("y", dist.Normal(torch.cos(2 * np.pi * t / period) + tau * z[subject], 0.6), obs=y)

    def density(period, tau):
        return normal_effects(y - np.cos(2 * np.pi * t / period[..., None]), np.eye(8)[subject], tau, 0.6) - tau

    truth = quadrature(density, period=geomspace(4, 48, 6000), tau=linspace(0, 6, 120))
    return Problem(model, [t, subject, y], truth)


def aliased_frequency(rng):
    """At whole times, the frequencies f, 1 - f, 1 + f and so on fit alike, and the prior alone weighs them."""
    t = np.arange(20.0)
    y = rng.normal(np.cos(2 * np.pi * rng.uniform(0.15, 0.35) * t), 0.7)

    def model(t, y):
        observe(dist.Normal(torch.cos(2 * np.pi * sample("f", dist.HalfNormal(1.0)) * t), 0.7), y)

    def density(f):
        return squares(y, np.cos(2 * np.pi * f[:, None] * t), 0.7) - f**2 / 2

    return Problem(model, [t, y], quadrature(density, f=linspace(0, 5, 50_000)))


def mirrored_position(rng):
    """A position from its distances to beacons on one line, which do not tell the side."""
    beacons = linspace(0, 30, 5)
    y = rng.normal(np.hypot(rng.uniform(5, 25) - beacons, 12), 0.5)

    def model(beacons, y):
        east, north = sample("east", dist.Normal(15.0, 20.0)), sample("north", dist.Normal(10.0, 20.0))
        for i, beacon in enumerate(beacons):
            sample(f"y_{i}", dist.Normal(((east - beacon) ** 2 + north**2).sqrt(), 0.5), obs=y[i])

    def density(east, north):
        ranges = np.hypot(east[..., None] - beacons, north[..., None])
        return squares(y, ranges, 0.5) + norm.logpdf(east, 15, 20) + norm.logpdf(north, 10, 20)

    return Problem(model, [beacons, y], quadrature(density, east=linspace(0, 30, 600), north=linspace(-16, 16, 800)))


def enumerated_mixture(rng, share=0.55):
    """Two components with known shares. Equal shares make a swap a relabelling, and then sorted means are scored."""
    y = rng.normal(np.repeat([10.0, 16.0], [22, 18]), 1)

    def model(y):
        means = sample("means", dist.Normal(12.0, 10.0).expand([2]).to_event(1))
        pyro.deterministic("scored", means.sort().values if share == 0.5 else means)
        with pyro.plate("rows", len(y)):
            label = sample("label", dist.Categorical(torch.tensor([share, 1 - share])), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(Vindex(means)[..., label], 1.0), obs=y)

    def density(a, b):
        rows = sum(np.log(share * norm.pdf(v, a) + (1 - share) * norm.pdf(v, b)) for v in y)
        return np.where((share == 0.5) & (a > b), -np.inf, rows + norm.logpdf(a, 12, 10) + norm.logpdf(b, 12, 10))

    truth = quadrature(density, a=linspace(8, 18, 400), b=linspace(8, 18, 400))
    return Problem(model, [y], {"scored": truth["a"] + truth["b"]})


def spikes_and_slabs(rng):
    """Ten effects, each either within about 0.02 of zero or free."""
    y, sds = rng.normal(np.repeat([0.0, 2.5], 5), 1), np.array([0.02, 3.0])

    def model(sds, y):
        prior = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(torch.zeros(2), sds))
        with pyro.plate("effects", 10):
            sample("y", dist.Normal(sample("effect", prior), 1.0), obs=y)

    def cdf(value, x):
        weights, kept = norm.pdf(value, 0, np.hypot(sds, 1)), sds**2 / (1 + sds**2)
        return norm.cdf(x[:, None], kept * value, kept**0.5) @ weights / weights.sum()

    return Problem(model, [sds, y], {"effect": [partial(cdf, value) for value in y]})


def one_sign_of_twenty(rng):
    """A regression on twenty coefficients, of which the last enters by its square."""
    X = rng.normal(size=(80, 20))
    y = rng.normal(X @ np.r_[rng.normal(size=19), 2.0], 1)

    def model(X, y):
        beta = sample("beta", dist.Normal(0.2, 1.0).expand([20]).to_event(1))
        observe(dist.Normal(X[:, :-1] @ beta[:-1] + X[:, -1] * pyro.deterministic("last", beta[-1]) ** 2, 1.0), y)

    def density(b):
        residual = y - 0.2 * X[:, :-1].sum(1) - b[:, None] ** 2 * X[:, -1]
        return normal_effects(residual, X[:, :-1], 1, 1) + norm.logpdf(b, 0.2)

    return Problem(model, [X, y], quadrature(density, last=linspace(-3, 3, 3000)))


def peak_beside_batches(rng):
    """One peak with a Normal prior on its position, fitted to a spectrum that has two, beside centred batch effects."""
    x, batch = linspace(-10, 10, 60), np.arange(60) % 6
    y = rng.normal(4 * (norm.pdf(x, -4) + norm.pdf(x, 6)) + rng.normal(0, 0.7, 6)[batch], 0.15)

    def model(x, batch, y):
        position, tau = sample("position", dist.Normal(0.0, 5.0)), sample("tau", dist.HalfNormal(1.0))
        with pyro.plate("batches", 6):
            level = sample("level", dist.Normal(0.0, tau))
        observe(dist.Normal(level[batch] + 4 * dist.Normal(position, 1.0).log_prob(x).exp(), 0.6), y)

    def density(position, tau):
        evidence = normal_effects(y - 4 * norm.pdf(x, position[..., None]), np.eye(6)[batch], tau, 0.6)
        return evidence - position**2 / 50 - tau**2 / 2

    truth = quadrature(density, position=linspace(-25, 25, 2500), tau=linspace(0, 5, 150))
    return Problem(model, [x, batch, y], truth)


def cycle_in_counts(rng):
    """An unknown frequency in Poisson counts, with centred site effects."""
    t, site = rng.uniform(0, 12, 48), np.arange(48) % 6
    y = rng.poisson(np.exp(1 + np.sin(rng.uniform(2, 7) * t) + rng.normal(0, 0.5, 6)[site])).astype(float)

    def model(t, site, y):
        omega, tau = sample("omega", dist.Uniform(0.0, 8.0)), sample("tau", dist.HalfNormal(1.0))
        with pyro.plate("sites", 6):
            u = sample("u", dist.Normal(0.0, tau))
        with pyro.plate("rows", len(y)):
            sample("y", dist.Poisson((1 + torch.sin(omega * t) + u[site]).exp()), obs=y)

    def density(omega, tau):
        offset, constant = 1 + np.sin(omega[..., None] * t), special.gammaln(y + 1)
        return group_effects(lambda eta: y * eta - np.exp(eta) - constant, offset, site, tau) - tau**2 / 2

    return Problem(model, [t, site, y], quadrature(density, omega=linspace(0, 8, 2400), tau=linspace(0, 3, 100)))


def sign_in_clinics(rng):
    """A logistic slope that is kept positive by an absolute value, with non-centred clinic effects."""
    x, clinic = rng.normal(size=120), np.arange(120) % 12
    y = (rng.logistic(2 * x + rng.normal(0, 1, 12)[clinic]) > 0).astype(float)

    def model(x, clinic, y):
        slope, tau = sample("slope", dist.Normal(1.0, 2.0)), sample("tau", dist.HalfNormal(1.0))
        z = sample("z", dist.Normal(0.0, 1.0).expand([12]).to_event(1))
        observe(dist.Bernoulli(logits=slope.abs() * x + tau * z[clinic]), y)

    def density(slope, tau):
        evidence = group_effects(
            lambda eta: special.log_expit((2 * y - 1) * eta), abs(slope)[..., None] * x, clinic, tau
        )
        return evidence + norm.logpdf(slope, 1, 2) - tau**2 / 2

    return Problem(model, [x, clinic, y], quadrature(density, slope=linspace(-6, 6, 300), tau=linspace(0, 4, 100)))


def signs_of_effects(rng):
    """Only the square of each of three effects is measured, so each has two modes of its own."""
    y = rng.normal(rng.uniform(1, 4, 3), 0.1)

    def model(y):
        effect = sample("effect", dist.Normal(0.2, sample("tau", dist.LogNormal(0.0, 0.001))).expand([3]).to_event(1))
        observe(dist.Normal(effect**2, 0.1), y)

    def cdf(value):  # The scale is all but fixed at 1.
        return quadrature(lambda e: norm.logpdf(value, e**2, 0.1) + norm.logpdf(e, 0.2), e=linspace(-3, 3, 3000))["e"]

    return Problem(model, [y], {"effect": [cdf(value)[0] for value in y]})


def hook_effect(rng):
    """An assay's signal rises and then falls with the dose, so two doses explain it. The log dose has a flat prior."""
    y = rng.normal(0.5, 0.03, 4)

    def model(y):
        log_dose = sample("log_dose", FLAT)
        observe(dist.Normal(1 - (log_dose - 3).clamp(min=0) / 20 - (3 - log_dose).clamp(min=0) / 8, 0.03), y)

    def density(d):
        return squares(y, np.minimum(1 - (d - 3) / 20, 1 - (3 - d) / 8)[:, None], 0.03)

    return Problem(model, [y], quadrature(density, log_dose=linspace(-10, 30, 8000)))


# Plateaus


def only_the_sum(rng, prior_sd=None):
    """Two intercepts of which only the sum is identified. Under flat priors the posterior is improper."""
    y = rng.normal(3, 1, 20)

    def model(y):
        a, b = (sample(name, dist.Normal(0.0, prior_sd) if prior_sd else FLAT) for name in "ab")
        observe(dist.Normal(pyro.deterministic("total", a + b), 1.0), y)

    if not prior_sd:
        return Problem(model, [y], None)
    variance = 1 / (20 + 0.5 / prior_sd**2)
    total, each = (
        norm(variance * y.sum(), variance**0.5),
        norm(variance * y.sum() / 2, np.sqrt(prior_sd**2 / 2 + variance / 4)),
    )
    return Problem(model, [y], {"a": [each.cdf], "b": [each.cdf], "total": [total.cdf]})


def separated_flat(rng):
    """Logistic regression under flat priors, where a combination of the covariates separates the outcomes."""
    X = rng.normal(size=(25, 2))

    def model(X, y):
        observe(dist.Bernoulli(logits=X @ sample("beta", FLAT.expand([2]).to_event(1))), y)

    return Problem(model, [X, (X[:, 0] > X[:, 1]).astype(float)], None)


def empty_reference_level(rng):
    """Logistic regression under flat priors, with no event at the reference level. The intercept falls without end."""
    level = np.arange(45) % 3

    def model(X, y):
        observe(dist.Bernoulli(logits=sample("intercept", FLAT) + X @ sample("beta", FLAT.expand([2]).to_event(1))), y)

    return Problem(model, [np.eye(3)[level, 1:], 1.0 * (level > 0) * (rng.random(45) < 0.5)], None)


def uptake_curve(rng, prior_sd=None):
    """A curve that saturates at once as its rate grows, so the likelihood levels off. A flat prior is improper."""
    t = linspace(1, 8, 12)
    y = rng.normal(1 - np.exp(-t), 0.03)

    def model(t, y):
        log_rate = sample("log_rate", dist.Normal(0.0, prior_sd) if prior_sd else FLAT)
        observe(dist.Normal(1 - torch.exp(-log_rate.exp() * t), 0.12 if prior_sd else 0.06), y)

    def density(u):
        return squares(y, 1 - np.exp(-np.exp(u)[:, None] * t), 0.12) + norm.logpdf(u, 0, prior_sd)

    return Problem(model, [t, y], prior_sd and quadrature(density, log_rate=linspace(-10, 6 * prior_sd, 20_000)))


def flat_degrees_of_freedom(rng):
    """A flat prior on Student's degrees of freedom. The likelihood tends to the Normal's, so it is improper."""

    def model(y):
        df = sample("df", dist.ImproperUniform(dist.constraints.positive, (), ()))
        observe(dist.StudentT(df, 0.0, sample("scale", dist.HalfNormal(5.0))), y)

    return Problem(model, [rng.standard_t(2, 80)], None)


# Precision


def cycles_to_failure(rng):
    """Geometric waiting times of about 5e7 cycles. In float32, torch clamps a probability at 1.2e-7."""
    y = rng.geometric(2e-8, 10).astype(np.float32)

    def model(y):
        p = sample("p", dist.Beta(1.0, 1.0))
        observe(dist.NegativeBinomial(1.0, probs=1 - p), y)

    return Problem(model, [y], {"p": [stats.beta(11, 1 + y.sum(dtype=float)).cdf]}, beyond_dtype=True)


def julian_date(rng):
    """A date near 2,460,000 that is known to 0.1 days, where float32 moves in steps of 0.25."""
    y = rng.normal(2_460_000 + rng.normal(0, 5), 0.6, 36).astype(np.float32)

    def model(y):
        observe(dist.Normal(sample("date", dist.Uniform(2_459_900.0, 2_460_100.0)), 0.6), y)

    return Problem(model, [y], {"date": [norm(y.mean(dtype=float), 0.1).cdf]}, beyond_dtype=True)


def product_of_densities(rng):
    """The likelihood is multiplied out before its log is taken, and underflows float32 one SD from the mode."""
    y = rng.normal(2, 1, 73)
    y = y.mean() + (y - y.mean()) / y.std() * np.sqrt(2 * 103.5 / 73 - np.log(2 * np.pi))

    def model(y):
        pyro.factor("y", dist.Normal(sample("mu", dist.Normal(0.0, 1.0)), 1.0).log_prob(y).exp().prod().log())

    return Problem(model, [y], {"mu": [norm(y.sum() / 74, 74**-0.5).cdf]}, beyond_dtype=True)


def sparse_transitions(rng):
    """A Markov chain's transition matrix under Dirichlet(0.1) rows, where half of the moves were never seen."""
    counts = (1.0 + rng.poisson(5, (3, 4))) * (np.eye(3, 4) + np.eye(3, 4, 1))

    def model(counts):
        with pyro.plate("states", 3):
            P = sample("P", dist.Dirichlet(torch.full((4,), 0.1)))
            pyro.factor("moves", (counts * P.log()).sum(-1))

    return Problem(model, [counts], {"P": [stats.beta(a, row.sum() - a).cdf for row in counts + 0.1 for a in row]})


# Awkward posteriors that deserve an answer


def dose_threshold(rng):
    """A mean that jumps at an unknown dose."""
    x = np.sort(rng.choice(500, 40, replace=False)) / 5
    y = rng.normal(1.5 * (x > 60), 1)

    def model(x, y):
        threshold, jump = sample("threshold", dist.Uniform(0.0, 100.0)), sample("jump", dist.Normal(0.0, 3.0))
        observe(dist.Normal(jump * (x > threshold), 1.0), y)

    def density(threshold, jump):
        return squares(y, jump[..., None] * (x > threshold[..., None]), 1) - jump**2 / 18

    return Problem(model, [x, y], quadrature(density, threshold=linspace(0, 100, 501), jump=linspace(-3, 6, 300)))


def volatility_break(rng):
    """The SD of a series changes on an unknown day."""
    y = rng.normal(0, np.where(np.arange(150) < rng.integers(40, 110), 1, 2))

    def model(y):
        day, sd = 150 * sample("when", dist.Beta(2.0, 2.0)), sample("sd", dist.HalfCauchy(2.0))
        observe(dist.Normal(0.0, torch.where(torch.arange(150) < day, 1.0, sd)), y)

    def density(when, sd):
        rows = sum(norm.logpdf(v, 0, np.where(i < 150 * when, 1, sd)) for i, v in enumerate(y))
        return rows + np.log(when * (1 - when)) - np.log(4 + sd**2)

    return Problem(model, [y], quadrature(density, when=linspace(0, 1, 301), sd=linspace(0.5, 5, 200)))


def guarantee_time(rng):
    """A shifted Exponential. The density is highest at the earliest failure, and zero beyond it."""
    y = 5 + rng.exponential(1, 15)

    def model(y):
        shift = sample("shift", dist.Exponential(0.1))
        pyro.factor("y", torch.where(y >= shift, shift - y, -torch.inf).sum())

    return Problem(model, [y], quadrature(lambda shift: 14.9 * shift, shift=linspace(0, y.min(), 5000)))


def abundance_and_detection(rng):
    """Counts fix only abundance times detection, so a thin ridge runs out along a half-Cauchy tail."""
    y = rng.poisson(20, 10).astype(float)

    def model(y):
        observe(dist.Poisson(sample("n", dist.HalfCauchy(50.0)) * sample("p", dist.Beta(1.0, 1.0))), y)

    def density(n, p):
        return y.sum() * np.log(n * p) - 10 * n * p - np.log(2500 + n**2)

    return Problem(model, [y], quadrature(density, n=geomspace(5, 1e5, 900), p=geomspace(1e-4, 1, 900)))


# Controls, which must raise no alarm


def negative_binomial(rng, dtype=torch.float32):
    """Overdispersed counts, with a vague prior on the dispersion."""
    y = rng.negative_binomial(3, 3 / 11, 100).astype(float)

    def model(y):
        log_mean, size = sample("log_mean", dist.Normal(0.0, 10.0)), sample("size", dist.Gamma(0.01, 0.01))
        with pyro.plate("rows", len(y)):
            sample("y", dist.NegativeBinomial(size, logits=log_mean - size.log()), obs=y)

    def density(m, size):
        rows = stats.nbinom.logpmf(y, size[..., None], (size / (size + np.exp(m)))[..., None]).sum(-1)
        return rows - m**2 / 200 + stats.gamma.logpdf(size, 0.01, scale=100)

    return Problem(
        model, [y], quadrature(density, log_mean=linspace(1.4, 2.8, 140), size=geomspace(0.5, 50, 140)), dtype
    )


def bugs_variance_components(rng):
    """Batches under Normal(0, 1000) on the mean and Gamma(0.001, 0.001) on both precisions."""
    batch = np.arange(30) % 6
    y = rng.normal(rng.normal(15, 2, 6)[batch], 1.5)

    def model(batch, y):
        between, within = (sample(name, dist.Gamma(0.001, 0.001)) for name in ["between", "within"])
        mu = sample("mu", dist.Normal(0.0, 1000.0))
        with pyro.plate("batches", 6):
            level = sample("level", dist.Normal(mu, between.rsqrt()))
        observe(dist.Normal(level[batch], within.rsqrt()), y)

    def density(between, within, mu):
        evidence = normal_effects(y - mu[..., None], np.eye(6)[batch], between**-0.5, within**-0.5)
        return evidence - 0.999 * np.log(between * within) - (between + within) / 1000 - mu**2 / 2e6

    precisions = {"between": geomspace(1e-3, 1e4, 120), "within": geomspace(0.03, 4, 70)}
    return Problem(model, [batch, y], quadrature(density, **precisions, mu=y.mean() + np.sinh(linspace(-4, 4, 120))))


def house_prices(rng):
    """Prices in dollars on areas in square feet, neither centred nor scaled."""
    X = np.c_[np.ones(50), rng.normal(2000, 400, 50)]
    y = rng.normal(X @ [50_000, 150], 30_000)

    def model(X, y):
        observe(dist.Normal(X @ sample("beta", dist.Normal(0.0, 1e6).expand([2]).to_event(1)), 30_000.0), y)

    covariance = np.linalg.inv(X.T @ X / 9e8 + np.eye(2) / 1e12)
    marginals = zip(covariance @ X.T @ y / 9e8, covariance.diagonal() ** 0.5)
    return Problem(model, [X, y], {"beta": [norm(mean, sd).cdf for mean, sd in marginals]})


FAMILIES = {
    family.__name__: family
    for kind in [
        [
            orbital_period,
            rhythm_in_subjects,
            aliased_frequency,
            mirrored_position,
            enumerated_mixture,
            spikes_and_slabs,
        ],
        [one_sign_of_twenty, peak_beside_batches, cycle_in_counts, sign_in_clinics, signs_of_effects, hook_effect],
        [only_the_sum, separated_flat, empty_reference_level, uptake_curve, flat_degrees_of_freedom],
        [cycles_to_failure, julian_date, product_of_densities, sparse_transitions],
        [dose_threshold, volatility_break, guarantee_time, abundance_and_detection],
        [negative_binomial, bugs_variance_components, house_prices],
    ]
    for family in kind
} | {
    "only_the_sum_vague": partial(only_the_sum, prior_sd=100.0),
    "uptake_curve_vague": partial(uptake_curve, prior_sd=20.0),
    "negative_binomial_float64": partial(negative_binomial, dtype=torch.float64),
    "symmetric_mixture": partial(enumerated_mixture, share=0.5),
}
