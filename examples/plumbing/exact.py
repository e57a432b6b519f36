"""The studies' method ``reference``: the benchmarks' exact samplers, run until they have converged."""

import sys
from pathlib import Path

import numpy as np
import torch

TARGET_ESS = 1000  # An SD is then known to about 2%.


def reference(model, args, effort, *, family):
    """Two chains of NumPyro's NUTS, or of Gibbs sampling for ARD. It needs the ``benchmark`` extra.

    ``family`` is the name of the model's file.
    """
    benchmarks = str(Path(__file__).parents[1] / "benchmarks")
    if benchmarks not in sys.path:
        sys.path.append(benchmarks)
    from comparison import problems, references

    draws, record = references.sample_until_converged(problems.Problem(family, model, args), TARGET_ESS * effort)
    notes = {"least ESS": record["min_bulk_ess"], "R-hat": record["max_r_hat"], "divergences": record["divergences"]}
    return {name: torch.from_numpy(np.array(value)) for name, value in draws.items()}, notes


def best_of(methods):
    """The name of the most exact of these methods, or None if all are variational."""
    return next((name for name in ["reference", "nuts"] if name in methods), None)
