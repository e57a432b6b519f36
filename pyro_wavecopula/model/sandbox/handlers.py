"""The handler that runs a model at chosen values, and the removal of a user's ``poutine.block``."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pyro.poutine import runtime
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.messenger import Messenger, _bound_partial
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...errors import ModelError

Message = Any  # One of Pyro's message dicts.


class Run(Messenger):
    """Fills each unobserved site by ``fill``, and keeps the messages. A fill of ``None`` leaves the site to Pyro."""

    def __init__(self, fill: Callable[[Message, "Run"], Tensor | None]) -> None:
        super().__init__()
        self.fill = fill
        self.sites: dict[str, Message] = {}
        self.subsamples: dict[str, Message] = {}
        self.params: dict[str, Tensor] = {}
        self.blocked = False
        self.chosen: set[str] = set()  # The plates whose indices the model gives, where Pyro would draw them.

    def _pyro_sample(self, msg: Message) -> None:
        self.blocked |= any(isinstance(handler, BlockMessenger) for handler in runtime._PYRO_STACK)
        if site_is_subsample(msg):
            if msg["value"] is not None:
                self.chosen.add(msg["name"])
        elif msg["value"] is None:
            msg["value"] = self.fill(msg, self)

    def _pyro_post_sample(self, msg: Message) -> None:
        if site_is_subsample(msg):
            self.subsamples[msg["name"]] = msg
        elif self.sites.setdefault(msg["name"], msg) is not msg:
            raise ModelError(f"The model has two sample sites named '{msg['name']}'. Give each its own name.")

    def _pyro_post_param(self, msg: Message) -> None:
        value = msg["value"]
        leaf = value.unconstrained() if hasattr(value, "unconstrained") else value
        self.params[msg["name"]] = getattr(value, "_pyro_unconstrained_param", leaf)


def peel_blocks(model: Callable) -> tuple[Callable, list[Callable]]:
    """The model inside any outer ``poutine.block``, and the blocks' tests of which sites they hide."""
    hide_fns = []
    while isinstance(model, _bound_partial) and isinstance(inner := model.func, partial):
        if len(inner.args) != 2 or not isinstance(inner.args[0], BlockMessenger):
            break
        hide_fns.append(inner.args[0].hide_fn)
        model = inner.args[1]
    return model, hide_fns
