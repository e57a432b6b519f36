"""The guide's options, checked when it is made."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from .arguments import plain, require_count
from .family.base import get_base
from .family.basis import coefficient_count
from .family.kinds import KINDS


@dataclass
class Options:
    """The arguments of ``AutoWaveletCopula`` that shape the guide, as plain Python values that a file can hold."""

    copula: str
    rank: int | None
    base: str
    wavelet: str
    knots: int
    conditional: bool | str
    warm_start: bool | str
    path_gradient: bool
    init_loc_fn: Callable | None
    init_scale: float | None
    steady: bool = True

    def __post_init__(self) -> None:
        for field in fields(self):
            setattr(self, field.name, plain(getattr(self, field.name)))
        _choose("copula", self.copula, ["auto", *KINDS])
        _choose("conditional", self.conditional, ["auto", True, False])
        _choose("warm_start", self.warm_start, ["auto", True, False])
        _choose("path_gradient", self.path_gradient, [True, False])
        _choose("steady", self.steady, [True, False])
        get_base(self.base)
        coefficient_count(self.wavelet, self.knots)
        if self.rank is not None:
            require_count("rank", self.rank)
            if self.copula not in ("auto", "lowrank"):
                raise ValueError(f"rank is for copula='lowrank', but copula={self.copula!r}. Leave one of them out.")
        if self.init_loc_fn is not None and not callable(self.init_loc_fn):
            raise ValueError("init_loc_fn must be callable, such as init_to_value(values=...).")
        if self.init_scale is not None and not _is_positive_number(self.init_scale):
            raise ValueError(f"init_scale must be a positive number, but got {self.init_scale!r}.")

    @property
    def initialised(self) -> bool:
        """Whether the user chose the start, so that it must be kept exactly."""
        return (self.init_loc_fn is not None or self.init_scale is not None) and self.warm_start is not True

    @property
    def warm(self) -> bool:
        """Whether the guide starts from a Gaussian fit."""
        return self.warm_start is not False and not self.initialised

    @property
    def covering(self) -> bool:
        """Whether ``fit`` may weight its draws. That takes the path gradient; the paper's families keep its ELBO."""
        return self.path_gradient and self.base == "normal" and self.copula != "independent" and bool(self.conditional)

    def family(self) -> list[Any]:
        """The options that decide what the parameters mean."""
        return [self.copula, self.rank, self.base, self.wavelet, self.knots, self.conditional]


def _choose(name: str, value: Any, choices: list[Any]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")


def _is_positive_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < math.inf
