"""Simulation-based calibration of fit() on a small hierarchy (Talts and others, 2018).

Each replication draws parameters from the prior and data from them, fits the data, and ranks the true values among
the posterior's draws. If fit() is right, every quantity's rank is uniform. A bias shifts the ranks, and a posterior
that is too narrow or too wide drives them to the ends or to the middle.
"""

import argparse
import collections
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from comparison import RESULTS, table
from plumbing.options import positive
from scipy import stats
from tqdm import tqdm

from pyro_wavecopula import PosteriorWarning, fit

# So few trials that the likelihood is far from Gaussian, and the scale's posterior is a funnel.
TRIALS = torch.tensor([2.0, 3.0, 5.0, 8.0, 12.0, 20.0], dtype=torch.float64)
RANKED_DRAWS = 99  # A rank is then one of 100 values.
THINNING = 40  # Draws that come from chains are correlated, which would pile the ranks at the ends.
FALSE_ALARM_RATE = 0.01  # for all the tests together


def model(successes=None):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.5))
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("group", len(TRIALS)):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("successes", dist.Binomial(TRIALS, logits=theta), obs=successes)


def quantities(sites, successes):
    """The scalars that are ranked. Without the log likelihood, a fit that returned the prior would pass."""
    theta = sites["theta"]
    return {
        "mu": sites["mu"],
        "tau": sites["tau"],
        **{f"theta[{group}]": value for group, value in enumerate(theta.unbind(-1))},
        "log likelihood": dist.Binomial(TRIALS, logits=theta).log_prob(successes).sum(-1),
    }


def replicate(seed, check):
    """One replication's status, and the rank of each true quantity: the number of draws below it."""
    pyro.set_rng_seed(seed)
    trace = pyro.poutine.trace(model).get_trace()
    truth = {name: trace.nodes[name]["value"] for name in ["mu", "tau", "theta"]}
    successes = trace.nodes["successes"]["value"]

    # The fit's seed is not the simulation's, or its noise would repeat the draws that made the truth.
    fit_seed = int(torch.randint(2**31, ()))
    with warnings.catch_warnings(action="ignore", category=PosteriorWarning):
        result = fit(model, successes, seed=fit_seed, progress=False, check=check)
        draws = result.sample(RANKED_DRAWS * THINNING)

    drawn = quantities({name: value[::THINNING] for name, value in draws.items()}, successes)
    ranks = {name: int((drawn[name] < value).sum()) for name, value in quantities(truth, successes).items()}
    return {"seed": seed, "status": result.status, "ranks": ranks}


def uniformity(ranks):
    """Two Kolmogorov-Smirnov p-values for ranks in 0, ..., RANKED_DRAWS: one for a shift, and one for the spread.

    With u = (rank + Uniform(0, 1)) / (RANKED_DRAWS + 1), both u and |2u - 1| are exactly uniform for a right posterior.
    """
    jitter = np.random.default_rng(0).uniform(size=len(ranks))
    u = (np.asarray(ranks) + jitter) / (RANKED_DRAWS + 1)
    return stats.kstest(u, "uniform").pvalue, stats.kstest(np.abs(2 * u - 1), "uniform").pvalue


def coverage(ranks):
    """The share of the true values that are inside their central 90% intervals."""
    positions = (np.asarray(ranks) + 0.5) / (RANKED_DRAWS + 1)
    return np.mean((positions > 0.05) & (positions < 0.95))


def report(records):
    """Print the table and the count of each status. Return whether every fit ran, and no test rejected."""
    statuses = collections.Counter(record["status"] for record in records)
    print("Statuses:", ", ".join(f"{status} {count}" for status, count in statuses.most_common()))
    ranked = [record["ranks"] for record in records if "ranks" in record]
    if not ranked:
        return False

    print("\n" + table.head(["Quantity", "90% coverage", "p, shift", "p, spread"]))
    p_values = []
    for name in ranked[0]:
        ranks = [replication[name] for replication in ranked]
        shift, spread = uniformity(ranks)
        p_values += [shift, spread]
        print(f"| `{name}` | {coverage(ranks):.2f} | {shift:.3f} | {spread:.3f} |")

    threshold = FALSE_ALARM_RATE / len(p_values)  # Bonferroni's
    rejected = min(p_values) < threshold
    verdict = "rejected" if rejected else "not rejected"
    print(f"\nUniformity is {verdict} by {len(ranked)} replications: ", end="")
    print(f"the least p is {min(p_values):.2g}, against a threshold of {threshold:.2g}.")
    return not rejected and len(ranked) == len(records)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=positive, default=200, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="of the first replication; the others count on from it")
    parser.add_argument("--no-check", action="store_true", help="calibrate fit(check=False)")
    parser.add_argument("--out", type=Path, default=RESULTS / "calibration.jsonl", help="a line for each replication")
    options = parser.parse_args(argv)

    torch.set_default_dtype(torch.float64)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    seeds = range(options.seed, options.seed + options.replications)
    records = []
    with options.out.open("w", encoding="utf-8") as file:
        for seed in tqdm(seeds, unit="fit", disable=None):
            try:
                record = replicate(seed, check=not options.no_check)
            except (ValueError, RuntimeError) as error:
                record = {"seed": seed, "status": "failed", "error": str(error)}
            records.append(record)
            print(json.dumps(record), file=file, flush=True)
    return 0 if report(records) else 1


if __name__ == "__main__":
    sys.exit(main())
