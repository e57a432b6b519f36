"""When to compare the model that a guide is trained on with its description, and which changes call for a new start."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from pyro.poutine import runtime
from torch import Tensor

from ..approximation import Setup
from ..model.changes import Description, change_in, compare, reread, site_weights
from ..model.density.joint import Joint
from ..model.program.program import Program
from ..model.program.shards import Shards
from ..model.sandbox.mutation import ModelState
from ..start.epoch import EpochRestart

#: A review compares the model with its description, at about the cost of a step. The gap between reviews grows to this.
_REVIEW_GAP = 31
#: In a long run the gap grows further, to this share of the calls so far.
_REVIEW_SHARE = 1 / 16
#: A changed density that two reviews in a row find the same has settled if it is still so after each of these gaps.
#: They share no factor, so that a loop over a few batches cannot show the same one each time.
_SETTLING_GAPS = (2, 3, 5)
#: A density that comes back to earlier values this often is a loop over batches, and never settles.
_MAX_RETURNS = 2
#: The latent sites are compared at once when arguments have new shapes, for up to this many sets of shapes.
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


class Monitor:
    """Decides which training calls to review, and keeps what earlier reviews found.

    :ivar state: Guards the model's buffers against the guide's own runs of it.
    :ivar differentiated: The latest call that a gradient has passed through, until the next call takes it up.
    :ivar epoch: Collects batches for a second start, if the first saw only one.
    :ivar moved_supports: How often the model's supports have moved.
    """

    def __init__(self) -> None:
        self.state = ModelState()
        self.differentiated: Call | None = None
        self.moved_supports = 0
        self._shapes: set[tuple] = set()
        self._calls = 0
        self._next_review = 0
        self._arguments: tuple = ()  # The identities of the latest call's arguments.
        self._arguments_since = 0  # The call at which they were first given.
        self._visits: Counter[tuple] = Counter()  # For each density that a review found, how often it came to that.
        self._latest: tuple = ()
        self._streak = 0  # How many reviews in a row have found the latest density.
        self.forget_start()

    def forget_start(self) -> None:
        """Drop what was known of the earlier setup's model, and review the next call."""
        self.epoch: EpochRestart | None = None
        self._weights: Description = []
        self._accepted: Description = []  # The density at the start, or at the latest change that settled.
        self._next_review = 0

    def started_from(self, joint: Joint, setup: Setup) -> None:
        self._weights, self._accepted = site_weights(joint), setup.training_density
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
        if not self._weights:  # The setup was loaded, or came from ``fit``.
            self._weights, self._accepted = site_weights(joint), setup.training_density
        if change_in(joint, self._weights):
            return DensityChange.REWEIGHTED
        now = list(reread(self._accepted, joint))
        if self._has_settled_elsewhere(now):
            self._accepted = now
            return DensityChange.SETTLED
        return DensityChange.NONE

    def _has_settled_elsewhere(self, now: Description) -> bool:
        terms = tuple(term for record in now for term in (record.facts or {}).values())
        if not terms:
            return False
        if terms != self._latest:
            self._visits[terms] += 1
            self._latest = terms
            self._streak = 0
        self._streak += 1

        returns = self._visits.total() - len(self._visits)
        if returns >= _MAX_RETURNS or not compare(self._accepted, now):
            return False
        gaps_passed = self._streak - 2
        if 0 <= gaps_passed < len(_SETTLING_GAPS):
            self._next_review = self._calls + _SETTLING_GAPS[gaps_passed]
        return gaps_passed >= len(_SETTLING_GAPS)

    def _schedule(self) -> None:
        gap = min(self._calls, max(_REVIEW_GAP, int(_REVIEW_SHARE * self._calls)))
        self._next_review = self._calls + (gap | 1)  # An odd gap meets both of two alternating calls.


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
