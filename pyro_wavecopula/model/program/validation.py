"""The constraints that torch validates, as tensors that vmap can batch and a tape can record.

torch raises where a parameter or a datum breaks a constraint. The density is zero there, though its formula may go on.
"""

import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property

from ..sandbox.isolation import isolated, patched
from .sites import elementwise, support_of

#: Constraints that are left to the witness, because rounding alone can break them and a test costs a factorisation.
#: A model that truly breaks one either fails in its own factorisation, or breaks it nearly everywhere.
STRUCTURAL = tuple(
    type(constraint)
    for constraint in (
        constraints.symmetric,
        constraints.positive_definite,
        constraints.positive_semidefinite,
        constraints.lower_cholesky,
        constraints.corr_cholesky,
        dist.constraints.corr_matrix,
        constraints.simplex,
    )
)
#: These validate further by branching on their parameters, which vmap cannot do. Their supports are constant.
_BRANCHING = (torch.distributions.Geometric, dist.SineBivariateVonMises)


class Key(NamedTuple):
    """Identifies one check from run to run of a model that does not branch."""

    position: int
    distribution: str
    argument: str


class Checks:
    """Gathers the checks of one run of a model, except those that are ``waived``.

    :ivar passed: For each check, which elements pass it.
    """

    def __init__(self, waived: Collection[Key] = ()) -> None:
        self.waived = waived
        self.passed: dict[Key, Tensor] = {}
        self._count = 0

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Meanwhile, the distributions of this thread report here what they would have validated."""
        construct, validate = Distribution.__init__, Distribution._validate_sample
        thread = threading.get_ident()

        def init(fn: Any, batch_shape: Any = (), event_shape: Any = (), validate_args: bool | None = None) -> None:
            shapes = torch.Size(batch_shape), torch.Size(event_shape)
            if threading.get_ident() != thread or validate_args is False:
                construct(fn, *shapes, validate_args)
                return
            with patched(Distribution, "_validate_args", False):
                construct(fn, *shapes)
            if validate_args:
                fn._validate_args = True
            if fn._validate_args:
                self._add_arguments(fn)
            if isinstance(fn, _BRANCHING):
                fn._validate_args = False

        def validate_sample(fn: Any, value: Tensor) -> None:
            if threading.get_ident() == thread:
                with suppress(NotImplementedError):  # It declares no support.
                    self._add(fn, "value", support_of(fn), value)
            else:
                validate(fn, value)

        with (
            patched(Distribution, "__init__", init),
            patched(Distribution, "_validate_sample", validate_sample),
            patched(Distribution, "_validate_args", True),
        ):
            yield

    def _add_arguments(self, fn: Distribution) -> None:
        try:
            declared = fn.arg_constraints or {}
        except NotImplementedError:
            return
        for name, constraint in declared.items():
            unused = name not in vars(fn) and isinstance(getattr(type(fn), name, None), lazy_property)
            if not unused and not constraints.is_dependent(constraint):
                self._add(fn, name, constraint, getattr(fn, name))

    def _add(self, fn: Distribution, argument: str, constraint: Any, value: Tensor) -> None:
        constraint = elementwise(constraint)
        if isinstance(constraint, type(constraints.simplex)):
            constraint = constraints.nonnegative
        # Only NaN breaks ``real``, and it reaches the density by itself.
        if constraint is None or isinstance(constraint, (type(constraints.real), *STRUCTURAL)):
            return
        key = Key(self._count, type(fn).__name__, argument)
        self._count += 1
        if key not in self.waived:
            self.passed[key] = torch.as_tensor(constraint.check(value))


#: Whether to validate as the user does, by raising; or else where to gather the checks.
Validation = bool | Checks


@contextmanager
def validating(validate: Validation) -> Iterator[None]:
    """Hide the caller's handlers, and validate in this way."""
    if isinstance(validate, Checks):
        with isolated(), validate.gathering():
            yield
    else:
        with isolated(validate):
            yield


def restricted(log_density: Tensor, passed: Collection[Tensor]) -> Tensor:
    """``log_density`` of one point, or -inf if any element of ``passed`` is false."""
    if not passed:
        return log_density
    first, *others = (elements.all() for elements in passed)
    for other in others:
        first = first & other
    return torch.where(first, log_density, -torch.inf)
