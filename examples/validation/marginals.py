"""Reference marginals: their files, and the distance of draws from them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

DIRECTORY = Path(__file__).resolve().parents[2] / "results" / "validation"
PROBABILITIES = np.linspace(0.005, 0.995, 199)


class Score(NamedTuple):
    """One scalar's Kolmogorov-Smirnov distance, and its 90% interval's width over the reference's."""

    label: str
    ks: float
    width: float


def save(case, draws):
    """Write ``site/quantiles`` of shape (199, *site_shape), ``site/mean`` and ``site/sd`` for each site."""
    arrays = {}
    for site, value in draws.items():
        arrays[f"{site}/quantiles"] = np.quantile(value, PROBABILITIES, axis=0)
        arrays[f"{site}/mean"] = value.mean(axis=0)
        arrays[f"{site}/sd"] = value.std(axis=0, ddof=1)
    DIRECTORY.mkdir(parents=True, exist_ok=True)
    np.savez(DIRECTORY / f"{case}.npz", **arrays)


def load_quantiles(case):
    path = DIRECTORY / f"{case}.npz"
    if not path.exists():
        raise FileNotFoundError(f"{case} has no reference yet: run `reference.py {case}`")
    with np.load(path) as arrays:
        return {key.removesuffix("/quantiles"): arrays[key] for key in arrays if key.endswith("/quantiles")}


def score(draws, quantiles):
    """Score each scalar, bar the constants such as a Cholesky factor's zeros."""
    scores = []
    for site, reference in quantiles.items():
        value = np.asarray(draws[site], dtype=np.float64)
        if value.shape[1:] != reference.shape[1:]:
            raise ValueError(f"{site} has shape {value.shape[1:]}, but its reference has {reference.shape[1:]}")
        if not np.isfinite(value).all():
            raise ValueError(f"{site} has infinite or NaN draws")
        for index in np.ndindex(reference.shape[1:]):
            column, knots = value[:, *index], reference[:, *index]
            if np.ptp(knots) == 0:
                continue
            ks = np.abs((column[:, None] <= knots).mean(axis=0) - PROBABILITIES).max()
            width = np.ptp(np.quantile(column, [0.05, 0.95])) / np.ptp(np.interp([0.05, 0.95], PROBABILITIES, knots))
            scores.append(Score(f"{site}{list(index) or ''}".replace(" ", ""), float(ks), float(width)))
    return scores
