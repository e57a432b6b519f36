"""A param store of one fit's own, for the model's ``pyro.param`` statements and modules."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import transform_to


class OwnParams(Messenger):
    """While :meth:`active`, the model reads and writes these values, and the user's store and modules keep theirs.

    It is also a handler, under which the model's first run must go.
    """

    def __init__(self) -> None:
        super().__init__()
        self._users: Any = None
        self._state: Any = {"params": {}, "constraints": {}}
        self._leaves: dict[str, Tensor] = {}
        self._resting: dict[str, Tensor] = {}  # Whichever data each leaf does not hold just now.
        self._depth = 0

    @contextmanager
    def active(self) -> Iterator[None]:
        if self._depth:
            yield
            return
        store = pyro.get_param_store()
        self._users = store.get_state()
        with store.scope(self._state):
            self._swap()
            self._depth += 1
            try:
                yield
            finally:
                self._depth -= 1
                self._swap()

    def _pyro_param(self, msg: Any) -> None:
        """Start a parameter from a copy: the store would adopt the model's own tensor, and then change it."""
        name, init = msg["name"], msg["args"][1] if len(msg["args"]) > 1 else None
        if name in pyro.get_param_store() or isinstance(init, torch.nn.Parameter):
            return
        if init is None and name in self._users["params"] and "constraint" in msg["kwargs"]:
            constraint = msg["kwargs"]["constraint"] = self._users["constraints"][name]
            init = transform_to(constraint)(self._users["params"][name])
        if init is not None:
            msg["args"] = (name, (init() if callable(init) else init).detach().clone())

    def adopt(self, leaves: dict[str, Tensor]) -> None:
        """Take over these unconstrained parameters, so that changes to them last only while :meth:`active`."""
        for name, leaf in leaves.items():
            if all(leaf is not known for known in self._leaves.values()):
                self._leaves[name], self._resting[name] = leaf, leaf.data
                leaf.data = leaf.data.clone()

    def unconstrained(self) -> dict[str, Tensor]:
        with self.active():
            return {name: leaf.detach().clone() for name, leaf in self._leaves.items()}

    def restore(self, values: dict[str, Tensor]) -> None:
        with self.active():
            for name, value in values.items():
                self._leaves[name].data.copy_(value)

    def _swap(self) -> None:
        for name, leaf in self._leaves.items():
            leaf.data, self._resting[name] = self._resting[name], leaf.data
