"""Splits a recorded model into the effects' prior, their predictor and the likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...errors import Unsuitable
from ...model.density.recorded import RecordedModel
from ...model.program.sites import columns, split
from ...tapes.record import record
from ...tapes.tape import Tape
from .effects import LEAST_SCALED, choose_effects
from .products import predictor_cuts


@dataclass
class Hierarchy:
    """A model's log density as ``likelihood(predictor(v, θ), θ) + prior(residuals(v, θ), v, θ)``, plus terms in θ.

    v holds the effects and θ the other latents, both flat and unconstrained. Each tape has one flat output.
    """

    names: list[str]
    effects: Tensor  # The positions of v in the model's flat vector.
    others: Tensor  # Those of θ.
    site_of: Tensor  # For each coordinate of v, its site's position in ``names``.
    linked: Tensor  # The positions in θ that the likelihood reads directly, smallest sites first.
    residuals: Tape  # Each effect less its prior's centre, over its prior's spread.
    prior: Tape | None  # ``None`` stands for -|residuals|² / 2, as when every effect is Gaussian.
    predictor: Tape | None  # The effects once their scales multiply them. ``None`` stands for v itself.
    likelihood: Tape


def find_hierarchy(recorded: RecordedModel, is_required: bool = False) -> Hierarchy:
    """Split a model into effects and the rest, or raise :class:`Unsuitable`.

    :param is_required: Whether to accept a product of a few scalars, which is seldom a hierarchy.
    """
    effects = choose_effects(recorded)
    has_few = len(effects.scaled) < LEAST_SCALED and all(recorded.sites[site].size == 1 for site in effects.scaled)
    if not effects.centred and (not effects.scaled or (has_few and not is_required)):
        raise Unsuitable("no effects have a latent scale, in their prior or as a multiplier")
    recording = recorded.recording
    if recording.random or recording.mutates or (recording.fault and recorded.strays("term")):
        raise Unsuitable(f"the model cannot be traced: {recording.fault or 'it differs from run to run'}")
    if len(effects.sites) == len(recorded.sites):
        raise Unsuitable("the model has no latent besides its effects")

    cutter, slots = _Cutter(recorded, effects.sites), recorded.slots
    names = [site.name for site in cutter.effects]
    terms = [
        slot for name, (slot,) in slots["term"].items() if name not in names and recorded.reach[slot] & effects.sites
    ]
    if not terms:
        terms = slots["log_det"][names[0]]  # With no data, a likelihood of zero.
    predictor = min(predictor_cuts(recorded, effects.sites, terms), key=cutter.size)

    read = recorded.part(terms, predictor + cutter.theta_slots).used()
    linked = [site for site, slot in zip(cutter.others, cutter.theta_slots) if slot in read]
    linked.sort(key=lambda site: site.size)
    return Hierarchy(
        names=names,
        effects=cutter.effect_columns,
        others=cutter.theta_columns,
        site_of=torch.repeat_interleave(cutter.effect_columns.new_tensor([site.size for site in cutter.effects])),
        linked=columns(cutter.others, [site.name for site in linked]).to(recorded.initial_point.device),
        residuals=cutter.function([slots["residual"][name][0] for name in names]),
        prior=cutter.prior(),
        predictor=None if predictor == cutter.effect_slots else cutter.function(predictor),
        likelihood=cutter.likelihood(terms, predictor),
    )


class _Cutter:
    """Makes tapes of flat vectors from parts of a model's tape."""

    def __init__(self, recorded: RecordedModel, effects: set[int]) -> None:
        sites, inputs, device = recorded.sites, recorded.tape.inputs, recorded.initial_point.device
        others = [position for position in range(len(sites)) if position not in effects]
        self.recorded = recorded
        self.effects = [sites[position] for position in sorted(effects)]
        self.others = [sites[position] for position in others]
        self.effect_slots = [inputs[position] for position in sorted(effects)]
        self.theta_slots = [inputs[position] for position in others]
        self.effect_columns = columns(sites, [site.name for site in self.effects]).to(device)
        self.theta_columns = columns(sites, [site.name for site in self.others]).to(device)
        self.v = recorded.initial_point[self.effect_columns]
        self.theta = recorded.initial_point[self.theta_columns]

    def function(self, outputs: list[int]) -> Tape:
        """From (v, θ) to these slots."""
        part = self.recorded.part(outputs, self.effect_slots + self.theta_slots)
        return record(lambda v, theta: [_flat(part(*self._by_site(v, theta)), v)], self.v, self.theta).tape

    def size(self, slots: list[int]) -> int:
        return sum(piece.numel() for piece in self._at_initial_point(slots))

    def likelihood(self, terms: list[int], predictor: list[int]) -> Tape:
        """From (u, θ) to the sum of ``terms``, where u holds the slots ``predictor``."""
        pieces = self._at_initial_point(predictor)
        part = self.recorded.part(terms, predictor + self.theta_slots)

        def likelihood(u: Tensor, theta: Tensor) -> list[Tensor]:
            return [_flat(part(*_shaped(u, pieces), *split(self.others, theta)), u).sum()]

        return record(likelihood, _flat(pieces, self.v), self.theta).tape

    def prior(self) -> Tape | None:
        """From (residuals, v, θ) to the effects' log prior, in which v serves only to give the priors' parameters."""
        slots = self.recorded.slots
        densities = slots["residual_density"]
        terms = [densities[site.name][0] for site in self.effects if site.name in densities]
        if not terms:
            return None
        residuals = [slots["residual"][site.name][0] for site in self.effects]
        pieces = self._at_initial_point(residuals)
        part = self.recorded.part(terms, residuals + self.effect_slots + self.theta_slots)

        def prior(flat: Tensor, v: Tensor, theta: Tensor) -> list[Tensor]:
            given = _shaped(flat, pieces)
            gaussian = [-0.5 * r.square() for site, r in zip(self.effects, given) if site.name not in densities]
            return [_flat([*part(*given, *self._by_site(v, theta)), *gaussian], flat).sum()]

        return record(prior, _flat(pieces, self.v), self.v, self.theta).tape

    def _by_site(self, v: Tensor, theta: Tensor) -> list[Tensor]:
        return split(self.effects, v) + split(self.others, theta)

    def _at_initial_point(self, outputs: list[int]) -> list[Tensor]:
        return self.recorded.part(outputs, self.effect_slots + self.theta_slots)(*self._by_site(self.v, self.theta))


def _flat(pieces: Sequence[Tensor], like: Tensor) -> Tensor:
    return torch.cat([piece.reshape(-1).to(like.dtype) for piece in pieces])


def _shaped(flat: Tensor, pieces: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of :func:`_flat`."""
    parts = flat.split([piece.numel() for piece in pieces])
    return [part.reshape(piece.shape).to(piece.dtype) for part, piece in zip(parts, pieces)]
