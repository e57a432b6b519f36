"""One recorded run of the model, from which the guide takes the parts that it needs to carry."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import pyro.distributions as dist
import torch
from torch import Tensor

from ..errors import ModelError
from ..tapes.record import record, record_pure
from ..tapes.tape import Tape
from .isolation import Rows
from .joint import Joint
from .sites import Message, core, kind, scale_tril, split, tensors_of


class RecordedModel:
    """The model as a tape whose inputs are each site's unconstrained value, then the model's own parameters.

    :ivar slots: The tape's slots by role, then by site. The roles are "value", "log_det", "term", "parameter" (of the
        site's distribution), "scale", and "residual": a Normal or MultivariateNormal latent, whitened by its prior.
    """

    def __init__(self, joint: Joint, origin: Tensor, rows: Rows | None = None, density: bool = True) -> None:
        self.joint, self.origin, self.rows, self.density = joint, origin, rows, density
        self.sites = joint.program.sites
        self.leaves = list(joint.program.params.values())
        self._labels: list[tuple[str, str]] = []
        with torch.no_grad():
            self.recording = record_pure(self._run, *self.inputs(origin))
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
        """The sites whose ``role`` the tape gets wrong at other points, as it will after a frozen branch."""
        tape, labels, strays = self.tape.select(self.role(role)), list(self._labels), set()
        for _ in range(3):
            inputs = self.inputs(self.origin + torch.randn_like(self.origin))
            try:
                with torch.no_grad():
                    results, replayed = self._run(*inputs, hidden=hidden), tape(*inputs)
            except torch.linalg.LinAlgError:
                continue
            actual = {name: value for (own, name), value in zip(labels, results) if own == role}
            for name, value in zip(self.slots[role], replayed):
                if not torch.allclose(value, actual[name], rtol=1e-4, atol=0, equal_nan=True):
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
        return record(lambda flat: part(*split(self.sites, flat)), self.origin.clone()).tape.bind({})

    def _run(self, *inputs: Tensor, hidden: float = 0.0) -> list[Tensor]:
        run, values, log_dets = self.joint.program.run_free(inputs[: len(self.sites)], self.rows, hidden=hidden)
        outputs = [("value", site.name, value) for site, value in zip(self.sites, values)]
        outputs += [("log_det", site.name, log_det) for site, log_det in zip(self.sites, log_dets)]
        if self.density:
            for name, msg in run.sites.items():
                if not msg["infer"].get("_deterministic"):
                    outputs += [(role, name, tensor) for role, tensor in self._describe(msg)]
            outputs += [("term", name, term) for name, term in self.joint.terms(run, log_dets).items()]
        self._labels = [(role, name) for role, name, _ in outputs]
        return [tensor for _, _, tensor in outputs]

    def _describe(self, msg: Message) -> list[tuple[str, Tensor]]:
        fn, value = core(msg["fn"], through_masks=False), msg["value"]
        found = [("parameter", tensor) for tensor in tensors_of(msg["fn"])]
        multivariate = isinstance(fn, dist.MultivariateNormal)
        scale = scale_tril(fn) if multivariate else getattr(core(fn), "scale", None)
        gaussian = multivariate or isinstance(fn, dist.Normal)
        if isinstance(scale, Tensor) and (gaussian or kind(msg) == "observed"):
            found.append(("scale", scale))
        weight = msg["scale"] / self.joint.common_scale
        if gaussian and kind(msg) == "latent" and msg["mask"] is None and fn.loc.dim() <= value.dim():
            if multivariate:
                # With the inverse formed first, a batch of values costs a product and not a batch of solves.
                identity = torch.diag(value.new_ones(value.shape[-1]))
                inverse = torch.linalg.solve_triangular(scale, identity, upper=False)
                offset = value - fn.loc
                residual = offset @ inverse.T if inverse.dim() == 2 else (inverse * offset[..., None, :]).sum(-1)
            else:
                residual = (value - fn.loc) / scale
            if not isinstance(weight, Tensor):
                found.append(("residual", residual if weight == 1 else residual * weight**0.5))
        return found
