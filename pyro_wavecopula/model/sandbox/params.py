"""A param store of one fit's own, for the model's ``pyro.param`` statements and modules."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import constraints, transform_to

from ...errors import ModelError
from .handlers import Message
from .isolation import exclusive
from .mutation import ModelState


class OwnParams(ModelState):
    """While :meth:`active`, the model reads and writes these values, and the user's store and modules keep theirs.

    It is also a handler. The model's first run must be made under it, so that it learns which parameters there are.
    """

    def __init__(self) -> None:
        super().__init__()
        self._users_store: Any = None  # The state of the user's param store, while this one is active.
        self._own_store: Any = {"params": {}, "constraints": {}}
        self._leaves: dict[str, Tensor] = {}  # The unconstrained parameters that are fitted.
        self._resting: dict[str, Tensor] = {}  # The user's values while this is active, and otherwise the fit's.
        self._local: dict[str, tuple[Tensor, constraints.Constraint]] = {}  # Those that only their modules hold.

    @contextmanager
    def active(self) -> Iterator[None]:
        with exclusive():
            if self._users_store is not None:
                yield
                return
            store = pyro.get_param_store()
            self._users_store = store.get_state()
            with store.scope(self._own_store):
                self._swap()
                try:
                    with self.kept():
                        yield
                finally:
                    self._swap()
                    self._users_store = None

    def adopt(self, leaves: dict[str, Tensor]) -> None:
        """Take over these unconstrained parameters, so that changes to them last only while :meth:`active`."""
        for name, leaf in leaves.items():
            if all(leaf is not known for known in self._leaves.values()):
                self.release(leaf)
                self._leaves[name] = leaf
                self._resting[name] = leaf.data
                leaf.data = leaf.data.clone()

    def constrained(self) -> dict[str, Tensor]:
        """Every parameter as the model sees it, by name."""
        with self.active():
            values = {name: transform_to(constraint)(leaf) for name, (leaf, constraint) in self._local.items()}
            values.update(pyro.get_param_store().items())
            return {name: value.detach().clone() for name, value in values.items()}

    def unconstrained(self) -> dict[str, Tensor]:
        with self.active():
            return {name: leaf.detach().clone() for name, leaf in self._leaves.items()}

    def restore(self, values: dict[str, Tensor]) -> None:
        with self.active():
            for name, value in values.items():
                self._leaves[name].data.copy_(value)

    def _pyro_param(self, msg: Message) -> None:
        """Start a parameter from a copy: the store would adopt the model's own tensor, and then change it."""
        name = msg["name"]
        init = msg["args"][1] if len(msg["args"]) > 1 else None
        if name in pyro.get_param_store() or isinstance(init, torch.nn.Parameter):
            return
        if init is None and name in self._users_store["params"] and "constraint" in msg["kwargs"]:
            constraint = msg["kwargs"]["constraint"] = self._users_store["constraints"][name]
            init = transform_to(constraint)(self._users_store["params"][name])
        if callable(init):
            init = init()
        if init is not None:
            msg["args"] = (name, init.detach().clone())

    def _pyro_post_param(self, msg: Message) -> None:
        """Note the constraint of a parameter that ``module_local_params`` keeps out of the store."""
        name, value = msg["name"], msg["value"]
        if name in pyro.get_param_store():
            return
        leaf = value.unconstrained() if hasattr(value, "unconstrained") else value
        known, _ = self._local.setdefault(name, (leaf, msg["kwargs"].get("constraint", constraints.real)))
        if known is not leaf:
            raise ModelError(
                f"Two modules have a parameter named '{name}'. Give each module a name, or put both in one PyroModule."
            )

    def _swap(self) -> None:
        for name, leaf in self._leaves.items():
            leaf.data, self._resting[name] = self._resting[name], leaf.data
