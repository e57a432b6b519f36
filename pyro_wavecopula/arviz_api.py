"""Every call into ArviZ, whose interface differs between 0.23 and 1.x. It takes NumPy arrays only."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing", category=FutureWarning)
    import arviz

_LEGACY = arviz.__version__.startswith("0.")
#: ArviZ's own dimensions, of draws and of its summaries. A variable with such a name would be lost.
_RESERVED = ("chain", "draw", "metric" if _LEGACY else "summary")
#: The Pareto shape ignores scale, so it can be large for weights that hardly differ. If none is this many times the
#: median, there is no tail to fit.
_HARMLESS_WEIGHT = 1.5


def from_groups(groups: dict[str, dict[str, np.ndarray]], coords: dict[str, Any], dims: dict[str, list[str]]) -> Any:
    """An ``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under 1.x.

    :param dims: The names of each site's axes. A log density, which lacks the event's axes, takes the leading ones.
    """
    datasets = {}
    for group, arrays in groups.items():
        leading = [] if group == "observed_data" else ["chain", "draw"]
        named = {} if group == "sample_stats" else dims
        names = {name: _variable_name(name, named, arrays) for name in arrays}
        axes = {
            names[name]: list(named[name][: array.ndim - len(leading)] if group.startswith("log_") else named[name])
            for name, array in arrays.items()
            if named.get(name)
        }
        # ArviZ gives an observed scalar one axis.
        data = {names[name]: np.atleast_1d(array) for name, array in arrays.items()}
        options: dict[str, Any] = {"default_dims" if _LEGACY else "sample_dims": leading}
        with warnings.catch_warnings():
            # It takes many short chains for an array whose axes were swapped.
            warnings.filterwarnings("ignore", message=r"(More|Found) chain.* (than|to be longer than) .*draw")
            if data:
                datasets[group] = arviz.dict_to_dataset(data, coords=coords, dims=axes, **options)
    return arviz.InferenceData(**datasets) if _LEGACY else xarray.DataTree.from_dict(datasets)


def _variable_name(site: str, dims: dict[str, list[str]], sites: Collection[str]) -> str:
    """The site's name, changed if xarray would take it for a dimension or, in a ``DataTree``, for a path."""
    name = site if _LEGACY else site.replace("/", ".")
    while name in _RESERVED or any(name in axes for axes in dims.values()) or (name != site and name in sites):
        name += "_"
    if name != site:
        warnings.warn(f"ArviZ cannot hold a variable named '{site}', so that site is '{name}' there.", stacklevel=5)
    return name


def summarise(data: Any, **options: Any) -> Any:
    """Means, SDs and intervals, unrounded, with R-hat and ESS if the draws are chains."""
    kind = "all" if "sample_stats" in data else "stats"
    with np.errstate(divide="ignore", invalid="ignore"):  # A constant has no R-hat.
        return arviz.summary(data, **{"kind": kind, "round_to": "none", **options})


def elpd_data(
    scores: np.ndarray,
    coords: dict[str, np.ndarray],
    p: float,
    samples: int,
    warning: bool,
    khat: np.ndarray | None,
    good_k: float,
    folds: int,
) -> Any:
    """The ``ELPDData`` of leave-one-out cross-validation, or, with no ``khat``, of cross-validation in ``folds``.

    ArviZ 0.23 compares only LOO and WAIC, so there both go by the name of LOO.
    """
    pointwise = xarray.DataArray(scores.reshape([len(labels) for labels in coords.values()]), coords, list(coords))
    elpd, se = float(pointwise.sum()), float(np.sqrt(pointwise.size * pointwise.values.var()))
    shared: dict[str, Any] = {"n_samples": samples, "n_data_points": pointwise.size, "warning": warning, "scale": "log"}
    shared["good_k"] = None if khat is None else good_k
    if khat is not None:
        shared["pareto_k"] = pointwise.copy(data=khat.reshape(pointwise.shape))
    if _LEGACY:
        return arviz.ELPDData({"elpd_loo": elpd, "se": se, "p_loo": p, "loo_i": pointwise.rename("loo_i")} | shared)

    from arviz_stats import utils

    shared |= {"elpd": elpd, "se": se, "p": p, "elpd_i": pointwise} | ({"n_folds": folds} if khat is None else {})
    if not hasattr(utils, "ELPDDataLOO"):  # Early 1.x has one class for all.
        return utils.ELPDData(kind="loo_kfold" if khat is None else "loo", **shared)
    return (utils.ELPDDataLOOKFold if khat is None else utils.ELPDDataLOO)(**shared)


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
