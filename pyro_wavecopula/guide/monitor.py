"""Notices when the model that a guide is trained on is no longer the one that its setup was made for."""

import math
from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.poutine import runtime
from torch import Tensor

from ..approximation import Setup
from ..model.density.joint import Joint
from ..model.program.program import Program
from ..model.program.shards import Shards
from ..model.sandbox.mutation import ModelState
from ..start.epoch import EpochRestart
from ..start.examine import fingerprint_at_start, fingerprints_differ

#: Reviews come ever more seldom, up to this many calls apart. One costs about as much as a step.
_REVIEW_GAP = 31
#: In a long run the gap grows further, to this share of the calls so far.
_REVIEW_SHARE = 1 / 16
#: A changed density that two reviews in a row find the same has settled if it is still so after each of these gaps.
#: They share no factor, so that a loop over a few batches cannot show the same one each time.
_SETTLING_GAPS = (2, 3, 5)
#: A density that comes back to earlier values this often is a loop over batches, and never settles.
_MAX_RETURNS = 2
#: A site's weight may change by this factor, which is a factor of two in SDs, before the start's units are too far off.
_MAX_REWEIGHTING = 4.0
#: Arguments of a new shape get a look at once, but only so many times.
_MAX_SHAPES = 32


class Call(NamedTuple):
    """One call of the guide."""

    args: tuple
    kwargs: dict[str, Any]
    scale: Any  # What ``poutine.scale`` multiplies the guide by.

    @classmethod
    def now(cls, args: tuple, kwargs: dict[str, Any]) -> "Call":
        return cls(args, kwargs, runtime._inspect()["scale"])

    def joint(self, model: Any, state: ModelState, data: Sequence[str] = ()) -> Joint:
        """The density that this call trains the guide on."""
        program = Program(model, self.args, self.kwargs, [state], data)
        scales = [msg["scale"] for msg in program.prototype.sites.values()]
        all_scaled = all(scale != 1 for scale in scales if isinstance(scale, float))
        return Joint(program, Shards(), float(self.scale) if all_scaled else 1.0)


class DensityChange(Enum):
    """How the density has moved since the guide's start."""

    NONE = auto()
    REWEIGHTED = auto()  # Some site counts for far more, or far less, as under annealing.
    SETTLED = auto()  # It has changed in some other way, and has stopped changing.


class _Weight(NamedTuple):
    """How much a site counts. A smaller batch of data changes only one of the two, and annealing changes both."""

    log_each: float
    log_total: float

    def is_far_from(self, other: "_Weight") -> bool:
        change = min(abs(self.log_each - other.log_each), abs(self.log_total - other.log_total))
        return change > math.log(_MAX_REWEIGHTING)


class Monitor:
    """Decides which training calls to review, and keeps what earlier reviews found.

    :ivar state: Guards the model's buffers against the guide's own runs of it.
    :ivar differentiated: The latest call that a gradient has passed through, until the next call takes it up.
    :ivar epoch: Collects batches for a second start, if the first saw only one.
    :ivar misfits: How often the model's supports have moved.
    """

    def __init__(self) -> None:
        self.state = ModelState()
        self.differentiated: Call | None = None
        self.misfits = 0
        self._shapes: set[tuple] = set()
        self._calls = 0
        self._next_review = 0
        self._arguments: tuple = ()  # The latest call's, in outline,
        self._arguments_since = 0  # and the call at which they were first given.
        self._fingerprints: Counter[float] = Counter()  # For each one seen, how often the density came to it.
        self._latest: float | None = None
        self._streak = 0
        self.forget_start()

    def forget_start(self) -> None:
        """The guide has another setup."""
        self.epoch: EpochRestart | None = None
        self._weights: dict[str, _Weight] | None = None
        self._accepted: float | None = None
        self._next_review = 0

    def started_from(self, joint: Joint, setup: Setup) -> None:
        self._weights = _site_weights(joint)
        self._accepted = setup.fingerprint
        self._schedule()

    def has_new_shapes(self, call: Call) -> bool:
        return len(self._shapes) < _MAX_SHAPES and _outline(call, _shape) not in self._shapes

    def accept_shapes(self, call: Call) -> None:
        self._shapes.add(_outline(call, _shape))

    def is_due(self, call: Call) -> bool:
        """Count a training call. It is reviewed on schedule, or if it ends a long run of the same arguments."""
        self._calls += 1
        arguments = _outline(call, _identity)
        if arguments != self._arguments:
            if self._calls - self._arguments_since >= min(_REVIEW_GAP, self._calls - 1):
                self._next_review = 0
            self._arguments = arguments
            self._arguments_since = self._calls
        if self._calls < self._next_review:
            return False
        self._schedule()
        return True

    def drift(self, joint: Joint, setup: Setup) -> DensityChange:
        """Review the density of a model that has the setup's sites."""
        weights = _site_weights(joint)
        if self._weights is None:  # The setup was loaded, or came from ``fit``.
            self._weights = weights
            self._accepted = setup.fingerprint
        if any(weights[name].is_far_from(self._weights[name]) for name in weights.keys() & self._weights.keys()):
            return DensityChange.REWEIGHTED
        if self._accepted is not None and self._has_settled_elsewhere(fingerprint_at_start(joint, setup)):
            self._accepted = self._latest
            return DensityChange.SETTLED
        return DensityChange.NONE

    def _has_settled_elsewhere(self, fingerprint: float | None) -> bool:
        if fingerprint is None:
            return False
        if fingerprint != self._latest:
            self._fingerprints[fingerprint] += 1
            self._latest = fingerprint
            self._streak = 0
        self._streak += 1

        returns = self._fingerprints.total() - len(self._fingerprints)
        if returns >= _MAX_RETURNS or not fingerprints_differ(self._accepted, fingerprint):
            return False
        gaps_passed = self._streak - 2
        if 0 <= gaps_passed < len(_SETTLING_GAPS):
            self._next_review = self._calls + _SETTLING_GAPS[gaps_passed]
        return gaps_passed >= len(_SETTLING_GAPS)

    def _schedule(self) -> None:
        gap = min(self._calls, max(_REVIEW_GAP, int(_REVIEW_SHARE * self._calls)))
        self._next_review = self._calls + (gap | 1)  # An odd gap meets both of two alternating calls.


def _site_weights(joint: Joint) -> dict[str, _Weight]:
    weights = {}
    for name, msg in joint.program.prototype.sites.items():
        scale = torch.as_tensor(msg["scale"], dtype=torch.float64).mean().item() / joint.common_scale
        total = scale * torch.as_tensor(msg["value"]).numel()
        if total > 0 and msg["mask"] is not False:
            weights[name] = _Weight(math.log(scale), math.log(total))
    return weights


def _outline(value: Any, describe: Any) -> Any:
    """The value, with each thing in its tuples and dicts replaced by its description."""
    if isinstance(value, dict):
        return tuple((key, _outline(item, describe)) for key, item in value.items())
    if isinstance(value, tuple):
        return tuple(_outline(item, describe) for item in value)
    return describe(value)


def _shape(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        return tuple(value.shape)
    return value if value is None or isinstance(value, int | str) else type(value)


def _identity(value: Any) -> Any:
    return value if isinstance(value, int | float | str) else id(value)
