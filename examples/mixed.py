"""A linear mixed model with a correlated intercept and slope for each subject, and data simulated from it."""

import pyro
import pyro.distributions as dist
import torch


def model(x, subject, num_subjects, y=None, centred=False):
    """With ``centred``, the site ``effects`` includes the fixed effects: a form in which NUTS mixes far better."""
    vague = dist.Gamma(0.01, 0.01)
    var_noise = pyro.sample("var_noise", vague)
    var_intercept = pyro.sample("var_intercept", vague)
    var_slope = pyro.sample("var_slope", vague)
    rho = pyro.sample("rho", dist.Uniform(-1.0, 1.0))
    intercept = pyro.sample("intercept", dist.Normal(0.0, 10.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 10.0))

    fixed = torch.stack([intercept, slope], -1)
    centre = fixed if centred else torch.zeros(2)
    tril = effects_tril(var_intercept, var_slope, rho)
    with pyro.plate("subject", num_subjects):
        effects = pyro.sample("effects", dist.MultivariateNormal(centre, scale_tril=tril))

    lines = effects if centred else fixed + effects
    intercepts, slopes = lines.unbind(-1)
    mean = intercepts.index_select(-1, subject) + slopes.index_select(-1, subject) * x
    with pyro.plate("row", len(x)):
        pyro.sample("y", dist.Normal(mean, var_noise.sqrt()), obs=y)


def effects_tril(var_intercept, var_slope, rho):
    """The Cholesky factor of the 2 x 2 covariance of a subject's effects."""
    top = torch.stack([var_intercept.sqrt(), torch.zeros_like(rho)], -1)
    bottom = var_slope.sqrt()[..., None] * torch.stack([rho, (1 - rho**2).sqrt()], -1)
    return torch.stack([top, bottom], -2)


def simulate(num_subjects, repeats, rho):
    """Return ``x``, each row's subject, ``y`` and the true parameters, which are the paper's."""
    values = {"intercept": -2.0, "slope": 1.5, "var_noise": 1.0, "var_intercept": 1.0, "var_slope": 0.25, "rho": rho}
    truth = {name: torch.tensor(float(value)) for name, value in values.items()}
    x = torch.randn(num_subjects * repeats)
    subject = torch.arange(num_subjects).repeat_interleave(repeats)
    sites = pyro.poutine.trace(pyro.condition(model, truth)).get_trace(x, subject, num_subjects).nodes
    return x, subject, sites["y"]["value"], {**truth, "effects": sites["effects"]["value"]}
