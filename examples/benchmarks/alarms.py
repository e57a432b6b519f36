"""Set fit()'s verdicts beside its true errors, on the yardstick's cases fitted with families too poor for them."""

import argparse
import importlib
import sys
import warnings

import torch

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
TRIALS = [(case, {"conditional": False}) for case in HIERARCHIES] + [
    (case, {"copula": "independent"}) for case in PLAIN
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("yardstick", help="the folder of score.py and its reference posteriors")
    sys.path.insert(0, parser.parse_args().yardstick)
    score = importlib.import_module("score")
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", PosteriorWarning)
    print("| Case | Option | Worst KS | k̂ | Verdict |\n" + "|---" * 5 + "|")
    for case, options in TRIALS:
        model = score.zoo.CASES[case]()
        result = fit(model, guide=AutoWaveletCopula(model, **options), seed=0, progress=False, max_steps=1000)
        draws = {name: value.numpy() for name, value in result.sample(10_000, seed=0).items()}
        error = score.compare(draws, score.load_reference(case))["ks_max"]
        verdict = (result.diagnosis.problems or ["none" if result.converged else "not converged"])[0]
        option = ", ".join(f"{key}={value!r}" for key, value in options.items())
        print(f"| `{case}` | `{option}` | {error:.3f} | {result.khat:.2f} | {verdict} |", flush=True)
