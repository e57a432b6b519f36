"""What counts as one row of a model's data, and how rows are held out.

A row is one member of the plates around an observed site, and its likelihood is the product of all the terms in just
those plates. Data in no plate have one row for each element whose density is a separate factor.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Independent

from ..arguments import choose_sites
from ..errors import ModelError
from ..model.density.joint import site_log_prob
from ..model.program.program import Program
from ..model.sandbox.handlers import Message


def plates_of(msg: Message) -> frozenset:
    """The plates around a site. Each turn of a plate that is written as a loop counts as a plate of its own."""
    return frozenset((frame.name, frame.dim, frame.counter) for frame in msg["cond_indep_stack"])


def likelihood_factors(program: Program) -> list[str]:
    """The factors taken for likelihood: those in a plate, unless it holds latents and the data are elsewhere."""
    sites = program.prototype.sites
    with_data = {plates_of(sites[name]) for name in program.names("observed")}
    with_latents = {plates_of(msg) for msg in sites.values() if not msg["is_observed"]}
    of_priors = with_latents - with_data if with_data else set()
    return [name for name in program.names("factor") if plates_of(sites[name]) not in of_priors | {frozenset()}]


def likelihood_terms(program: Program, sites: Sequence[str] | None) -> list[str]:
    """The sites named, or by default the observed ones and :func:`likelihood_factors`, in the model's order."""
    observed, factors = program.names("observed"), program.names("factor")
    chosen = choose_sites(observed + likelihood_factors(program) if sites is None else sites, observed + factors)
    if not chosen:
        raise ModelError(
            "The model has no likelihood to score. Pass its data, or name its pyro.factor statements in sites=."
        )
    if sites is None and (left_out := [name for name in factors if name not in chosen]):
        warnings.warn(
            f"The pyro.factor sites {left_out} are in no plate of the data, so they are taken for part of the prior. "
            f"Pass sites={chosen} to confirm that, or add any that are likelihood.",
            stacklevel=4,
        )
    return [name for name in program.prototype.sites if name in chosen]


def by_element(msg: Message) -> Message:
    """The same site with ``to_event`` undone, so that its log density has one entry for each independent element."""
    fn, dims = msg["fn"], 0
    while isinstance(fn, Independent):
        fn, dims = fn.base_dist, dims + fn.reinterpreted_batch_ndims

    def padded(value: Any) -> Any:
        return value[(..., *[None] * dims)] if isinstance(value, Tensor) else value

    return msg | {"fn": fn, "mask": padded(msg["mask"]), "scale": padded(msg["scale"])}


def by_row(msg: Message) -> Message:
    """The same site, such that its log density has one entry for each row."""
    return msg if msg["cond_indep_stack"] else by_element(msg)


def log_density(msg: Message) -> Tensor:
    """A site's log density, with zero where it is masked, and before any scale."""
    return scale_and_mask(site_log_prob(msg), mask=msg["mask"])


def is_scaled(msg: Message) -> bool:
    return bool((torch.as_tensor(msg["scale"]) != 1).any())


def unmasked(msg: Message) -> Tensor:
    """Which entries of a site's log density count, under both ``poutine.mask`` and its distribution's own masks."""

    def of(fn: Any) -> Tensor:
        if isinstance(fn, dist.MaskedDistribution):
            return of(fn.base_dist) & torch.as_tensor(fn._mask).cpu()
        if isinstance(fn, Independent):
            return of(fn.base_dist).reshape(*fn.batch_shape, -1).any(-1)
        return torch.ones(fn.batch_shape, dtype=torch.bool)

    return of(msg["fn"]) & torch.as_tensor(True if msg["mask"] is None else msg["mask"]).cpu()


def hold_out(program: Program, kept: dict[str, Tensor]) -> Callable:
    """The program's model, with the likelihood of some rows masked. Latents that belong to them keep their priors.

    :param kept: For each site to mask, which of all its rows still count.
    """
    return _HoldOut(kept, list(program.subsampled))(program.model)


class _HoldOut(Messenger):
    def __init__(self, kept: dict[str, Tensor], subsampled: Sequence[str]) -> None:
        super().__init__()
        self._kept, self._subsampled = kept, subsampled
        self._indices: dict[str, Tensor] = {}

    def _pyro_post_sample(self, msg: Message) -> None:
        if site_is_subsample(msg) and msg["name"] in self._subsampled:
            self._indices[msg["name"]] = msg["value"]

    def _pyro_sample(self, msg: Message) -> None:
        if msg["name"] not in self._kept:
            return
        kept = self._kept[msg["name"]]
        for frame in msg["cond_indep_stack"]:
            if frame.vectorized and frame.name in self._indices:
                kept = kept.index_select(frame.dim, torch.as_tensor(self._indices[frame.name]).to(kept.device))
        fn = by_row(msg)["fn"]
        if fn is msg["fn"]:
            msg["mask"] = kept if msg["mask"] is None else kept & msg["mask"]
        else:
            msg["fn"] = dist.MaskedDistribution(fn, kept).to_event(msg["fn"].event_dim - len(fn.event_shape))
