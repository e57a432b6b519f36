"""The paper's five models in NumPyro, reparameterised by hand for NUTS.

Each twin takes its Pyro model's arguments as NumPy arrays, and has a latent or deterministic site for each of that
model's latents. Its other sites are only the coordinates in which it is sampled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import torch
from agreement import check_twin
from bctm import SMOOTHS
from election import AGES, COEFFICIENTS, NUM_EDU, NUM_REGIONS
from jax.scipy.special import erfc
from numpyro import deterministic, factor, sample
from numpyro.infer import init_to_uniform
from twins import flat, shrunk

jax.config.update("jax_enable_x64", True)

# A guess at what the counts say of a curve, as a precision along any one direction. It sets which directions are
# centred, and so changes the speed of NUTS but not the posterior.
CURVE_INFORMATION = 25.0
# From NumPyro's usual radius of 2, h starts so steep that most counts lie tens of SDs into a tail.
BCTM_START_RADIUS = 0.1
FAR_CUT = 1e3  # Φ(-FAR_CUT) is zero: it stands for the cut below the count 0, and has a finite gradient.


def logistic(X, y):
    beta = sample("beta", dist.Normal(0.0, 10.0).expand([X.shape[1]]))
    sample("y", dist.Bernoulli(logits=X @ beta), obs=y)


def ard(X, y):
    """Centred, since the data outweigh the prior of every coefficient but the most shrunken."""
    var_noise = sample("var_noise", dist.InverseGamma(0.01, 0.01))
    alpha = sample("alpha", dist.Gamma(0.001, 0.001).expand([X.shape[1]]))
    beta = sample("beta", dist.Normal(0.0, jnp.sqrt(var_noise / alpha)))
    sample("y", dist.Normal(X @ beta, jnp.sqrt(var_noise)), obs=y)


def mixed(x, subject, num_subjects, y):
    """Each subject's whole line is sampled, which frees the fixed effects from the sum of the random ones."""
    vague = dist.Gamma(0.01, 0.01)
    sd_noise = jnp.sqrt(sample("var_noise", vague))
    sd_intercept = jnp.sqrt(sample("var_intercept", vague))
    sd_slope = jnp.sqrt(sample("var_slope", vague))
    rho = sample("rho", dist.Uniform(-1.0, 1.0))
    intercept = sample("intercept", dist.Normal(0.0, 10.0))
    slope = sample("slope", dist.Normal(0.0, 10.0))

    intercepts = sample("intercepts", dist.Normal(intercept, sd_intercept).expand([num_subjects]))
    # Given its intercept, a subject's few rows say less of its slope than the prior does, so that is non-centred.
    expected_slopes = slope + rho * sd_slope / sd_intercept * (intercepts - intercept)
    white = sample("white", dist.Normal().expand([num_subjects]))
    slopes = expected_slopes + sd_slope * jnp.sqrt(1 - rho**2) * white

    deterministic("effects", jnp.stack([intercepts - intercept, slopes - slope], -1))
    sample("y", dist.Normal(intercepts[subject] + slopes[subject] * x, sd_noise), obs=y)


def election(polls, y):
    """Every group's effects are non-centred. The mean logit, which the data fix, is sampled for the intercept."""
    b = {name: sample(name, dist.Normal(0.0, 10.0)) for name in COEFFICIENTS if name != "intercept"}
    age = noncentred_effects("age", len(AGES))
    edu = noncentred_effects("edu", NUM_EDU)
    age_edu = noncentred_effects("age_edu", len(AGES) * NUM_EDU)
    region = noncentred_effects("region", NUM_REGIONS)
    state_mean = region[polls["region"]] + b["b_previous_vote"] * polls["v_prev"]
    state = noncentred_effects("state", len(state_mean), state_mean)

    by_cell = (age[:, None] + edu).ravel() + age_edu
    offsets = (
        b["b_black"] * polls["black"]
        + b["b_female"] * polls["female"]
        + b["b_black_female"] * (polls["black"] * polls["female"])
        + by_cell[polls["age"] * NUM_EDU + polls["edu"]]
        + state[polls["state"]]
    )
    intercept = deterministic("intercept", flat("mean_logit", ()) - offsets.mean())
    factor("intercept_prior", dist.Normal(0.0, 10.0).log_prob(intercept))
    sample("y", dist.Bernoulli(logits=intercept + offsets), obs=y)


def noncentred_effects(group, size, mean=0.0):
    sigma = sample(f"sigma_{group}", dist.HalfNormal(1.0))
    white = sample(f"white_{group}", dist.Normal().expand([size]))
    return deterministic(f"a_{group}", mean + sigma * white)


def bctm(x, y):
    """P(Y = y) = Φ(h[y] + shift) - Φ(h[y - 1] + shift). No training count is in the last, open category."""
    h = x["count"] @ jnp.exp(curve("log_steps", x["tril_log_steps"]))
    shift = x["period"] @ sample("period", dist.Normal(0.0, 10.0).expand([x["period"].shape[1]]))
    for name in SMOOTHS:
        shift += x[name] @ curve(name, x[f"tril_{name}"])

    counts = y.astype(int)
    cuts = jnp.concatenate([jnp.array([-FAR_CUT]), h])
    factor("y", log_normal_interval(cuts[counts] + shift, cuts[counts + 1] + shift).sum())


def curve(name, tril):
    """Coefficients with the covariance ``variance * tril @ tril.T``, sampled along its principal axes.

    The smooth directions, which the data fix, are centred. The rough ones, which the prior fixes, are not.
    """
    variance = sample(f"var_{name}", dist.InverseGamma(1.0, 0.001))
    axes, gains, _ = np.linalg.svd(tril)
    components = shrunk(f"white_{name}", jnp.sqrt(variance) * gains, np.zeros(len(gains)), CURVE_INFORMATION)
    return deterministic(name, axes @ components)


def log_normal_interval(lower, upper):
    """log(Φ(upper) - Φ(lower)), worked out in the nearer tail, where the difference keeps its precision."""
    sign = jnp.where(lower + upper > 0, 1.0, -1.0)
    difference = erfc(sign * lower / np.sqrt(2)) - erfc(sign * upper / np.sqrt(2))
    return jnp.log(sign * difference / 2)


class Twin(NamedTuple):
    model: Callable
    dense_mass: bool = False
    init_strategy: Callable = init_to_uniform


TWINS = {
    "logistic": Twin(logistic),
    "ard": Twin(ard),
    "mixed": Twin(mixed),
    "election": Twin(election),
    "bctm": Twin(bctm, dense_mass=True, init_strategy=init_to_uniform(radius=BCTM_START_RADIUS)),
}


def twin_of(problem):
    """A problem's twin, with the data bound, so that its model takes no arguments."""
    twin = TWINS[problem.family]
    data = jax.tree.map(lambda leaf: leaf.numpy() if torch.is_tensor(leaf) else leaf, problem.args)

    def numpyro_model():
        twin.model(*data)

    return twin._replace(model=numpyro_model)


def verify(problem, points):
    """Raise unless the twin has the Pyro model's density at ``points``, which are dicts of unconstrained latents."""

    def pyro_model():
        problem.model(*problem.args)

    return check_twin(pyro_model, (), twin_of(problem).model, points)
