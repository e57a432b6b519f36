"""One recorded run of the model, from which the guide takes the maps onto the supports and the effects' priors."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to

from ...errors import ModelError
from ...tapes.record import record, record_pure
from ...tapes.tape import Tape
from ..program.sites import core, kind, scale_tril, split, tensors_of
from ..sandbox.handlers import Message
from ..sandbox.isolation import Rows, isolated
from .joint import Joint
from .standardise import extent

#: A tape is compared with the model at this many points, and may differ from it by float32's rounding.
_COMPARISONS = 3
_RELATIVE_TOLERANCE = 1e-4


class RecordedModel:
    """The model as a tape whose inputs are each site's unconstrained value, then the model's own parameters.

    :param density: Whether to record more than the maps onto the supports.
    :param standardised: Latent sites that get a "residual" although their priors are not Gaussian.
    :ivar slots: The tape's slots by role, then by site. The roles are:

        - "value", "log_det" and "term": the site's value, its log Jacobian determinant, and its part of the density;
        - "parameter" and "scale", of its distribution;
        - "residual": a latent's unconstrained value, less its prior's centre and over its prior's spread;
        - "residual_density": a standardised site's log prior, computed from its residual.
    """

    def __init__(
        self,
        joint: Joint,
        initial_point: Tensor,
        rows: Rows | None = None,
        density: bool = True,
        standardised: Collection[str] = (),
    ) -> None:
        self.joint, self.initial_point, self.rows, self.density = joint, initial_point, rows, density
        self.standardised = standardised
        self.sites = joint.program.sites
        self.leaves = list(joint.program.params.values())
        self._labels: list[tuple[str, str]] = []
        with torch.no_grad():
            self.recording = record_pure(self._run, *self.inputs(initial_point))
        self.tape = self.recording.tape
        self.slots: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for (role, name), slot in zip(self._labels, self.tape.outputs):
            self.slots[role][name].append(slot)

    def inputs(self, flat: Tensor) -> list[Tensor]:
        return [piece.clone() for piece in split(self.sites, flat)] + self.leaves

    def role(self, role: str) -> list[int]:
        return [slot for slots in self.slots[role].values() for slot in slots]

    def part(self, outputs: Sequence[int], inputs: Sequence[int] | None = None) -> Tape:
        """The tape that computes ``outputs``, with the model's parameters held at their present values."""
        held = dict(zip(self.tape.inputs[len(self.sites) :], self.leaves))
        return self.tape.select(outputs, None if inputs is None else [*inputs, *held]).bind(held)

    @cached_property
    def reach(self) -> dict[int, frozenset[int]]:
        """For each slot, the positions of the inputs that it depends on."""
        reach: dict[int, frozenset[int]] = defaultdict(frozenset)
        reach.update({slot: frozenset([position]) for position, slot in enumerate(self.tape.inputs)})
        for step in self.tape.steps:
            reach.update(dict.fromkeys(step.results, frozenset().union(*(reach[slot] for slot in step.reads()))))
        return reach

    def strays(self, role: str, hidden: float = 0.0) -> list[str]:
        """The sites whose ``role`` the tape gets wrong at other points, as when the model branches on a latent."""
        tape = self.tape.select(self.role(role))
        labels = list(self._labels)
        strays = set()
        for _ in range(_COMPARISONS):
            inputs = self.inputs(self.initial_point + torch.randn_like(self.initial_point))
            try:
                with torch.no_grad():
                    results = self._run(*inputs, hidden=hidden)
                    replayed = tape(*inputs)
            except torch.linalg.LinAlgError:
                continue
            actual = {name: value for (own, name), value in zip(labels, results) if own == role}
            for name, value in zip(self.slots[role], replayed):
                if not torch.allclose(value, actual[name], rtol=_RELATIVE_TOLERANCE, atol=0, equal_nan=True):
                    strays.add(name)
        return sorted(strays)

    def constrainer(self) -> Tape:
        """A tape from the flat vector to every site's value, then every site's log Jacobian determinant."""
        names = list(self.joint.program.params)
        for position, site in enumerate(self.sites):
            others = self.reach[self.slots["value"][site.name][0]] - {position}
            site.dependent = bool(others)
            if others and max(others) >= len(self.sites):
                raise ModelError(
                    f"The support of site '{site.name}' depends on the parameter "
                    f"'{names[max(others) - len(self.sites)]}'. Sample on a fixed support, then rescale the value."
                )
        program = self.joint.program
        if self.recording.fault or self.recording.random or program.hidden:
            for name in self.strays("value", hidden=1.0):
                raise ModelError(
                    f"The support of site '{name}' depends on a site that this guide does not draw, or on a value "
                    "read by .item() or branched on. Sample on a fixed support, then rescale the value."
                )
        part = self.part(self.role("value") + self.role("log_det"))
        return record(lambda flat: part(*split(self.sites, flat)), self.initial_point.clone()).tape.bind({})

    def _run(self, *inputs: Tensor, hidden: float = 0.0) -> list[Tensor]:
        run, values, log_dets = self.joint.program.run_free(inputs[: len(self.sites)], self.rows, hidden=hidden)
        outputs = [("value", site.name, value) for site, value in zip(self.sites, values)]
        outputs += [("log_det", site.name, log_det) for site, log_det in zip(self.sites, log_dets)]
        if self.density:
            for name, msg in run.sites.items():
                if not msg["infer"].get("_deterministic"):
                    outputs += [(role, name, tensor) for role, tensor in self._describe(msg)]
            for site, unconstrained in zip(self.sites, inputs):
                if site.name in self.standardised:
                    found = self._standardise(run.sites[site.name], unconstrained)
                    outputs += [(role, site.name, tensor) for role, tensor in found]
            outputs += [("term", name, term) for name, term in self.joint.terms(run, log_dets).items()]
        self._labels = [(role, name) for role, name, _ in outputs]
        return [tensor for _, _, tensor in outputs]

    def _describe(self, msg: Message) -> list[tuple[str, Tensor]]:
        """A site's parameters; its scale, if it is Gaussian or observed; and a Gaussian latent's residual."""
        fn, value = core(msg["fn"], through_masks=False), msg["value"]
        found = [("parameter", tensor) for tensor in tensors_of(msg["fn"])]
        multivariate = isinstance(fn, dist.MultivariateNormal)
        gaussian = multivariate or isinstance(fn, dist.Normal)

        scale: Any = scale_tril(fn) if multivariate else getattr(core(fn), "scale", None)
        if isinstance(scale, Tensor) and (gaussian or kind(msg) == "observed"):
            found.append(("scale", scale))

        weight = self._weight(msg)
        if gaussian and kind(msg) == "latent" and weight is not None and fn.loc.dim() <= value.dim():
            residual = _whiten(value - fn.loc, scale) if multivariate else (value - fn.loc) / scale
            found.append(("residual", residual if weight == 1 else residual * weight**0.5))
        return found

    def _standardise(self, msg: Message, unconstrained: Tensor) -> list[tuple[str, Tensor]]:
        """The scale, residual and residual density of a site with any prior; or nothing, if it has no extent."""
        fn = core(msg["fn"], through_masks=False)
        with isolated():
            found = extent(fn, unconstrained) if self._weight(msg) == 1 else None
            if found is None or found.centre.dim() > unconstrained.dim():
                return []
            residual = (unconstrained - found.centre) / found.spread

            rebuilt = found.centre + found.spread * residual
            transform = biject_to(fn.support)
            value = transform(rebuilt)
            log_density = fn.log_prob(value).sum() + transform.log_abs_det_jacobian(rebuilt, value).sum()
        return [("scale", found.spread), ("residual", residual), ("residual_density", log_density)]

    def _weight(self, msg: Message) -> float | None:
        """What the site's log density is multiplied by, if that is one number for all of its elements."""
        if msg["mask"] is not None or isinstance(msg["scale"], Tensor):
            return None
        return msg["scale"] / self.joint.common_scale


def _whiten(offset: Tensor, tril: Tensor) -> Tensor:
    """L⁻¹ ``offset``. With the inverse formed first, a batch of values costs a product and not a batch of solves."""
    identity = torch.diag(offset.new_ones(offset.shape[-1]))
    inverse = torch.linalg.solve_triangular(tril, identity, upper=False)
    if inverse.dim() == 2:
        return offset @ inverse.T
    return (inverse * offset[..., None, :]).sum(-1)
