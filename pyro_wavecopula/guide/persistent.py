"""How the guide holds its setup and weights, and saves, loads and copies them whole."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoContinuous, AutoGuide
from pyro.nn import PyroModule
from pyro.poutine import Trace
from pyro.poutine.indep_messenger import CondIndepStackFrame
from torch import Tensor, nn

from ..approximation import Setup
from ..errors import ModelError, PosteriorWarning
from ..model.changes import compare, shapes
from ..options import Options
from ..storage import records
from ..tapes.internals import outside_jit
from . import store
from .monitor import Monitor
from .steadying import FITTED_STEPS, LOADED_STEPS, Steadying


class PersistentGuide(AutoContinuous):
    """Owns a :class:`Setup` and its one parameter, ``weights``, which always travel together."""

    weights: nn.Parameter
    #: Whether a ``Fit`` holds this guide as its posterior.
    _is_fitted = False

    def __init__(self, model: Callable, options: Options, create_plates: Callable | None) -> None:
        if not callable(model):
            raise TypeError(f"model must be a callable Pyro model, but got {type(model).__name__}.")
        # AutoContinuous would wrap the model in an initialiser that draws from the prior.
        AutoGuide.__init__(self, model, create_plates=create_plates)
        self._options = options
        self._setup: Setup | None = None
        self._encoded: Tensor | None = None  # The setup's bytes, once they have been needed.
        self._monitor = Monitor()
        self._steadying: Steadying | None = None  # As large as the weights, so made at the first training step.
        self._earlier_steps: int | Tensor = 0  # How many steps of training the weights count as at that step.
        self.plates: dict[str, Any] = {}

    @property
    def model(self) -> Callable:
        if self._model is None:
            raise ValueError(
                "An unpickled guide has no model. Make a new guide, and load this one's state_dict() into it."
            )
        return self._model[0]

    @property
    def options(self) -> Options:
        return self._options

    @property
    def setup(self) -> Setup | None:
        """What the first call fixed, or ``None`` before it."""
        return self._setup

    @property
    def _own_weights(self) -> Any:
        """The parameter, or ``None`` before there is one. Reading ``weights`` would be a ``pyro.param`` statement."""
        return self._parameters.get("weights")

    def _install(
        self, setup: Setup, weights: Tensor, encoded: Tensor | None = None, steadying: Tensor | None = None
    ) -> None:
        """Take this setup and these weights, with the setup's bytes and the state of their training if known."""
        _require_matching(setup, weights, steadying)
        self._setup = setup
        self._encoded = encoded
        self._monitor.forget_start()
        self._parameters["weights"] = weights if isinstance(weights, nn.Parameter) else nn.Parameter(weights)
        store.supersede(self._pyro_name)
        store.claim(self._own_weights, self)
        self._describe_sites(setup)
        self._resume(steadying)

    def _resume(self, state: Tensor | None) -> None:
        """Set the state of the weights' training. A compiled ELBO may hold the present one, so that is kept."""
        weights = self._own_weights
        self._earlier_steps = weights.detach().any() * (FITTED_STEPS if self._is_fitted else LOADED_STEPS)
        if not self._options.steady or (state is None and self._steadying is None):
            return
        new = Steadying(weights, self._earlier_steps)
        if state is not None:
            new.state.copy_(state.detach())
        if self._steadying is not None and _is_like(self._steadying.offset, weights):
            self._steadying.state.copy_(new.state)
        else:
            self._steadying = new

    def _describe_sites(self, setup: Setup) -> None:
        """Set the attributes through which Pyro's own code reads an ``AutoContinuous``."""
        self.latent_dim = setup.dim
        self.prototype_trace = Trace()
        self._prototype_frames = {}
        # NeuTraReparam reads each plate's ``dim``, perhaps before any call has made the real plates.
        self.plates = {plate.name: plate for site in setup.sites for plate in site.plates}
        values = setup.values(setup.initial_point[None])
        for site in setup.sites:
            frames = tuple(CondIndepStackFrame(p.name, p.dim, p.batch, 0, p.size) for p in site.plates)
            self._prototype_frames.update({frame.name: frame for frame in frames if frame.size > 0})
            value = values[site.name][0]
            fn = dist.Delta(value, event_dim=site.event_dim, validate_args=False)
            node = {"name": site.name, "fn": fn, "value": value, "is_observed": False, "cond_indep_stack": frames}
            self.prototype_trace.add_node(site.name, type="sample", infer={}, **node)

    def _serialised(self) -> Tensor:
        """The setup's bytes. It raises a ``ValueError`` if they could not be loaded again."""
        if self._encoded is None:
            assert self._setup is not None
            with outside_jit():
                self._encoded = records.to_bytes(self._setup)
        return self._encoded

    def _publish(self) -> None:
        """Make the param store's entries this guide's. Training goes on even if the setup cannot be stored."""
        if not store.is_shared():
            return
        try:
            encoded = self._serialised()
        except ValueError as error:
            warnings.warn(f"{error} A saved param store will not restore it.", PosteriorWarning, stacklevel=2)
            encoded = torch.zeros(0)
        store.publish(self._pyro_name, self._own_weights, encoded, self._steadying.state if self._steadying else None)

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._setup is not None:
            destination[prefix + "setup"] = self._serialised()
        if self._steadying is not None:
            destination[prefix + "steadying"] = self._steadying.state

    def _load_from_state_dict(self, state: dict, prefix: str, *rest: Any) -> None:
        encoded = state.pop(prefix + "setup", None)
        steadying = state.pop(prefix + "steadying", None)
        weights = state.get(prefix + "weights")
        if (encoded is None) != (weights is None):
            raise ValueError(f"The state dict must have both '{prefix}weights' and '{prefix}setup', but has only one.")
        if encoded is not None and weights is not None:
            self._load(encoded.to(torch.uint8), weights, steadying)
        super()._load_from_state_dict(state, prefix, *rest)

    def _load(self, encoded: Tensor, weights: Tensor, steadying: Tensor | None) -> None:
        """Take a state dict's entries."""
        found = records.from_bytes(encoded, weights.device)
        if self._setup is not None and (change := compare(shapes(self._setup.sites), shapes(found.sites))):
            raise ModelError(f"The state dict is for a different model: in it, {change}. Load it into a new guide.")
        _require_matching(found, weights, steadying)
        own = self._own_weights
        was_published = own is not None and store.stored_weights(self._pyro_name) is own
        # An optimiser may hold the present parameter, so that is kept wherever it fits.
        if own is not None and own.shape == weights.shape:
            own.detach().copy_(weights.detach())
        else:
            own = weights.detach().clone()
        self._install(found, own, encoded, steadying)
        if was_published:
            self._publish()

    def __getstate__(self) -> dict[str, Any]:
        # AutoGuide's version would also drop the model from the live guide.
        state = dict(PyroModule.__getstate__(self))
        del state["_encoded"], state["_monitor"]
        return state | {
            "_model": None,
            "master": None,
            "_options": vars(replace(self._options, init_loc_fn=None)),
            "_setup": None if self._setup is None else self._serialised(),
            "_steadying": self._steadying.state if self._steadying else None,
            "plates": {},
            "prototype_trace": None,
            "_prototype_frames": {},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        fresh = {"_setup": None, "_encoded": None, "_steadying": None, "_monitor": Monitor()}
        super().__setstate__(state | fresh | {"_options": Options(**state["_options"])})
        if (encoded := state["_setup"]) is not None:
            setup = records.from_bytes(encoded, self._own_weights.device)
            self._install(setup, self._own_weights, encoded, state.get("_steadying"))

    def __deepcopy__(self, memo: dict) -> Self:
        new = memo[id(self)] = type(self).__new__(type(self))
        new.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        vars(new).update(_model=self._model, _options=self._options)
        return new


def _require_matching(setup: Setup, weights: Tensor, steadying: Tensor | None) -> None:
    if weights.shape != (sum(setup.family.sizes),):
        raise ModelError("The guide's 'weights' and 'setup' come from different fits. Save and load them together.")
    if steadying is not None and steadying.shape != (len(weights) + 2,):
        raise ModelError("The guide's 'weights' and 'steadying' come from different fits. Save and load them together.")


def _is_like(one: Tensor, other: Tensor) -> bool:
    return (one.shape, one.dtype, one.device) == (other.shape, other.dtype, other.device)
