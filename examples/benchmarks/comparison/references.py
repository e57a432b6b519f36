"""The cases' true marginals, from long exact runs. They are cached beside the validation set's."""

import hashlib
import itertools
import json
import time
from typing import NamedTuple

import marginals
import numpy as np
import pyro
from pyro.infer.autoguide import init_to_uniform
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.util import prune_subsample_sites

from comparison import gibbs

SEED = 2  # Not the timed chains' seed, so that they are independent of their reference.
TARGET_ESS = 10_000  # The reference's own error in a KS distance is then about 0.01.
LARGEST_R_HAT = 1.01
CHAINS = 2  # Each costs a warm-up, and R-hat compares their halves too.
ROUND = 2500  # draws for each chain between looks at the ESS
MAX_ROUNDS = 40

NUTS_WARMUP = 1000
NUTS_ACCEPTANCE = 0.95  # Smaller steps than the default's, against divergences.
GIBBS_THINNING = 10  # The precisions move slowly, and keeping every sweep would take gigabytes.


class Round(NamedTuple):
    draws: dict  # by site, each of shape (CHAINS, draws, *site_shape)
    divergences: int


def name_of(case, problem):
    """The reference's name. It hashes the log density at one point, so other data or another model get another."""
    pyro.set_rng_seed(SEED)
    log_density = probe_trace(problem).log_prob_sum().item()
    digest = hashlib.sha256(f"{log_density:.10g}".encode()).hexdigest()
    return f"{case}-{digest[:8]}"


def probe_trace(problem):
    model = InitMessenger(init_to_uniform)(problem.model)
    return prune_subsample_sites(pyro.poutine.trace(model).get_trace(*problem.args))


def ensure(case, problem):
    """Compute a case's reference unless it is cached, and return the record of its run."""
    name = name_of(case, problem)
    path = marginals.DIRECTORY / f"{name}.json"
    if not (path.exists() and path.with_suffix(".npz").exists()):
        draws, record = sample_until_converged(problem)
        marginals.save(name, draws)
        path.write_text(json.dumps(record, indent=2) + "\n")  # Last, so that it marks a whole reference.
    return json.loads(path.read_text())


def sample_until_converged(problem, target_ess=TARGET_ESS):
    """Return draws of shape ``(draws, *site_shape)`` with the target ESS in every scalar, and the run's record."""
    from reference import diagnose  # It imports JAX, which scoring does not need.

    start = time.perf_counter()
    sites = probe_trace(problem).stochastic_nodes
    source = gibbs_rounds(problem) if problem.family == "ard" else nuts_rounds(problem)
    rounds = []
    for _ in range(MAX_ROUNDS):
        rounds.append(next(source))
        chains = {site: np.concatenate([part.draws[site] for part in rounds], axis=1) for site in sites}
        ess, r_hat = diagnose(chains)
        if ess >= target_ess and r_hat <= LARGEST_R_HAT:
            break
    else:
        raise RuntimeError(f"the reference did not converge: its least ESS is {ess:.0f}, and R-hat {r_hat:.3f}")

    draws = {site: np.concatenate(value) for site, value in chains.items()}
    record = {
        "draws": len(draws[sites[0]]),
        "min_bulk_ess": round(ess),
        "max_r_hat": round(r_hat, 4),
        "divergences": sum(part.divergences for part in rounds),
        "seconds": round(time.perf_counter() - start),
    }
    return draws, record


def gibbs_rounds(problem):
    pyro.set_rng_seed(SEED)
    chains = [gibbs.sweeps(*problem.args) for _ in range(CHAINS)]
    while True:
        parts = [gibbs.take(chain, ROUND, GIBBS_THINNING) for chain in chains]
        yield Round({site: np.stack([part[site] for part in parts]) for site in parts[0]}, divergences=0)


def nuts_rounds(problem):
    """Rounds of NumPyro's NUTS, once its model is shown to have the Pyro model's density where the chains are."""
    import jax

    from comparison.jax_samplers import numpyro_kernel
    from comparison.numpyro_models import verify

    kernel = numpyro_kernel(problem, target_accept_prob=NUTS_ACCEPTANCE)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (kernel.postprocess_fn((), {})(state.z), state.diverging)

    @jax.jit  # Compiled once, where MCMC.run would compile for each chain and round.
    def advance(state):
        return jax.lax.scan(step, state, length=ROUND)

    keys = jax.random.split(jax.random.key(SEED), CHAINS)
    states = [kernel.init(key, NUTS_WARMUP, None, (), {}) for key in keys]
    for count in itertools.count():
        states, chains = zip(*map(advance, states))
        if count == 0:
            verify(problem, [state.z for state in states])
        first = NUTS_WARMUP if count == 0 else 0
        draws, diverging = jax.tree.map(lambda *values: np.stack(values), *chains)
        yield Round({site: value[:, first:] for site, value in draws.items()}, int(diverging[:, first:].sum()))


def worst_ks(case, problem, draws):
    """The largest Kolmogorov-Smirnov distance of any scalar's draws from its reference marginal."""
    quantiles = marginals.load_quantiles(name_of(case, problem))
    return max(score.ks for score in marginals.score(draws, quantiles))
