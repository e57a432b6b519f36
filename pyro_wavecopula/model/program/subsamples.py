"""Whether a subsampled plate can be given all its rows, and the density then be the one that its batches estimate."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ...tapes.internals import leaves
from ..sandbox.handlers import Run
from ..sandbox.isolation import Rows, isolated
from .sites import Plate, kind

#: How many of a model's own batches are looked at, and the chance of taking uniform ones for others.
_BATCHES = 16
_FALSE_ALARM = 1e-6
#: Two sums of the same terms, in float32, agree to this share of their size.
_ROUNDING = 1e-3


def is_argument(indices: Any, arguments: Any) -> bool:
    """Whether a plate's indices are among the model's arguments, at any depth of lists and dicts."""
    indices = torch.as_tensor(indices)
    arrays = (leaf for leaf in leaves(arguments) if isinstance(leaf, Tensor | np.ndarray))
    return any(array.shape == indices.shape and array.tolist() == indices.tolist() for array in arrays)


def is_sample_of_all(plate: Plate, rerun: Callable[[], Run]) -> bool:
    """Whether the indices that a model gives its plate change from run to run, and fall evenly over the plate.

    The largest gap between their distribution function and the uniform one is held to the bound of Dvoretzky, Kiefer
    and Wolfowitz: P(gap > t) ≤ 2 exp(-2nt²).
    """
    batches = [torch.as_tensor(rerun().subsamples[plate.name]["value"]).cpu() for _ in range(_BATCHES)]
    indices = torch.cat(batches)
    if all(set(batch.tolist()) == set(batches[0].tolist()) for batch in batches):
        return False
    if indices.is_floating_point() or indices.min() < 0 or indices.max() >= plate.size:
        return False
    excess = indices.bincount(minlength=plate.size).double() / len(indices) - 1 / plate.size
    # A batch may be a run of neighbouring rows, so it counts as a single draw unless its rows are scattered.
    contiguous = all((batch.diff() == 1).all() for batch in batches)
    draws = _BATCHES if contiguous else len(indices)
    return bool(excess.cumsum(0).abs().max() <= math.sqrt(math.log(2 / _FALSE_ALARM) / (2 * draws)))


def shows_its_rows(plate: Plate, run: Run) -> bool:
    """Whether the data have as many rows as the plate has in this run, and were not merely broadcast to them."""
    for msg in run.sites.values():
        for frame in msg["cond_indep_stack"]:
            if frame.name == plate.name and frame.vectorized and kind(msg) == "observed":
                position = frame.dim - msg["fn"].event_dim
                if msg["value"].dim() >= -position and msg["value"].shape[position] != frame.size:
                    return False
    return True


def is_weighted_by_hand(plate: Plate, first: Run, run_on: Callable[[Rows], Run]) -> bool:
    """Whether a site outside the plate sums over the batch with a fixed weight, which all the rows would falsify.

    An estimate that is right for batches of any size does not change when each row of a batch is taken twice.
    """
    frames = {
        name: [frame for frame in msg["cond_indep_stack"] if frame.name == plate.name]
        for name, msg in first.sites.items()
    }
    outside = [name for name, msg in first.sites.items() if not frames[name] and kind(msg) in ("observed", "factor")]
    if not outside or any(not frame.vectorized for found in frames.values() for frame in found):
        return False

    rows = {name: msg["value"] for name, msg in first.subsamples.items() if len(msg["value"]) < msg["fn"].size}
    doubled = rows | {plate.name: torch.as_tensor(rows[plate.name]).repeat(2)}

    def terms(rows: Rows) -> Tensor:
        sites = [run.sites[name] for run in [run_on(rows)] for name in outside]
        with isolated():
            found = [scale_and_mask(msg["fn"].log_prob(msg["value"]), msg["scale"], msg["mask"]) for msg in sites]
        return torch.stack([term.double().sum() for term in found])

    once = terms(rows)
    changed = ~torch.isclose(terms(doubled), once, rtol=_ROUNDING, equal_nan=True)
    return bool(changed.any() and (changed & (terms(rows) == once)).any())
