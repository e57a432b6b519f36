"""The methods of the speed table, each timed from the model to its draws. Imports are done before the clock starts."""

import importlib
import time
from functools import partial
from typing import NamedTuple

import pyro
import torch
from plumbing.inference import autoguide_draws
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_feasible

from pyro_wavecopula import fit

SEED = 0
TIMED_DRAWS = 4000  # What a user waits for: as many as Stan gives by default.
SCORED_DRAWS = 10_000  # Enough that exact draws score a KS distance of about 0.02 at most.

# The paper's chain.
NUTS_WARMUP = 1000
NUTS_DRAWS = 3000

# One generous schedule for every case, with no tuning.
SVI_STEPS = 3000
SVI_PARTICLES = 16
SVI_LEARNING_RATE = 0.03
SVI_DECAY = 0.01  # the last step's rate over the first's


class Outcome(NamedTuple):
    seconds: float
    draws: dict  # by site, each of shape (draws, *site_shape)
    status: str | None = None


def by_fit(problem, check=True):
    start = time.perf_counter()
    result = fit(problem.model, *problem.args, seed=SEED, progress=False, check=check)
    result.sample(TIMED_DRAWS)
    seconds = time.perf_counter() - start
    status = getattr(result, "status", None) if check else None
    return Outcome(seconds, result.sample(SCORED_DRAWS), status)


def by_gaussian(problem):
    start = time.perf_counter()
    guide = AutoMultivariateNormal(problem.model, init_loc_fn=init_to_feasible)
    settings = {"lr": SVI_LEARNING_RATE, "lrd": SVI_DECAY ** (1 / SVI_STEPS), "clip_norm": torch.inf}
    elbo = Trace_ELBO(num_particles=SVI_PARTICLES, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(problem.model, guide, pyro.optim.ClippedAdam(settings), elbo)
    for _ in range(SVI_STEPS):
        svi.step(*problem.args)
    autoguide_draws(guide, problem.args, TIMED_DRAWS)
    seconds = time.perf_counter() - start
    return Outcome(seconds, autoguide_draws(guide, problem.args, SCORED_DRAWS))


def by_pyro_nuts(problem):
    start = time.perf_counter()
    kernel = NUTS(problem.model, max_plate_nesting=1)
    mcmc = MCMC(kernel, num_samples=NUTS_DRAWS, warmup_steps=NUTS_WARMUP, disable_progbar=True)
    mcmc.run(*problem.args)
    draws = mcmc.get_samples()
    return Outcome(time.perf_counter() - start, draws)


def by_numpyro(problem):
    from comparison.jax_samplers import numpyro_chain

    return timed_chain(numpyro_chain, problem)


def by_nutpie(problem):
    from comparison.jax_samplers import nutpie_chain

    importlib.import_module("nutpie.compiled_pyfunc")
    return timed_chain(nutpie_chain, problem)


def timed_chain(chain, problem):
    start = time.perf_counter()
    draws = chain(problem, NUTS_WARMUP, NUTS_DRAWS, SEED)
    return Outcome(time.perf_counter() - start, draws)


METHODS = {
    "fit": by_fit,
    "guide": partial(by_fit, check=False),
    "NumPyro": by_numpyro,
    "nutpie": by_nutpie,
    "NUTS": by_pyro_nuts,
    "AutoMultivariateNormal": by_gaussian,
}
