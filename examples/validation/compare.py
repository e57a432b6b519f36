"""Fit the validation cases with pyro_wavecopula's defaults, and compare the marginals with NUTS's."""

import argparse
import statistics
import sys
import time
import traceback
import warnings

import marginals
import pyro
import torch
from cases import CASES, case_name

import pyro_wavecopula

DRAWS = 10_000
ROW = "{:<22} {:>4} {:>7} {:>7} {:>9} {:>7} {:>6} {:>10} {:>6} {:>6}  {}"
HEADINGS = [
    "case",
    "seed",
    "ks_max",
    "ks_mean",
    "width_min",
    "seconds",
    "steps",
    "status",
    "khat",
    "warned",
    "worst",
]


def evaluate(case, seed, check):
    """One fit's row of the table, and the warnings that it raised."""
    quantiles = marginals.load_quantiles(case)
    model, args = CASES[case]()
    pyro.clear_param_store()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        result = pyro_wavecopula.fit(model, *args, seed=seed, progress=False, check=check)
        seconds = time.perf_counter() - began
    pyro.set_rng_seed(seed)
    scores = marginals.score({site: value.detach() for site, value in result.sample(DRAWS).items()}, quantiles)
    worst = max(scores, key=lambda score: score.ks)
    row = ROW.format(
        case,
        seed,
        f"{worst.ks:.3f}",
        f"{statistics.fmean(score.ks for score in scores):.3f}",
        f"{min(score.width for score in scores):.2f}",
        f"{seconds:.1f}",
        len(result.elbo),
        result.status,
        f"{result.khat:.2f}",
        "yes" if caught else "no",
        worst.label,
    )
    return row, list(dict.fromkeys(f"{warning.category.__name__}: {warning.message}" for warning in caught))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=case_name, help="default: all")
    parser.add_argument("--seeds", type=int, default=1, help="fits per case")
    parser.add_argument("--float32", action="store_true", help="fit in single precision, not double")
    parser.add_argument("--no-check", action="store_true", help="score the guide alone")
    parser.add_argument("--verbose", action="store_true", help="print warnings and tracebacks")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    torch.set_default_dtype(torch.float32 if options.float32 else torch.float64)
    print(ROW.format(*HEADINGS), flush=True)
    failed = False
    for case in options.cases or CASES:
        for seed in range(options.seeds):
            try:
                row, details = evaluate(case, seed, check=not options.no_check)
            except Exception as error:
                failed = True
                summary = str(error).partition("\n")[0]
                row, details = f"{case:<22} {seed:>4} {type(error).__name__}: {summary}", [traceback.format_exc()]
            print(row, *(details if options.verbose else []), sep="\n    ", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
