"""What a model and its data were when they were fitted, so that a later change can be detected.

A model may reach its data through arguments, a closure, a module or a global, in any container, and the user may
change them in place. So nothing here looks at arguments: it compares what the model does at a few fixed points.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ...errors import REJECTIONS, ModelError
from ..sandbox.handlers import Message, Run
from ..sandbox.isolation import PROBE_SEED, isolated, seeded
from .program import Program
from .sites import kind

#: Relative to a tensor's typical size. It allows for float32 rounding, which varies with the number of threads.
_TOLERANCE = 1e-5
#: How a model fails on values that were made for data of another shape, or once its data are gone.
_FAILURES = (RuntimeError, ValueError, LookupError, TypeError, AttributeError)


class _Reading(NamedTuple):
    """One site in one run."""

    batch_shape: Tensor  # Of its distribution.
    value: Tensor
    log_prob: Tensor  # Of each element, before any scale or mask.
    weight: Tensor  # The scale, or zero where masked.

    def is_distributed_as(self, other: "_Reading") -> bool:
        pairs = (self.batch_shape, other.batch_shape), (self.value, other.value), (self.log_prob, other.log_prob)
        return all(_agree(*pair) for pair in pairs)

    def agrees_with(self, other: "_Reading") -> bool:
        return self.is_distributed_as(other) and _agree(self.weight, other.weight)


class _Point(NamedTuple):
    values: dict[str, Tensor]
    readings: dict[str, _Reading]  # Leaves out any site whose density differs from run to run.
    names: list[str]


@dataclass
class Snapshot:
    """Every site of a few seeded runs on all the rows. Take it, and use it, with the fit's parameters active."""

    points: list[_Point]

    @classmethod
    def of(cls, program: Program, typical: dict[str, Tensor], outer: Sequence[dict[str, Tensor]]) -> "Snapshot":
        """:param typical: One value of each latent site, at no special point: a draw, not the origin.
        :param outer: Values further out, where a threshold may matter. Any that the model rejects are left out.
        """
        first = _read(program, typical)
        values = {name: reading.value for name, reading in first.items()}
        second = _read(program, values)
        repeated = {name: reading for name, reading in first.items() if reading.agrees_with(second[name])}
        points = [_Point(values, repeated, list(first))]

        for latents in outer:
            with suppress(*REJECTIONS, *_FAILURES):
                found = _read(program, values | latents)
                readings = {name: reading for name, reading in found.items() if name in repeated}
                points.append(_Point(values | latents, readings, list(found)))
        return cls(points)

    def require_unchanged(self, program: Program, sites: Collection[str] | None = None) -> None:
        """Refuse a model that is no longer the one that was fitted, in any site or in those named."""
        changes = (_change(program, point, sites) for point in self.points)
        if change := next(filter(None, changes), None):
            raise ModelError(
                f"The model or its data have changed since the fit: {change}. Put the data back as they were, or fit "
                "again. Draws of the latent sites need neither, and predict() takes new data."
            )

    def require_drawable(self, program: Program, sites: Collection[str] | None) -> None:
        """Require as much of the fitted model as draws of these sites need, which for latent sites is nothing."""
        derived = program.names("deterministic")
        if sites is None:
            sites = derived
        elif isinstance(sites, str):
            sites = [sites]
        if any(name in program.enumerated for name in sites):
            self.require_unchanged(program)
        elif needed := [name for name in derived if name in sites]:
            # A deterministic site may read an enumerated one, which is drawn given the data.
            self.require_unchanged(program, None if program.enumerated else needed)

    def has_same_rows(self, program: Program) -> bool:
        """Whether a program for prediction gives every site its training distribution, and any data their values."""
        return all(_has_same_rows(program, point) for point in self.points)


def _has_same_rows(program: Program, point: _Point) -> bool:
    # With no data, a site under obs_mask goes by its plain name.
    renamed = {name.removesuffix("_observed"): name for name in point.names if name.endswith("_observed")}
    renamed = {plain: name for plain, name in renamed.items() if name not in program.prototype.sites}
    try:
        found = _read(program, point.values | {plain: point.values[name] for plain, name in renamed.items()})
    except _FAILURES:
        return False
    for name, now in found.items():
        before = point.readings.get(renamed.get(name, name))
        if before is not None and not before.is_distributed_as(now):
            return False
    return True


def _change(program: Program, point: _Point, sites: Collection[str] | None) -> str | None:
    try:
        found = _read(program, point.values)
    except _FAILURES as error:
        return f"it no longer runs at the fitted draws ({error})"
    if sites is None and (added := [name for name in found if name not in point.names]):
        return f"site '{added[0]}' is new"
    for name in point.names if sites is None else sites:
        if name in point.names and name not in found:
            return f"site '{name}' is missing"
        if name in point.readings and not point.readings[name].agrees_with(found[name]):
            return f"site '{name}' differs"
    return None


@torch.no_grad()
def _read(program: Program, values: dict[str, Tensor]) -> dict[str, _Reading]:
    def fill(msg: Message, run: Run) -> Tensor:
        return values[msg["name"]].clone() if msg["name"] in values else msg["fn"].sample()

    with seeded(PROBE_SEED):
        sites = program.run(fill, program.all_rows()).sites
        with isolated():
            return dict(_readings(sites))


def _readings(sites: dict[str, Message]) -> Iterator[tuple[str, _Reading]]:
    for name, msg in sites.items():
        value = torch.as_tensor(msg["value"])
        one = torch.ones((), device=value.device)
        if kind(msg) == "deterministic":
            log_prob = torch.as_tensor(getattr(msg["fn"], "log_density", 0 * one))
        else:
            log_prob = msg["fn"].log_prob(value)
        weight = scale_and_mask(one, msg["scale"], msg["mask"])
        yield name, _Reading(torch.tensor(msg["fn"].batch_shape), value.clone(), log_prob.clone(), weight)


def _agree(before: Tensor, now: Tensor) -> bool:
    if before.shape != now.shape:
        return False
    before, now = before.double(), now.to(before.device).double()
    size = before.nan_to_num(0, 0, 0).abs().mean().item() if before.numel() else 0.0
    return torch.allclose(now, before, rtol=_TOLERANCE, atol=_TOLERANCE * size, equal_nan=True)
