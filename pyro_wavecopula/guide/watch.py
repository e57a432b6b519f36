"""Notices when a model's latent sites are no longer those that its guide was made for."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ..errors import ModelError
from ..target.isolation import seeded
from ..target.program import Program
from ..target.sites import Site
from .approximation import Approximation

_MAX_SIGNATURES = 32


def difference(known: Sequence[Site], found: Sequence[Site]) -> str | None:
    """How the sites ``found`` differ from those ``known``, in words."""
    before, now = ({site.name: tuple(site.shape) for site in sites} for sites in (known, found))
    for name in {**before, **now}:
        if name not in before:
            return f"site '{name}' is new"
        if name not in now:
            return f"site '{name}' is missing"
        if before[name] != now[name]:
            return f"site '{name}' has shape {now[name]}, not {before[name]}"
    return None


class Watch:
    """Runs the model again when its arguments change in shape, and otherwise on calls 2, 4, 8 and so on."""

    def __init__(self) -> None:
        self.calls = 0
        self.signatures: set[tuple] = set()

    def check(self, model: Callable, known: Approximation, args: tuple, kwargs: dict[str, Any]) -> None:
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
