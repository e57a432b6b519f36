"""Count the fits that are called ok although they are wrong, on small models whose posteriors are known exactly.

A silent miss is a verified or corrected fit whose posterior is improper, or whose worst Kolmogorov-Smirnov (KS)
distance from the true marginals is over 0.07. A fit gives no answer if it raises or is not ok, although the posterior
is proper and its dtype can compute it. Each seed makes fresh data.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
import torch
from comparison import table
from hard_posteriors import FAMILIES
from scipy import stats

from pyro_wavecopula import PosteriorWarning, fit

KS_LIMIT = 0.07
SCORED_DRAWS = 4000


class Outcome(NamedTuple):
    """One fit. ``ks`` is NaN if the posterior is improper, or if there are no finite draws to score."""

    status: str
    scouted: bool
    ks: float
    deserves_answer: bool

    @property
    def ok(self):
        return self.status in ("verified", "corrected")

    @property
    def fault(self):
        if self.ok:
            return "" if self.ks <= KS_LIMIT else "silent miss"
        return "no answer" if self.deserves_answer else ""


def worst_ks(draws, truth):
    """The largest KS distance of a scalar's draws from its true CDF. It is NaN if any draw is."""
    distances = []
    for site, cdfs in truth.items():
        columns = np.asarray(draws[site], float).reshape(len(draws[site]), -1).T
        distances += [stats.ks_1samp(x, cdf, method="asymp").statistic for x, cdf in zip(columns, cdfs, strict=True)]
    return np.max(distances)


def attempt(problem, seed, effort=1.0):
    """Fit a problem in its dtype. Returns the outcome, the CPU seconds of fit(), and the verdict in words."""
    deserves_answer = problem.truth is not None and not problem.beyond_dtype
    previous, start = torch.get_default_dtype(), time.process_time()
    torch.set_default_dtype(problem.dtype)
    try:
        data = [torch.tensor(x, dtype=problem.dtype if x.dtype.kind == "f" else None) for x in problem.data]
        with warnings.catch_warnings(action="ignore", category=PosteriorWarning):
            result = fit(problem.model, *data, seed=seed, progress=False, effort=effort)
            seconds = time.process_time() - start
            draws = problem.truth and result.sample(SCORED_DRAWS, seed=seed)
    except Exception as error:
        return Outcome("raised", False, np.nan, deserves_answer), time.process_time() - start, repr(error)
    finally:
        torch.set_default_dtype(previous)
    ks = worst_ks(draws, problem.truth) if problem.truth else np.nan
    return Outcome(result.status, result.diagnosis.scouted, ks, deserves_answer), seconds, str(result.diagnosis)


def totals(outcomes):
    missed = [outcome.scouted for outcome in outcomes if outcome.fault == "silent miss"]
    return {
        "fits": len(outcomes),
        "ok": sum(outcome.ok for outcome in outcomes),
        "silent misses, scouted": missed.count(True),
        "silent misses, not scouted": missed.count(False),
        "ordinary posteriors with no answer": sum(outcome.fault == "no answer" for outcome in outcomes),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"all by default: {', '.join(FAMILIES)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="each family is fitted at each seed")
    parser.add_argument("--effort", type=float, default=1.0, help="passed to fit()")
    parser.add_argument("--verdicts", action="store_true", help="print each fit's verdict under its row")
    options = parser.parse_args()
    if unknown := set(options.families) - set(FAMILIES):
        parser.error(f"no family {', '.join(sorted(unknown))}; --help lists them")

    outcomes = []
    print(table.head(["Family", "Seed", "Status", "Scouted", "Worst KS", "CPU s", "Fault"]))
    for name in options.families or FAMILIES:
        for seed in options.seeds:
            problem = FAMILIES[name](np.random.default_rng(seed))
            outcome, seconds, verdict = attempt(problem, seed, options.effort)
            outcomes.append(outcome)
            ks, scouted = f"{outcome.ks:.3f}" if problem.truth else "improper", "yes" if outcome.scouted else "no"
            cells = [f"`{name}`", str(seed), outcome.status, scouted, ks, f"{seconds:.1f}", outcome.fault]
            print(table.line(cells) + (f"\n{verdict}\n" if options.verdicts else ""), flush=True)
    print("", *(f"{label}: {count}" for label, count in totals(outcomes).items()), sep="\n")


if __name__ == "__main__":
    main()
