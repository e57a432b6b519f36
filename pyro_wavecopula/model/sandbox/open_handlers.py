"""The handlers that a caller has open around one of our functions. Each is honoured, harmless, or refused."""

from collections.abc import Iterator
from typing import Any

import torch
from pyro.poutine import Trace, runtime
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.scale_messenger import ScaleMessenger
from pyro.poutine.seed_messenger import SeedMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from .handlers import Message
from .isolation import exclusive

#: These change neither a model's density nor its draws.
_PASSIVE = (TraceMessenger, SeedMessenger)
#: These change only its density.
_WEIGHTING = (ScaleMessenger, MaskMessenger)
_FIXING = (DoMessenger, ConditionMessenger)


def refuse_handlers(caller: str, *, uses_density: bool = True) -> None:
    """Refuse any open handler that would change what ``caller`` computes, since the model runs out of its sight."""
    for handler, _ in _open_handlers():
        if uses_density or not isinstance(handler, _WEIGHTING):
            raise _refusal(caller, handler)


def interventions(caller: str) -> dict[str, Tensor]:
    """The values to which an open ``poutine.do`` or ``poutine.condition`` fixes sites, for a function that draws."""
    fixed: dict[str, Tensor] = {}
    for handler, values in _open_handlers():
        if not isinstance(handler, _FIXING) and not isinstance(handler, _WEIGHTING):
            raise _refusal(caller, handler)
        for name, value in values.items():
            if name in fixed:
                raise ValueError(f"Two handlers around {caller} fix site '{name}'. Keep one of them.")
            fixed[name] = torch.as_tensor(value)
    return fixed


def _open_handlers() -> Iterator[tuple[Messenger, dict[str, Tensor]]]:
    """From the inside out, each active handler that no block hides, with the values that it fixes."""
    with exclusive():  # Another thread's fit has handlers of its own there.
        handlers = runtime._PYRO_STACK[::-1]
    blocks: list[BlockMessenger] = []

    def is_visible(name: str) -> bool:
        message: Message = {"type": "sample", "name": name, "is_observed": False, "infer": {}}
        return not any(block.hide_fn(message) for block in blocks)

    for handler in handlers:
        if isinstance(handler, BlockMessenger):
            blocks.append(handler)
        elif isinstance(handler, _FIXING):
            if values := {name: value for name, value in _fixed_by(handler).items() if is_visible(name)}:
                yield handler, values
        elif not isinstance(handler, _PASSIVE) and is_visible(""):
            yield handler, {}


def _fixed_by(handler: DoMessenger | ConditionMessenger) -> dict[str, Any]:
    data = handler.data
    if isinstance(data, Trace):
        return {name: node["value"] for name, node in data.nodes.items() if node["type"] == "sample"}
    return {name: value for name, value in data.items() if value is not None}


def _refusal(caller: str, handler: Messenger) -> ValueError:
    return ValueError(
        f"{caller} was called inside a {type(handler).__name__}, which it cannot follow. Apply the handler to the "
        "model before fitting, as in fit(poutine.condition(model, data)), or hide it with `with poutine.block():`."
    )
