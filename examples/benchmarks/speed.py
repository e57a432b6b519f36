"""Time fit() beside its peers on the yardstick's cases, and print accuracy with each time.

Every run is a fresh process on one thread, and runs alone. The clock covers the call, from the model to the fitted
result: any tracing, compilation and checking, but not importing the libraries.
"""

import argparse
import importlib
import itertools
import json
import math
import os
import signal
import statistics
import subprocess
import sys

CASES = ["logistic_p10_n200", "logistic_p50_n5000", "ard_p250_n500", "mixed_100x10", "election88", "bctm_thefts"]
PEERS = ["NumPyro", "NUTS", "AutoMultivariateNormal"]


def measure(yardstick, case, method, cap):
    """One run, in this process. A run that is stopped at ``cap`` seconds has no accuracy."""
    sys.path.insert(0, yardstick)
    score = importlib.import_module("score")
    importlib.import_module("numpyro_zoo" if method == "NumPyro" else "pyro_wavecopula")
    score.torch.set_default_dtype(score.torch.float64)

    iterations, iterate = itertools.count(), score.NUTS.sample
    score.NUTS.sample = lambda *args: (iterate(*args), next(iterations))[0]

    def stop(*_):
        print(json.dumps({"seconds": cap, "iterations": next(iterations)}), flush=True)
        os._exit(0)

    model, reference = score.zoo.CASES[case](), score.load_reference(case)
    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, cap)
    return score.score_numpyro(case) if method == "NumPyro" else score.score(model, reference, method)


def run(yardstick, case, method, cap=0.0):
    command = [sys.executable, __file__, yardstick, "--one", case, method, str(cap)]
    done = subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{method} failed on {case}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def cell(result, own=None):
    finished = "ks_max" in result
    bound = "" if finished else "> "
    ratio = f", {bound}{result['seconds'] / own:.1f}×" if own else ""
    detail = f"{result['ks_max']:.3f}" if finished else f"{result['iterations']} iterations in"
    return f"{bound}{result['seconds']:.1f} s{ratio}" + (f" ({detail})" if finished or result["iterations"] else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("yardstick", help="the folder of score.py and its reference posteriors")
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--peers", nargs="*", default=PEERS)
    parser.add_argument("--cap", type=float, default=600, help="stop Pyro's own methods after this many seconds")
    parser.add_argument("--ratio", type=float, default=math.inf, help="or after this many times fit's time, if sooner")
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        case, method, cap = options.one
        print(json.dumps(measure(options.yardstick, case, method, float(cap))))
        return

    print("| Case | `fit()` | " + " | ".join(options.peers) + " |\n" + "|---" * (2 + len(options.peers)) + "|")
    ratios = {peer: [] for peer in options.peers}
    for case in options.cases:
        own = run(options.yardstick, case, "fit")
        cells, cap = [cell(own)], min(options.cap, options.ratio * own["seconds"])
        for peer in options.peers:
            result = run(options.yardstick, case, peer, cap * (peer != "NumPyro"))
            ratios[peer].append(result["seconds"] / own["seconds"])
            cells.append(cell(result, own["seconds"]))
        print(f"| `{case}` | " + " | ".join(cells) + " |", flush=True)
    print("| Geometric mean | | " + " | ".join(f"{statistics.geometric_mean(r):.1f}×" for r in ratios.values()) + " |")


if __name__ == "__main__":
    main()
