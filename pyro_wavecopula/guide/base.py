"""How the guide holds its state: made once, kept in step with the param store, and saved and copied whole."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoContinuous, AutoGuide
from pyro.nn import PyroModule
from pyro.poutine import Trace, runtime
from pyro.poutine.indep_messenger import CondIndepStackFrame
from torch import Tensor, nn

from ..approximation import Approximation, Setup
from ..errors import ModelError, PosteriorWarning
from ..model.density import Density
from ..model.joint import Joint
from ..model.program import Program
from ..model.shards import Shards
from ..model.sites import difference
from ..model.target import Target
from ..options import Options
from ..start.epoch import EpochRestart
from ..start.examine import examine, is_other_data
from ..start.first import make_setup
from ..storage import records
from ..tapes.record import outside_jit
from . import store
from .monitor import SiteMonitor


class StatefulGuide(AutoContinuous):
    """Owns a :class:`Setup` and its one parameter, ``weights``, which always travel together."""

    weights: nn.Parameter

    def __init__(self, model: Callable, options: Options, create_plates: Callable | None) -> None:
        if not callable(model):
            raise TypeError(f"model must be a callable Pyro model, but got {type(model).__name__}.")
        # AutoContinuous would wrap the model in an initialiser that draws from the prior.
        AutoGuide.__init__(self, model, create_plates=create_plates)
        self._options = options
        self._setup: Setup | None = None
        self._encoded: Tensor | None = None
        self._monitor = SiteMonitor()
        self._restart: EpochRestart | None = None
        self.plates: dict[str, Any] = {}

    @property
    def options(self) -> Options:
        return self._options

    @property
    def setup(self) -> Setup | None:
        """What the first call fixed, or ``None`` before it."""
        return self._setup

    def approximation(self) -> Approximation:
        """The guide as it stands. Later training leaves this value as it is."""
        if self._setup is None:
            raise ValueError("This guide has never been called. Train it with SVI or fit(), or load its state, first.")
        return Approximation(self._ready(), self.weights.detach().clone())

    def install(self, approximation: Approximation) -> None:
        """Become this approximation, whatever the param store holds now."""
        self._install(approximation.setup, approximation.weights.detach().clone())

    def target(self, args: tuple, kwargs: dict[str, Any] | None) -> Target:
        """The posterior of the guide's model, for these arguments."""
        setup = self.approximation().setup
        program = Program(self.model, args, kwargs, data=setup.observed)
        return setup.target(Joint(program, Shards(), setup.common_scale))

    def _ready(self, args: tuple = (), kwargs: dict[str, Any] | None = None, called: bool = False) -> Setup:
        """The setup, made or picked up from the param store if need be."""
        stored, own = store.stored_weights(self._pyro_name), self._parameters.get("weights")
        if self._setup is None:
            with outside_jit(), torch.inference_mode(False):
                if stored is None or not self._pick_up(stored, args, kwargs or {}, called):
                    self._setup_prototype(*args, **(kwargs or {}))
        elif stored is not None and stored is not own and store.was_loaded(stored):
            found = records.from_bytes(store.stored_setup(self._pyro_name), stored.device)
            if difference(self._setup.sites, found.sites):
                store.supersede(self._pyro_name)
            else:
                self._adopt(stored, found)
        assert self._setup is not None
        weights = self._parameters["weights"]
        if called and store.is_shared() and stored is not weights:
            store.publish(self._pyro_name, weights, self._serialised())  # type: ignore[arg-type]
        return self._setup

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        with torch.enable_grad():
            recorded = examine(self._joint(args, kwargs), self._options)
            density = Density(recorded) if self._options.warm and recorded.density else None
            setup = make_setup(recorded, self._options, density)
        self._install(setup, setup.initial_weights())
        self._restart = EpochRestart.of(density, setup)

    def _observe(self, setup: Setup, args: tuple, kwargs: dict[str, Any]) -> None:
        """Take note of a training call's arguments."""
        self._monitor.check(self.model, setup, args, kwargs)
        if self._restart is None:
            return
        self._restart.add(partial(self._joint, data=setup.observed), setup.origin, args, kwargs)
        if self._restart.full:
            restart, self._restart = self._restart, None
            if restarted := restart.restart(setup, self._options):
                # SVI gives a new parameter a new optimiser, which forgets the first start's huge gradients.
                # Any other loop may hold the present parameter, so it gets that one, zeroed.
                by_svi = any(getattr(handler, "param_only", False) for handler in runtime._PYRO_STACK)
                weights: Any = nn.Parameter(restarted.initial_weights()) if by_svi else self._parameters["weights"]
                weights.data.zero_()
                self._install(restarted, weights)
                if store.is_shared():
                    store.publish(self._pyro_name, weights, self._serialised())

    def _joint(self, args: tuple, kwargs: dict[str, Any], data: Sequence[str] = ()) -> Joint:
        program, scale = Program(self.model, args, kwargs, data=data), runtime._inspect()["scale"]
        common = all(msg["scale"] != 1 for msg in program.prototype.sites.values() if isinstance(msg["scale"], float))
        return Joint(program, Shards(), float(scale) if common else 1.0)

    def _pick_up(self, stored: Tensor, args: tuple, kwargs: dict[str, Any], called: bool) -> bool:
        """Take over the store's entries, as Pyro's guides do, unless they were made for something else."""
        found = records.from_bytes(store.stored_setup(self._pyro_name), stored.device)
        change = "its options differ" if found.options != self._options.family() else None
        joint = None
        if called and is_training() and not change:
            joint = self._joint(args, kwargs, found.observed)
            change = difference(found.sites, joint.program.sites)
        entries, advice = (
            f"The param store's '{self._pyro_name}' entries",
            "Call pyro.clear_param_store() before a new fit.",
        )
        if change:
            _warn(f"{entries} are for another guide ({change}), so this one starts afresh and replaces them. {advice}")
            return False
        if store.has_live_owner(stored):
            _warn(f"{entries} belong to another live guide, and the two now share their parameters. {advice}")
        elif joint is not None and is_other_data(joint, found):
            _warn(f"{entries} were fitted to other data, and this guide continues from them. {advice}")
        self._adopt(stored, found)
        return True

    def _adopt(self, stored: Tensor, found: Setup) -> None:
        encoded = store.stored_setup(self._pyro_name).detach().to(torch.uint8)
        self._install(found, stored, encoded)
        store.publish(self._pyro_name, self._parameters["weights"], encoded)  # type: ignore[arg-type]

    def _install(self, setup: Setup, weights: Tensor, encoded: Tensor | None = None) -> None:
        if weights.shape != (sum(setup.family.sizes),):
            raise ModelError("The guide's 'weights' and 'setup' come from different fits. Save and load them together.")
        self._setup, self._encoded, self._restart = setup, encoded, None
        self._parameters["weights"] = parameter = store.as_parameter(weights)
        store.supersede(self._pyro_name)
        store.claim(parameter, self)
        self._describe_sites(setup)

    def _describe_sites(self, setup: Setup) -> None:
        """Set the attributes through which Pyro's own code reads an ``AutoContinuous``."""
        self.latent_dim, self.prototype_trace, self._prototype_frames = setup.dim, Trace(), {}
        self._unconstrained_shapes = {site.name: torch.Size(site.free_shape) for site in setup.sites}
        for site, value in zip(setup.sites, setup.constrain(setup.origin[None])[0]):
            frames = tuple(CondIndepStackFrame(p.name, p.dim, p.batch, 0, p.size) for p in site.plates)
            self._prototype_frames.update({frame.name: frame for frame in frames if frame.size > 0})
            fn = dist.Delta(value[0], event_dim=site.event_dim, validate_args=False)
            node = {"name": site.name, "fn": fn, "value": value[0], "is_observed": False, "cond_indep_stack": frames}
            self.prototype_trace.add_node(site.name, type="sample", infer={}, **node)

    def _serialised(self) -> Tensor:
        if self._encoded is None:
            assert self._setup is not None
            with outside_jit():
                self._encoded = records.to_bytes(self._setup)
        return self._encoded

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._setup is not None:
            destination[prefix + "setup"] = self._serialised()

    def _load_from_state_dict(self, state: dict, prefix: str, *rest: Any) -> None:
        encoded, weights = state.pop(prefix + "setup", None), state.get(prefix + "weights")
        if (encoded is None) != (weights is None):
            raise ValueError(f"The state dict must have both '{prefix}weights' and '{prefix}setup', but has only one.")
        if encoded is not None and weights is not None:
            found, own = records.from_bytes(encoded, weights.device), self._parameters.get("weights")
            if self._setup is not None and (change := difference(self._setup.sites, found.sites)):
                raise ModelError(f"The state dict is for a different model: in it, {change}.")
            # An optimiser may hold the present parameter, so that is kept wherever it fits.
            fits = own is not None and own.shape == weights.shape
            self._install(found, own if fits else weights.detach().clone(), encoded.to(torch.uint8))  # type: ignore[arg-type]
            if store.stored_weights(self._pyro_name) is own and own is not None:
                store.publish(self._pyro_name, self._parameters["weights"], self._serialised())  # type: ignore[arg-type]
        super()._load_from_state_dict(state, prefix, *rest)

    def __getstate__(self) -> dict[str, Any]:
        # AutoGuide's version would also drop the model from the live guide.
        state = dict(PyroModule.__getstate__(self))
        for name in ("_encoded", "_monitor", "_restart"):
            del state[name]
        return state | {
            "_model": None,
            "master": None,
            "_options": vars(replace(self._options, init_loc_fn=None)),
            "_setup": None if self._setup is None else self._serialised(),
            "plates": {},
            "prototype_trace": None,
            "_prototype_frames": {},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        encoded = state["_setup"]
        fresh = {"_setup": None, "_encoded": None, "_monitor": SiteMonitor(), "_restart": None}
        super().__setstate__(state | fresh | {"_options": Options(**state["_options"])})
        if encoded is not None:
            weights: Any = self._parameters["weights"]
            self._install(records.from_bytes(encoded, weights.device), weights, encoded)

    def __deepcopy__(self, memo: dict) -> "StatefulGuide":
        new = memo[id(self)] = type(self).__new__(type(self))
        new.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        vars(new).update(_model=self._model, _options=self._options)
        return new

    @property
    def model(self) -> Callable:
        if self._model is None:
            raise ValueError(
                "An unpickled guide has no model. Make a new guide, and load this one's state_dict() into it."
            )
        return self._model[0]


def is_training() -> bool:
    """Whether this call comes from an ELBO that is about to be differentiated."""
    return torch.is_grad_enabled() and runtime.am_i_wrapped() and not torch.jit.is_tracing()


def _warn(message: str) -> None:
    warnings.warn(message, PosteriorWarning, stacklevel=2)
