"""Compute the reference marginals with long NumPyro NUTS runs, and save them under results/validation/."""

import argparse
import json
import time

import arviz as az
import jax
import marginals
import numpy as np
import torch
from agreement import as_numpy, check_twin
from cases import CASES, case_name
from jax.flatten_util import ravel_pytree
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model
from twins import TWINS

CHAINS = 4
WARMUP = 1000
ROUND = 2500
MAX_ROUNDS = 12
MAX_DENSE_DIMENSION = 50
ACCEPTANCE = 0.95
RAISED_ACCEPTANCE = {"stochastic_volatility": 0.997}


def nuts_rounds(twin, data, seed, acceptance):
    """Yield ever more of the chains: unconstrained latents, all sites and divergences, each (chain, draw, ...)."""
    start_key, chain_key = jax.random.split(jax.random.key(seed))
    starts, potential, constrain, _ = initialize_model(jax.random.split(start_key, CHAINS), twin, model_args=data)
    dense = ravel_pytree(starts.z)[0].size <= CHAINS * MAX_DENSE_DIMENSION
    initialise, transition = hmc(potential)

    def step(state, _):
        state = transition(state)
        return state, (state.z, state.diverging)

    @jax.jit
    def advance(state):
        state, (latents, diverging) = jax.lax.scan(step, state, length=ROUND)
        return state, (latents, jax.vmap(constrain)(latents), diverging)

    @jax.jit
    def start(chain, key):
        point = jax.tree.map(lambda value: value[chain], starts.z)
        return initialise(point, WARMUP, dense_mass=dense, target_accept_prob=acceptance, rng_key=key)

    states = [start(chain, key) for chain, key in enumerate(jax.random.split(chain_key, CHAINS))]
    rounds = []
    while True:
        states, chains = zip(*map(advance, states))
        rounds.append(jax.tree.map(lambda *values: np.stack(values), *chains))
        yield jax.tree.map(lambda *values: np.concatenate(values, axis=1)[:, WARMUP:], *rounds)


def diagnose(sites):
    """The smallest bulk ESS and the largest R-hat over the scalars that vary."""
    table = np.concatenate([value.reshape(*value.shape[:2], -1) for value in sites.values()], axis=-1)
    columns = [column for column in np.moveaxis(table, -1, 0) if np.ptp(column) > 0]
    return float(min(map(az.ess, columns))), float(max(map(az.rhat, columns)))


def probe_points(latents, seed):
    """Posterior draws, and each again with noise, to test the twin both in the bulk and outside it."""
    rng = np.random.default_rng(seed)
    points = [{name: value[chain, -1] for name, value in latents.items()} for chain in range(CHAINS)]
    noise = {name: value.std(axis=(0, 1)) for name, value in latents.items()}
    return points + [{name: rng.normal(value, noise[name]) for name, value in point.items()} for point in points]


def build(case, seed, acceptance, target_ess):
    """Sample until every scalar has the target ESS, save the marginals and return the run's record."""
    began = time.perf_counter()
    model, args = CASES[case]()
    rounds = nuts_rounds(TWINS[case], as_numpy(args), seed, acceptance)
    for count in range(MAX_ROUNDS):
        latents, sites, diverging = next(rounds)
        if count == 0:
            mismatch, names = check_twin(model, args, TWINS[case], probe_points(latents, seed))
        ess, r_hat = diagnose({name: sites[name] for name in names})
        if ess >= target_ess:
            break
    marginals.save(case, {name: np.concatenate(sites[name]) for name in names})
    record = {
        "dimension": sum(value[0, 0].size for value in latents.values()),
        "draws": diverging.size,
        "min_bulk_ess": round(ess),
        "max_r_hat": round(r_hat, 4),
        "divergences": int(diverging.sum()),
        "density_mismatch": float(f"{mismatch:.1e}"),
        "acceptance": acceptance,
        "seed": seed,
        "seconds": round(time.perf_counter() - began),
    }
    (marginals.DIRECTORY / f"{case}.json").write_text(json.dumps(record, indent=2) + "\n")
    return record


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=case_name, help="default: all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--acceptance", type=float, help="NUTS's target acceptance; default: set per case")
    parser.add_argument("--ess", type=int, default=10_000, help="bulk ESS to reach for every scalar")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    torch.set_default_dtype(torch.float64)
    for case in options.cases or CASES:
        acceptance = options.acceptance or RAISED_ACCEPTANCE.get(case, ACCEPTANCE)
        record = build(case, options.seed, acceptance, options.ess)
        print(case, *(f"{key}={value}" for key, value in record.items()), flush=True)
        if record["divergences"] or record["min_bulk_ess"] < options.ess or record["max_r_hat"] > 1.01:
            print(f"  {case} diverged or mixed slowly: treat its reference with care", flush=True)


if __name__ == "__main__":
    main()
