"""A description by which to know a model again, and the comparison of two descriptions.

A model may reach its data through arguments, a closure, a module or a global, and the user may change them in place.
So a description never holds arguments. It is a list of records, each of one aspect of the model, site by site: its
latents' shapes, say, or its log density at a point. Descriptions are joined with ``+``, and are compared in order, so
that shapes are known to match before the model is run at a point.
"""

import copy
import math
import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..errors import REJECTIONS, ModelError
from .density.joint import Joint
from .program.program import Part
from .program.replay import Values
from .program.sites import Site, columns, kind, split
from .sandbox.handlers import Message, Run
from .sandbox.isolation import PROBE_SEED, isolated, seeded
from .target import missing_density
from .witness.plain import latent_values
from .witness.witness import same_value

#: A site's weight may change by this factor, which is a factor of two in SDs, before a guide's units are too far off.
_MAX_REWEIGHTING = 4.0
#: Rounding may change a site's log density by this share, in float32 and in float64, even on another machine.
_SINGLE_TOLERANCE, _DOUBLE_TOLERANCE = 1e-4, 1e-7
#: The same for one element, relative to its tensor's typical size. Rounding varies with the number of threads.
_ELEMENT_TOLERANCE = 1e-5
#: How a model fails on values that were made for data of another shape, or once its data are gone.
_FAILURES = (*REJECTIONS, RuntimeError, LookupError, TypeError, AttributeError)

_DENSITY_WORDS = "the density of site '{name}' has changed"

#: One fact for each site, by name. A fact of ``None`` is unknown, and is not compared.
Facts = dict[str, Any]


class Aspect(NamedTuple):
    """One thing that can be asked of a model."""

    read: Callable[[Joint, Any], Facts | None]  # From a model and a point. ``None`` if there is no definite answer.
    agree: Callable[[Any, Any], bool]  # Whether a site's earlier and later facts are the same.
    words: str  # What to say if they are not. It may use ``name``, ``before`` and ``now``.
    noun: str | None = "site"  # What to call a name that is new or missing. With ``None``, that is no change.


class Record(NamedTuple):
    aspect: Aspect
    facts: Facts | None
    point: Any = None  # The latents at which the model was run, if it was.


Description = list[Record]


def compare(before: Description, now: Iterable[Record], only: Collection[str] | None = None) -> str | None:
    """The first difference between two descriptions of the same aspects, in words; or ``None`` if there is none.

    :param only: The names of the sites to compare, if not all.
    """
    for (aspect, old, _), (_, new, _) in zip(before, now, strict=True):
        if old is None or new is None:
            continue
        for name in old | new if only is None else [name for name in only if name in old]:
            if name not in old or name not in new:
                if aspect.noun:
                    return f"{aspect.noun} '{name}' is {'new' if name in new else 'missing'}"
            elif old[name] is not None and not aspect.agree(old[name], new[name]):
                return aspect.words.format(name=name, before=old[name], now=new[name])
    return None


def reread(known: Description, joint: Joint) -> Iterator[Record]:
    """The same aspects of another model. Each is read only when it is needed."""
    return (Record(aspect, aspect.read(joint, point), point) for aspect, _, point in known)


def change_in(joint: Joint, known: Description, only: Collection[str] | None = None) -> str | None:
    """How a model differs from its description, in words; or ``None`` if it does not."""
    return compare(known, reread(known, joint), only)


# The latent sites and the parameters. These need no further run of the model.


def shapes(sites: Sequence[Site]) -> Description:
    """The latent sites' names and shapes, in any order."""
    return _of_sites(sites, lambda site: tuple(site.shape), "site '{name}' has shape {now}, not {before}")


def _of_sites(sites: Sequence[Site], fact: Callable[[Site], Any], words: str) -> Description:
    aspect = Aspect(lambda joint, _: {site.name: fact(site) for site in joint.program.sites}, operator.eq, words)
    return [Record(aspect, {site.name: fact(site) for site in sites})]


def parameter_shapes(values: Values) -> Description:
    """The names and shapes of the model's own parameters, unconstrained."""

    def facts(values: Values) -> Facts:
        return {name: tuple(value.shape) for name, value in values.items()}

    words = "the parameter '{name}' has shape {now}, not {before}"
    aspect = Aspect(lambda joint, _: facts(joint.program.params), operator.eq, words, "the parameter")
    return [Record(aspect, facts(values))]


def site_weights(joint: Joint) -> Description:
    """The log of how much each site counts under ``poutine.scale``: for each of its elements, and for them all.

    A smaller batch of data changes only one of the two, and annealing changes both. Only the latter is a change.
    """

    def read(joint: Joint, _: None = None) -> Facts:
        weights = {}
        for name, msg in joint.program.prototype.sites.items():
            each = torch.as_tensor(msg["scale"], dtype=torch.float64).mean().item() / joint.common_scale
            total = each * torch.as_tensor(msg["value"]).numel()
            if total > 0 and msg["mask"] is not False:
                weights[name] = math.log(each), math.log(total)
        return weights

    def agree(before: tuple[float, float], now: tuple[float, float]) -> bool:
        return any(abs(old - new) <= math.log(_MAX_REWEIGHTING) for old, new in zip(before, now))

    return [Record(Aspect(read, agree, "the scale of site '{name}' has changed", noun=None), read(joint))]


# What a guide depends on.


def supports(sites: Sequence[Site], points: Tensor, values: Values) -> Description:
    """All that must stay as it is for a guide to serve a model at all: its sites, their supports and their masks.

    :param points: Rows of z, the flat unconstrained vector.
    :param values: What the guide maps them to, by site. The model's own maps are read by plain Pyro.
    """
    words = "the support of site '{name}' has changed"
    description = shapes(sites) + _of_sites(sites, lambda site: site.free_shape, words)
    description += _of_sites(sites, lambda site: site.dtype, "site '{name}' is in {now}, not {before}")

    def read(joint: Joint, point: Tensor) -> Facts:
        return latent_values(joint.program, sites, point)

    def agree(before: tuple[Site, Tensor], now: Tensor) -> bool:
        return same_value(*before, now)

    support = Aspect(read, agree, words, noun=None)
    for row, point in enumerate(points):
        description.append(Record(support, {site.name: (site, values[site.name][row]) for site in sites}, point))

    # The guide gives unused elements a density of its own, which would be wrong if the model now read them.
    mask = Aspect(partial(_reads_unused, sites), operator.eq, "the mask of site '{name}' has changed")
    return [*description, Record(mask, {site.name: False for site in sites if site.unused is not None}, points[0])]


@torch.no_grad()
def _reads_unused(sites: Sequence[Site], joint: Joint, point: Tensor) -> Facts | None:
    """For each site with unused elements, whether moving them changes the model's density."""
    if missing_density(joint.program):
        return None
    joint = _laid_out(joint, sites)

    def log_density(flat: Tensor) -> float:
        with seeded(PROBE_SEED):
            run, _, _ = joint.program.run_free(split(sites, flat))
            return sum(term.item() for term in joint.terms(run, []).values())

    found = {}
    for site in sites:
        if site.unused is not None:
            moved = point.clone()
            moved[columns(sites, [site.name]).reshape(site.free_shape)[site.unused.cpu()]] += 1
            found[site.name] = abs(log_density(moved) - log_density(point)) > 0
    return found


# Each site's log density at one point, which is small enough to store.


@torch.no_grad()
def terms(joint: Joint, point: Tensor, parts: Sequence[Part] | None = None) -> dict[str, float]:
    """Each site's log density at a point, on all the rows or on these parts of them."""
    found: dict[str, float] = {}
    for weight, rows in parts or joint.program.parts:
        for name, term in joint.by_site(point, rows).items():
            found[name] = found.get(name, 0.0) + weight * term.item()
    return found


def quick_terms(joint: Joint, point: Tensor) -> dict[str, float] | None:
    """:func:`terms` on the first part of the rows; or ``None`` unless they are a fixed function of the data."""
    program = joint.program
    if missing_density(program) or program.opaque or program.params or joint.shards.plate:
        return None
    first, second = (terms(joint, point, [Part(1.0, program.parts[0].rows)]) for _ in range(2))
    return first if first == second else None


def saved_density(sites: Sequence[Site], point: Tensor, known: dict[str, float] | None) -> Description:
    """The model whose :func:`terms` were these, as a fit's file has them."""
    tolerance = _SINGLE_TOLERANCE if point.dtype == torch.float32 else _DOUBLE_TOLERANCE
    agree = partial(math.isclose, rel_tol=tolerance, abs_tol=10 * tolerance)
    aspect = Aspect(lambda joint, point: terms(_laid_out(joint, sites), point), agree, _DENSITY_WORDS)
    return [] if known is None else [Record(aspect, known, point)]


def training_density(sites: Sequence[Site], point: Tensor, known: dict[str, float] | float | None) -> Description:
    """The model whose :func:`quick_terms` were these, as a guide has them. Formats 1 and 2 stored only their sum."""

    def read(joint: Joint, point: Tensor) -> Facts | None:
        found = quick_terms(_laid_out(joint, sites), point)
        return {"": sum(found.values())} if found and isinstance(known, float) else found

    agree = partial(math.isclose, rel_tol=_SINGLE_TOLERANCE, abs_tol=_SINGLE_TOLERANCE)
    if isinstance(known, float):
        return [Record(Aspect(read, agree, "the data or the priors differ"), {"": known}, point)]
    return [] if known is None else [Record(Aspect(read, agree, _DENSITY_WORDS), known, point)]


def _laid_out(joint: Joint, sites: Sequence[Site]) -> Joint:
    """The same density, of a flat vector that was made for these sites, which may be in another order."""
    program = copy.copy(joint.program)
    program.sites = list(sites)
    return replace(joint, program=program)


# Every element of every site, which a fit holds in memory. Use these with the fit's parameters active.


class _Elements(NamedTuple):
    """One site in one run."""

    batch_shape: Tensor  # Of its distribution.
    value: Tensor
    log_prob: Tensor  # Before any scale or mask.
    weight: Tensor  # The scale, or zero where masked.


def elements(joint: Joint, typical: Values, outer: Sequence[Values]) -> Description:
    """Every site of a few seeded runs on all the rows, but for those whose density differs from run to run.

    :param typical: One value of each latent site, at no special point: a draw, not the origin.
    :param outer: Values further out, where a threshold may matter. Any that the model rejects are left out.
    """
    first = _read_elements(joint, typical)
    values = {name: site.value for name, site in first.items()}
    second = _read_elements(joint, values)
    repeatable = {name for name in first if _are_close(first[name], second[name])}
    aspect = Aspect(_read_elements, _are_close, "site '{name}' differs")

    def record(found: Facts, point: Values) -> Record:
        return Record(aspect, {name: site if name in repeatable else None for name, site in found.items()}, point)

    description = [record(first, values)]
    for latents in outer:
        with suppress(*_FAILURES):
            description.append(record(_read_elements(joint, values | latents), values | latents))
    return description


def require_unchanged(joint: Joint, fitted: Description, only: Collection[str] | None = None) -> None:
    """Refuse a model whose :func:`elements` are no longer those that were fitted, in any site or in those named."""
    try:
        change = change_in(joint, fitted, only)
    except _FAILURES as error:
        change = f"it no longer runs at the fitted draws ({error})"
    if change:
        raise ModelError(
            f"The model or its data have changed since the fit: {change}. Put the data back as they were, or fit "
            "again. Draws of the latent sites need neither, and predict() takes new data."
        )


def has_same_rows(joint: Joint, fitted: Description) -> bool:
    """Whether a model for prediction gives every site its fitted distribution, and any data their values.

    Scales and masks may differ, and sites may be new or missing.
    """

    def read(joint: Joint, values: Values) -> Facts:
        # With no data, a site under obs_mask goes by its plain name.
        masked = [name for name in values if name.endswith("_observed") and name not in joint.program.prototype.sites]
        renamed = {name.removesuffix("_observed"): name for name in masked}
        found = _read_elements(joint, values | {plain: values[name] for plain, name in renamed.items()})
        return {renamed.get(name, name): site for name, site in found.items()}

    def agree(before: _Elements, now: _Elements) -> bool:
        return _are_close(before, now._replace(weight=before.weight))

    aspect = Aspect(read, agree, "site '{name}' differs", noun=None)
    try:
        return change_in(joint, [record._replace(aspect=aspect) for record in fitted]) is None
    except _FAILURES:
        return False


@torch.no_grad()
def _read_elements(joint: Joint, values: Values) -> dict[str, _Elements]:
    def fill(msg: Message, run: Run) -> Tensor:
        return values[msg["name"]].clone() if msg["name"] in values else msg["fn"].sample()

    def read(msg: Message) -> _Elements:
        value = torch.as_tensor(msg["value"])
        one = torch.ones((), device=value.device)
        if kind(msg) == "deterministic":
            log_prob = torch.as_tensor(getattr(msg["fn"], "log_density", 0 * one))
        else:
            log_prob = msg["fn"].log_prob(value)
        weight = scale_and_mask(one, msg["scale"], msg["mask"])
        return _Elements(torch.tensor(msg["fn"].batch_shape), value.clone(), log_prob.clone(), weight)

    with seeded(PROBE_SEED):
        sites = joint.program.run(fill, joint.program.all_rows()).sites
        with isolated():
            return {name: read(msg) for name, msg in sites.items()}


def _are_close(before: _Elements, now: _Elements) -> bool:
    def is_close(old: Tensor, new: Tensor) -> bool:
        old, new = old.double(), new.to(old.device).double()
        size = old.nan_to_num(0, 0, 0).abs().mean().item() if old.numel() else 0.0
        return torch.allclose(new, old, _ELEMENT_TOLERANCE, _ELEMENT_TOLERANCE * size, equal_nan=True)

    return all(old.shape == new.shape and is_close(old, new) for old, new in zip(before, now))
