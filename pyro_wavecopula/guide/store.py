"""A guide's entries in Pyro's param store: its weights, the setup that gives them meaning, and its training's state."""

import gc
import weakref
from typing import Any

import pyro
from torch import Tensor, nn
from torch.distributions import constraints
from torch.utils.weak import WeakIdKeyDictionary

#: For each entry that a guide in this process has written or replaced, a function that gives the guide which still
#: uses it, or ``None``. An entry that is not here was loaded, or was set by the user.
_OWNERS: Any = WeakIdKeyDictionary()


def is_shared() -> bool:
    """Whether modules keep their parameters in the store at all."""
    return not pyro.settings.get("module_local_params")


def stored_weights(name: str) -> Tensor | None:
    return pyro.get_param_store()._params.get(f"{name}.weights") if is_shared() else None


def stored_setup(name: str) -> Tensor:
    if f"{name}.setup" not in pyro.get_param_store():
        raise ValueError(
            f"The param store has '{name}.weights' but not '{name}.setup', which gives them their meaning. "
            "Save and load both entries, or call pyro.clear_param_store()."
        )
    return pyro.get_param_store()._params[f"{name}.setup"]


def stored_steadying(name: str, weights: Tensor) -> Tensor | None:
    """The state of these weights' training. Loading a store that has none leaves an earlier guide's in place."""
    state = pyro.get_param_store()._params.get(f"{name}.steadying")
    return state if state is not None and was_loaded(state) == was_loaded(weights) else None


def publish(name: str, weights: nn.Parameter, setup: Tensor, steadying: Tensor | None) -> None:
    """Write the entries. All are floats that require gradients, as code that walks the store expects."""
    store = pyro.get_param_store()
    entries = {f"{name}.weights": weights, f"{name}.setup": setup.detach().float().requires_grad_()}
    if steadying is not None:
        entries[f"{name}.steadying"] = shared = steadying.detach().requires_grad_()
        _OWNERS[shared] = lambda: None
    elif f"{name}.steadying" in store:
        del store[f"{name}.steadying"]
    for key, value in entries.items():
        if key in store:
            store._param_to_name.pop(store._params[key], None)
        store._params[key] = value
        store._constraints[key] = constraints.real
        store._param_to_name[value] = key


def claim(weights: Tensor, guide: object) -> None:
    """Note the guide that these weights belong to, unless they have a live one already."""
    if weights not in _OWNERS or _OWNERS[weights]() is None:
        _OWNERS[weights] = weakref.ref(guide)


def supersede(name: str) -> None:
    """Mark what the store holds now as older than the guide's own weights."""
    if (weights := stored_weights(name)) is not None and weights not in _OWNERS:
        _OWNERS[weights] = lambda: None


def was_loaded(weights: Tensor) -> bool:
    return weights not in _OWNERS


def has_live_owner(weights: Tensor) -> bool:
    if was_loaded(weights) or _OWNERS[weights]() is None:
        return False
    gc.collect()  # A discarded guide may linger in a reference cycle.
    return _OWNERS[weights]() is not None
