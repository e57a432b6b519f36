"""Set fit()'s verdicts beside its true errors, on the yardstick's cases fitted with families too poor for them."""

import argparse
import importlib
import sys
import warnings

import torch
from comparison import table

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, fit

HIERARCHIES = [
    "eight_schools_centred",
    "eight_schools_noncentred",
    "mixed_100x10",
    "election88",
    "bctm_thefts",
    "ard_p250_n500",
]
PLAIN = [
    "logistic_p10_n200",
    "logistic_p50_n5000",
    "kidiq",
    "mesquite",
    "kilpisjarvi",
    "ark",
    "diamonds",
    "gp_regression",
]
MAX_STEPS = 1000  # A poor family may never settle, and more steps would not mend it.
SCORED_DRAWS = 10_000


def trial(score, case, **options):
    """Print a row: the worst KS distance of the guide's draws and of those that the fit returns, and its verdict."""
    model = score.zoo.CASES[case]()
    reference = score.load_reference(case)
    result = fit(model, guide=AutoWaveletCopula(model, **options), seed=0, progress=False, max_steps=MAX_STEPS)

    def worst_ks(**sample_options):
        draws = result.sample(SCORED_DRAWS, seed=0, **sample_options)
        return score.compare({name: value.numpy() for name, value in draws.items()}, reference)["ks_max"]

    complaint = next(iter(result.diagnosis.problems + result.diagnosis.corrections), "none")
    option = ", ".join(f"{key}={value!r}" for key, value in options.items())
    cells = [
        f"`{case}`",
        f"`{option}`",
        f"{worst_ks(refine=False):.3f}",
        f"{worst_ks():.3f}",
        f"{result.khat:.2f}",
        result.status,
        complaint,
    ]
    print(table.line(cells), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("yardstick", help="the folder of score.py and its reference posteriors")
    sys.path.insert(0, parser.parse_args().yardstick)
    score = importlib.import_module("score")
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", PosteriorWarning)

    print(table.head(["Case", "Option", "Guide's KS", "Final KS", "k̂", "Status", "First complaint"]))
    for case in HIERARCHIES:
        trial(score, case, conditional=False)
    for case in PLAIN:
        trial(score, case, copula="independent")


if __name__ == "__main__":
    main()
