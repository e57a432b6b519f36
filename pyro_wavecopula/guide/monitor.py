"""Notices when a model's latent sites are no longer those that its guide was made for."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..approximation import Setup
from ..errors import ModelError
from ..model.isolation import seeded
from ..model.program import Program
from ..model.sites import difference

_MAX_SIGNATURES = 32


class SiteMonitor:
    """Runs the model again when its arguments change in shape, and otherwise on calls 2, 4, 8 and so on."""

    def __init__(self) -> None:
        self.calls = 0
        self.signatures: set[tuple] = set()

    def check(self, model: Callable, known: Setup, args: tuple, kwargs: dict[str, Any]) -> None:
        self.calls += 1
        signature = tuple(map(_outline, (*args, *kwargs.items())))
        unseen = signature not in self.signatures and len(self.signatures) < _MAX_SIGNATURES
        if not unseen and self.calls & (self.calls - 1):
            return
        with seeded(self.calls):
            program = Program(model, args, kwargs, data=known.observed)
        if change := difference(known.sites, program.sites):
            raise ModelError(
                f"The model's latent sites have changed since the guide's first call: {change}. To fit them, make a "
                "new guide. To predict, use Predictive or torch.no_grad()."
            )
        self.signatures.add(signature)


def _outline(value: Any) -> Any:
    if isinstance(value, Tensor):
        return tuple(value.shape)
    if isinstance(value, tuple):
        return tuple(map(_outline, value))
    return value if value is None or isinstance(value, int | str) else type(value)
