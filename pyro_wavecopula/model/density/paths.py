"""The ways (paths) to evaluate a model at many points: batched by vmap, from a recording, or in a loop."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import ModelError
from ...tapes.record import Recording, record_pure
from ..program.validation import Checks, Key, restricted
from ..sandbox.isolation import PROBE_SEED, Rows, foreign_random_state, seeded, user_validates
from ..sandbox.vectorise import quiet_vmap
from .gradients import Gradients, agree
from .intervals import TRUE, output_intervals
from .joint import Joint


class Path(NamedTuple):
    #: Maps points ``(count, dim)``, then the indices of each plate whose rows vary, to log densities ``(count,)``.
    log_density: Callable[..., Tensor]
    batched: bool


class Paths:
    """Records one run of the model, to learn which paths it allows, and which of its constraints need no testing.

    :ivar moving: The plates whose rows differ from one part of the data to the next.
    :ivar random: Whether the density is known to be random.
    :ivar recordable: Whether a tape could follow the model: it cannot follow NumPy's or Python's random draws.
    """

    def __init__(self, joint: Joint, initial_point: Tensor) -> None:
        program = joint.program
        self.joint = joint
        self._rows = program.parts[0].rows
        self.moving = [name for name, rows in self._rows.items() if len(rows) < program.subsampled[name].size]
        self._params = list(program.params.values())
        self._validating = user_validates()

        with seeded(PROBE_SEED), torch.no_grad():
            before = foreign_random_state()
            self._recording, keys = self._record(initial_point)
            self.recordable = foreign_random_state() == before
        tape = self._recording.tape
        escapes = self._recording.random and bool(self._recording.fault)
        draws = any(step.is_random for step in tape.select(tape.outputs[:1]).steps)
        self.random = escapes or draws or not self.recordable

        needed = self._needed_checks()
        self._waived = {key for key, slot in zip(keys, tape.outputs[1:]) if slot not in needed}
        self._checked_tape = tape.select([tape.outputs[0], *needed])

    @property
    def opaque_to_tapes(self) -> bool:
        """Whether the recorded run read a latent's value out of torch."""
        return bool(self._recording.fault)

    def ladder(self, probes: Tensor) -> Iterator[Path]:
        """Each path in turn. A batched one must give the plain gradient at the first of ``probes``."""
        with seeded(PROBE_SEED):
            expected = Gradients(self.loop, trace=False)(probes[:1], self.extras(self._rows))
        for point in (partial(self._point, self._waived), self._replay):
            batched = partial(_vmapped, point)
            if not self.joint.shards.max(not self._gives(batched, probes, expected)):
                yield Path(batched, batched=True)
        yield Path(self.loop, batched=False)
        if self._validating:
            yield Path(self._validated_loop, batched=False)

    def extras(self, rows: Rows) -> list[Tensor]:
        return [rows[name] for name in self.moving]

    def loop(self, points: Tensor, *extras: Tensor) -> Tensor:
        """One run of the model for each point. It may branch, so no check is waived."""
        return torch.stack([self._point((), point, *extras) for point in points])

    def _validated_loop(self, points: Tensor, *extras: Tensor) -> Tensor:
        return torch.stack([self.joint(point, self._with(extras), validate=True) for point in points])

    def _point(self, waived: Collection[Key], flat: Tensor, *extras: Tensor) -> Tensor:
        checks = Checks(waived)
        log_density = self.joint(flat, self._with(extras), checks if self._validating else False)
        return restricted(log_density, checks.passed.values())

    def _replay(self, flat: Tensor, *extras: Tensor) -> Tensor:
        """The log density from the recording, which vmap can batch even if the model writes in place."""
        if self._recording.fault or self.random or extras:
            raise RuntimeError("The recording would not follow the model.")
        log_density, *passed = self._checked_tape(flat, *self._params)
        return restricted(log_density, passed)

    def _with(self, extras: Sequence[Tensor]) -> Rows:
        return self._rows | dict(zip(self.moving, extras))

    def _record(self, initial_point: Tensor) -> tuple[Recording, list[Key]]:
        """A tape from the point, the parameters and the moving rows to the log density, then each check's result."""
        checks = Checks()

        def run(flat: Tensor, *_: Tensor) -> list[Tensor]:
            return [self.joint(flat, self._rows, checks if self._validating else False), *checks.passed.values()]

        recording = record_pure(run, initial_point.clone(), *self._params, *self.extras(self._rows))
        return recording, list(checks.passed)

    def _needed_checks(self) -> list[int]:
        """The slots of the checks that depend on a latent or a parameter, and that are not proved to pass."""
        tape = self._recording.tape
        slots = tape.outputs[1:]
        if self._recording.fault or self._recording.mutates or not self.recordable:
            return slots
        tape = tape.select(slots)
        varying = set(tape.inputs[: 1 + len(self._params)])
        for step in tape.steps:
            if not varying.isdisjoint(step.reads()):
                varying.update(step.results)
        return [slot for slot, bounds in zip(slots, output_intervals(tape)) if slot in varying and bounds != TRUE]

    def _gives(self, batched: Callable[..., Tensor], probes: Tensor, expected: Sequence[Tensor]) -> bool:
        """Whether ``batched`` gives what is ``expected``. vmap refuses some models, and gets some gradients wrong."""
        try:
            with seeded(PROBE_SEED):
                found = Gradients(batched, trace=False)(probes, self.extras(self._rows))
        except ModelError:
            raise
        except (RuntimeError, ValueError, TypeError):
            return False
        return all(agree(a[:1], b, gradient_tolerance(b.dtype)) for a, b in zip(found, expected))


def gradient_tolerance(dtype: torch.dtype) -> float:
    """How far a batched gradient may differ from a plain one, as a share of its largest element.

    Batched linear algebra rounds differently, and an ill-conditioned matrix magnifies that.
    """
    return 1e-3 if dtype == torch.float64 else 0.05


def _vmapped(point: Callable[..., Tensor], points: Tensor, *extras: Tensor) -> Tensor:
    return quiet_vmap(lambda flat: point(flat, *extras), "same")(points)
