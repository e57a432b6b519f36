"""Every call into ArviZ, whose interface differs between 0.23 and 1.x. It takes NumPy arrays only."""

import warnings
from typing import Any

import numpy as np

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing", category=FutureWarning)
    import arviz

_LEGACY = arviz.__version__.startswith("0.")
#: The Pareto shape ignores scale, so it can be large for weights that hardly differ. If none is this many times the
#: median, there is no tail to fit.
_HARMLESS_WEIGHT = 1.5


def from_groups(groups: dict[str, dict[str, np.ndarray]], coords: dict[str, Any], dims: dict[str, list[str]]) -> Any:
    """An ``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under 1.x."""
    filled: dict[str, Any] = {name: group for name, group in groups.items() if group}
    with warnings.catch_warnings():
        # It takes many short chains for an array whose axes were swapped.
        warnings.filterwarnings("ignore", message=r"(More|Found) chain.* (than|to be longer than) .*draw")
        if _LEGACY:
            return arviz.from_dict(**filled, coords=coords, dims=dims)
        return arviz.from_dict(filled, coords=coords, dims=dims)


def summarise(data: Any, **options: Any) -> Any:
    """Means, SDs and intervals, unrounded. R-hat and ESS say nothing about independent draws."""
    return arviz.summary(data, **{"kind": "stats", "round_to": "none", **options})


def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed log importance weights, normalised, and the shape k̂ of their tail (Vehtari et al., 2024)."""
    log_weights = log_weights - log_weights.max()
    if np.median(log_weights) > -np.log(_HARMLESS_WEIGHT):
        return log_weights - np.log(np.exp(log_weights).sum()), 0.0

    with np.errstate(all="ignore"):
        if _LEGACY:
            smoothed, shape = arviz.psislw(log_weights)
        else:
            from arviz_stats.base import array_stats

            # This version takes log likelihoods, and negates them.
            smoothed, shape = array_stats.psislw(-log_weights)
    return smoothed, float(shape)


def pareto_k(log_weights: np.ndarray) -> float:
    """The k̂ of :func:`pareto_smoothed`."""
    return pareto_smoothed(log_weights)[1]
