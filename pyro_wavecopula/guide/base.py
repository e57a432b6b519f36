"""Where the guide's setup comes from: its first call, the param store, or a new start once the model has changed."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from pyro.poutine import runtime
from torch import Tensor, nn

from ..approximation import Approximation, Setup
from ..errors import ModelError, PosteriorWarning
from ..model.changes import change_in, compare, shapes
from ..model.density.density import Density
from ..model.density.joint import Joint
from ..model.program.program import Program
from ..model.program.shards import Shards
from ..model.program.sites import same_layout
from ..model.sandbox.isolation import PROBE_SEED, exclusive, seeded
from ..model.target import Target
from ..model.witness.reconcile import checked_density
from ..start.epoch import EpochRestart
from ..start.examine import examine
from ..start.first import make_setup
from ..storage import records
from ..tapes.internals import outside_jit
from . import store
from .monitor import Call, DensityChange
from .persistent import PersistentGuide
from .steadying import Steadying

#: Supports that move more often than this are taken to change with every batch or step, and the model is refused.
_MAX_MOVED_SUPPORTS = 3
#: The draws by which a new start's ELBO is compared with the trained guide's.
_ELBO_DRAWS = 64

_CLEAR_ADVICE = "Call pyro.clear_param_store() before a new fit."


class StatefulGuide(PersistentGuide):
    """A guide whose setup is that of the model which it is being trained on."""

    def approximation(self) -> Approximation:
        """The guide as it stands. Later training leaves this value as it is."""
        if self._setup is None:
            raise ValueError("This guide has never been called. Train it with SVI or fit(), or load its state, first.")
        return Approximation(self._ready(), self.weights.detach().clone())

    def install(self, approximation: Approximation) -> None:
        """Become this approximation, whatever the param store holds now or is loaded with later."""
        self._is_fitted = True
        self._install(approximation.setup, approximation.weights.detach().clone())

    def target(self, args: tuple, kwargs: dict[str, Any] | None) -> Target:
        """The posterior of the guide's model, for these arguments."""
        approximation = self.approximation()
        setup = approximation.setup
        with self.probing():
            program = Program(self.model, args, kwargs, [self._monitor.state], setup.observed)
            joint = Joint(program, Shards(), setup.common_scale)
            if change := change_in(joint, approximation.supports()):
                raise ModelError(
                    f"The guide was fitted to a different model, or to data of another shape: {change}. Pass the "
                    "arguments that it was trained on, or train a new guide."
                )
        return setup.target(joint)

    @contextmanager
    def probing(self) -> Iterator[None]:
        """A context for the guide's own runs of the model: hidden from the JIT and other threads, buffers restored."""
        with exclusive(), outside_jit(), torch.inference_mode(False), self._monitor.state.kept():
            yield

    def can_continue(self, joint: Joint) -> bool:
        """Whether ``fit`` may go on from these weights, once it has examined the model. It warns of other data."""
        if self._setup is None:
            return False
        setup = self._ready()
        if change := change_in(joint, shapes(setup.sites)):
            raise ModelError(f"guide was trained on a different model: {change}. Pass a new guide.")
        change = change_in(joint, Approximation(setup, self._own_weights).supports() + setup.training_density)
        if not change and joint.common_scale != setup.common_scale:
            change = "it was trained under poutine.scale"
        if change:
            _warn(
                f"guide was fitted to other data, or under other priors ({change}). It starts afresh, in place, so any "
                "earlier Fit that holds it now gives this posterior's draws. Pass a new guide to keep the two apart."
            )
        return not change and same_layout(joint.program.sites, setup.sites)

    def _ready(self, args: tuple = (), kwargs: dict[str, Any] | None = None, called: bool = False) -> Setup:
        """The setup, made or picked up from the param store if need be."""
        stored = store.stored_weights(self._pyro_name)
        if self._setup is None:
            call = Call.now(args, kwargs or {})
            training = called and is_training()
            with self.probing():
                if stored is None or not self._pick_up(stored, call if training else None):
                    self._start(call)
        elif stored is not None and stored is not self._own_weights and store.was_loaded(stored):
            self._notice_loaded(stored, called and _inside_svi_step())

        if called and stored is not self._own_weights:
            self._publish()
        assert self._setup is not None
        return self._setup

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        """Pyro's name for the first call's work."""
        self._ready(args, kwargs)

    def _start(self, call: Call) -> None:
        joint = self._joint(call)
        setup, density = self._make_setup(joint)
        self._install(setup, setup.initial_weights())
        self._note_start(joint, setup, density)

    def _make_setup(self, joint: Joint) -> tuple[Setup, Density | None]:
        with torch.enable_grad():
            recorded = examine(joint, self._options)
            density = checked_density(recorded) if self._options.warm and recorded.density else None
            setup = make_setup(recorded, self._options, density)
        if change := change_in(joint, Approximation(setup, setup.initial_weights()).supports()):
            raise ModelError(
                f"The guide cannot follow the model: away from its start, {change}. Sample on a fixed support, with no "
                "branch on a latent, then rescale the value."
            )
        return setup, density

    def _note_start(self, joint: Joint, setup: Setup, density: Density | None) -> None:
        self._monitor.started_from(joint, setup)
        self._monitor.epoch = EpochRestart.of(density, setup)

    def _joint(self, call: Call, known: Setup | None = None) -> Joint:
        return call.joint(self.model, self._monitor.state, known.observed if known else ())

    # The param store

    def _pick_up(self, stored: Tensor, training: Call | None) -> bool:
        """Take over the store's entries, as Pyro's guides do, unless they were made for something else."""
        found = records.from_bytes(store.stored_setup(self._pyro_name), stored.device)
        entries = f"The param store's '{self._pyro_name}' entries"
        joint = None
        change = "its options differ" if found.options != self._options.family() else None
        if training and not change:
            joint = self._joint(training, found)
            change = change_in(joint, Approximation(found, found.initial_weights()).supports())
        if change:
            _warn(
                f"{entries} are for another guide ({change}), so this one starts afresh and replaces them. "
                f"{_CLEAR_ADVICE}"
            )
            return False

        if store.has_live_owner(stored):
            _warn(f"{entries} belong to another live guide, and the two now share their parameters. {_CLEAR_ADVICE}")
        elif joint is not None and (change := change_in(joint, found.training_density)):
            _warn(f"{entries} were fitted to other data ({change}), and this guide goes on from them. {_CLEAR_ADVICE}")
        self._adopt(stored, found)
        return True

    def _notice_loaded(self, stored: Tensor, stepping: bool) -> None:
        """Take over entries that were loaded into the store, as Pyro's guides do, if they are for the same sites.

        A fit was made in a store of its own, so its guide takes only checkpoints of its own further training.
        """
        assert self._setup is not None
        if self._is_fitted and not stepping and self._steadying is None:
            return
        found = records.from_bytes(store.stored_setup(self._pyro_name), stored.device)
        if compare(shapes(self._setup.sites), shapes(found.sites)):
            store.supersede(self._pyro_name)
        elif not self._is_fitted or _is_same_start(found, self._setup):
            self._adopt(stored, found)
        elif stepping:
            _warn(
                f"This guide came from fit(), so it goes on from there and replaces the '{self._pyro_name}' entries "
                "that were loaded into the param store. To go on from those, make a new guide."
            )

    def _adopt(self, stored: Tensor, found: Setup) -> None:
        encoded = store.stored_setup(self._pyro_name).detach().to(torch.uint8)
        self._install(found, stored, encoded, store.stored_steadying(self._pyro_name, stored))
        self._publish()

    # Following the model through training

    def _before_drawing(self, call: Call) -> None:
        """Look at the model before a call that may be a training step.

        Only training may change the guide, but a trace with gradients on could be a prediction. A call from
        ``SVI.step`` is known to be training. Any other is known to be only once a gradient has passed through it, so
        it is reviewed at the call after it.
        """
        if self._monitor.has_new_shapes(call):
            with self.probing(), seeded(PROBE_SEED):
                self._require_same_sites(self._joint(call, self._setup))
            self._monitor.accept_shapes(call)

        trained = call if _inside_svi_step() else self._monitor.differentiated
        self._monitor.differentiated = None
        if trained is None:
            return
        if self._monitor.is_due(trained):
            with self.probing():
                self._review(trained)
        if self._monitor.epoch is not None:
            with self.probing():
                self._add_to_epoch(self._monitor.epoch, trained)

    def _after_drawing(self, call: Call, latent: Tensor) -> None:
        if not latent.requires_grad or _inside_svi_step():
            return
        monitor, steadying = self._monitor, self._steadying

        def note(gradient: Tensor) -> None:
            monitor.differentiated = call
            if steadying is not None:
                steadying.by_hand = True

        latent.register_hook(note)

    def _weights_to_draw_with(self) -> Tensor:
        """The optimiser's iterate in a training step, and otherwise the average of its iterates."""
        weights = self.weights
        if not (self._options.steady and weights.requires_grad and torch.is_grad_enabled() and runtime.am_i_wrapped()):
            return weights
        assert self._setup is not None
        if self._steadying is None:
            with outside_jit():
                self._steadying = Steadying(self._own_weights, self._earlier_steps)
                self._publish()
        steadying = self._steadying
        steadying.watch(self._own_weights, self._setup)
        if _inside_svi_step() and not torch.jit.is_tracing():
            steadying.by_hand = False
        elif not (torch.jit.is_tracing() or steadying.by_hand):
            return weights
        return weights + steadying.offset

    def _require_same_sites(self, joint: Joint) -> None:
        assert self._setup is not None
        if change := change_in(joint, shapes(self._setup.sites)):
            raise ModelError(
                f"The model's latent sites have changed since the guide's first call: {change}. To fit them, make a "
                "new guide. To predict, use Predictive or torch.no_grad()."
            )

    def _review(self, call: Call) -> None:
        """Start afresh if the supports have moved, or if the density is now far from the one that the start saw."""
        setup = self._setup
        assert setup is not None
        with seeded(PROBE_SEED):
            joint = self._joint(call, setup)
            self._require_same_sites(joint)
            change = change_in(joint, Approximation(setup, self._own_weights).supports())
            drift = self._monitor.drift(joint, setup) if setup.family.warm and not change else DensityChange.NONE

        if change:
            self._monitor.moved_supports += 1
            if self._monitor.moved_supports > _MAX_MOVED_SUPPORTS:
                raise ModelError(
                    f"The model keeps changing under the guide: {change}. Sample on a fixed support, then rescale."
                )
            _warn(f"Since the guide was made, {change}. It starts afresh, and its training so far is lost.")
        if drift is not DensityChange.NONE and self._steadying is not None:
            self._steadying.forget()
        if change or (drift is not DensityChange.NONE and self._options.warm):
            self._start_again(joint, only_if_better=drift is DensityChange.SETTLED)
        if self._setup is setup and joint.common_scale != setup.common_scale:
            self._setup = replace(setup, common_scale=joint.common_scale)
            self._encoded = None
            self._publish()

    def _start_again(self, joint: Joint, only_if_better: bool) -> None:
        assert self._setup is not None
        setup, density = self._make_setup(joint)
        if only_if_better and density is not None and same_layout(joint.program.sites, self._setup.sites):
            trained = _elbo(Approximation(self._setup, self._own_weights), density)
            if trained >= _elbo(Approximation(setup, setup.initial_weights()), density):
                return
        self._replace_setup(setup)
        self._note_start(joint, setup, density)

    def _add_to_epoch(self, epoch: EpochRestart, call: Call) -> None:
        setup = self._setup
        assert setup is not None
        epoch.add(lambda args, kwargs: self._joint(call, setup), setup.initial_point, call.args, call.kwargs)
        if epoch.full:
            self._monitor.epoch = None
            if restarted := epoch.restart(setup, self._options):
                self._replace_setup(restarted)

    def _replace_setup(self, setup: Setup) -> None:
        """Go on training from a new start.

        SVI gives a new parameter a new optimiser, which forgets the gradients so far. Any other loop may hold the
        present parameter, so it keeps that one, zeroed.
        """
        weights = nn.Parameter(setup.initial_weights())
        if not _inside_svi_step():
            own = self._own_weights
            if (own.shape, own.dtype) != (weights.shape, weights.dtype):
                raise ModelError(
                    "The model has changed so much that the guide needs other parameters than the optimiser holds. "
                    "Make a new guide and a new optimiser, or train with SVI."
                )
            weights = own
            weights.data.zero_()
        self._install(setup, weights)
        self._publish()


def is_training() -> bool:
    """Whether this call may come from an ELBO that is about to be differentiated."""
    return torch.is_grad_enabled() and runtime.am_i_wrapped() and not torch.jit.is_tracing()


def _inside_svi_step() -> bool:
    """``SVI.step`` collects the parameters to update with a trace of its own."""
    return any(getattr(handler, "param_only", False) for handler in runtime._PYRO_STACK)


def _is_same_start(one: Setup, other: Setup) -> bool:
    return one.terms == other.terms and torch.equal(one.family.loc.cpu(), other.family.loc.cpu())


def _elbo(approximation: Approximation, density: Density) -> float:
    """An estimate from the same noise at every call, so that the difference of two is precise."""
    with torch.no_grad(), seeded(PROBE_SEED):
        noise = approximation.setup.noise(_ELBO_DRAWS // 2)
        z, log_prob = approximation.draw(torch.cat([noise, -noise]))
        return (density(z) - log_prob).mean().item()


def _warn(message: str) -> None:
    warnings.warn(message, PosteriorWarning, stacklevel=2)
