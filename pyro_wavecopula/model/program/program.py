"""A Pyro model with its arguments: finds its latent sites, and runs it at chosen values, never from its prior."""

import math
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import AffineTransform, ComposeTransform, IndependentTransform, Transform

from ...errors import ModelError
from ..sandbox.handlers import Message, Run, peel_blocks
from ..sandbox.isolation import Rows, plate_rows
from .angles import is_circular
from .sites import Plate, Site, bijection, is_discrete, is_rising, kind, tensors_of
from .subsamples import is_argument, is_sample_of_all, is_weighted_by_hand, shows_its_rows
from .validation import Validation, validating

#: Subsampled data with more rows than this are visited in parts of this size.
PART_ROWS = 16_384
_STATIC_SITES = (
    "The latent sites and their shapes must be the same in every run: sample them all, and mask those not used."
)
#: The first run puts the unconstrained latents within each of these distances of zero, until no matrix is singular.
_SPREADS = (0.0, 1.0, 2.0, 2.0)


class Part(NamedTuple):
    """Some of the rows, and their share of all of them."""

    weight: float
    rows: Rows


class Program:
    """``model(*args, **kwargs)``, seen through any outer ``poutine.block``.

    :param handlers: Applied to the first run only.
    :param data: Sites that count as hidden, not as latent, if their data are left out for prediction.
    :ivar sites: The continuous latent sites that the block exposes, in the order that they are sampled.
    :ivar hidden: Latent sites that belong to some other guide. With any, the model has no usable density.
    :ivar enumerated: Discrete sites that are summed out.
    :ivar subsampled: The subsampled plates, by name.
    :ivar batched: Those of them whose indices are an argument, and so are taken for one batch of many.
    :ivar parts: Runs whose weighted sum is the density on all the data that can be reached.
    """

    def __init__(
        self,
        model: Callable,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
        handlers: Sequence[Messenger] = (),
        data: Sequence[str] = (),
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a callable Pyro model, but got {type(model).__name__}.")
        self.model, self.hide_fns = peel_blocks(model)
        self.hide_fns.append(lambda msg: msg["name"] in data)
        self.args, self.kwargs = tuple(args), dict(kwargs or {})
        given = [a for a in (*self.args, *self.kwargs.values()) if isinstance(a, Tensor) and a.is_floating_point()]
        self._like = torch.zeros((), dtype=given[0].dtype, device=given[0].device) if given else torch.zeros(())
        self.nesting = 0
        self.parts = [Part(1.0, {})]
        self.batched: list[str] = []
        self.prototype = self._explore({}, handlers)
        self.subsampled = {
            name: Plate(name, 0, int(msg["fn"].size), len(msg["value"]), opaque=False)
            for name, msg in self.prototype.subsamples.items()
            if len(msg["value"]) < msg["fn"].size
        }
        unobserved = [msg for msg in self.prototype.sites.values() if not msg["is_observed"]]
        self.enumerated = [msg["name"] for msg in unobserved if _is_enumerated(msg)]
        self.hidden = [msg["name"] for msg in unobserved if self._is_hidden(msg) and not _is_enumerated(msg)]
        names = [msg["name"] for msg in unobserved if msg["name"] not in self.enumerated + self.hidden]
        _refuse_variational_process(self.model, names)
        if self.subsampled:
            self._reach_all_rows(names)
        self.sites = [self._describe(self.prototype.sites[name]) for name in names]
        self.nesting = max((len(msg["fn"].batch_shape) for msg in self.prototype.sites.values()), default=0)
        self.params: dict[str, Tensor] = {}  # One that goes by several names is listed under the first.
        for name, leaf in self.prototype.params.items():
            if leaf.requires_grad and all(leaf is not known for known in self.params.values()):
                self.params[name] = leaf
        self.dim = sum(site.size for site in self.sites)
        self.dtype = max((site.dtype for site in self.sites), key=lambda d: d.itemsize, default=self._like.dtype)
        self.device = self.prototype.sites[names[0]]["value"].device if names else self._like.device

    @property
    def opaque(self) -> list[Plate]:
        """The subsampled plates whose data come already cut to a batch, so that the other rows cannot be reached."""
        return [plate for plate in self.subsampled.values() if plate.opaque]

    def names(self, site_kind: str) -> list[str]:
        return [name for name, msg in self.prototype.sites.items() if kind(msg) == site_kind]

    def all_rows(self) -> Rows:
        return {name: torch.arange(plate.size) for name, plate in self.subsampled.items() if not plate.opaque}

    def run(
        self,
        fill: Callable[[Message, Run], Tensor | None],
        rows: Rows | None = None,
        handlers: Sequence[Messenger] = (),
        validate: Validation = False,
    ) -> Run:
        """Run the model once. ``handlers`` go from outermost to innermost, inside the :class:`Run`."""
        with validating(validate), plate_rows(self.parts[0].rows if rows is None else rows), ExitStack() as stack:
            run = stack.enter_context(Run(fill))
            for handler in handlers:
                stack.enter_context(handler)
            self.model(*self.args, **self.kwargs)
        return run

    def run_free(
        self, pieces: Sequence[Tensor], rows: Rows | None = None, validate: Validation = False, hidden: float = 0.0
    ) -> tuple[Run, list[Tensor], list[Tensor]]:
        """Run at unconstrained values, enumerating. Also gives each site's full-size value and log Jacobian."""
        given = {site.name: (site, value) for site, value in zip(self.sites, pieces)}
        values: dict[str, Tensor] = {}
        log_dets: dict[str, Tensor] = {}

        def fill(msg: Message, run: Run) -> Tensor | None:
            name = msg["name"]
            if name in self.hidden:
                return self.neutral(msg, hidden)
            if name not in given:
                raise intermittent_site(name)
            site, value = given[name]
            opaque = [plate for plate in site.plates if plate.opaque]
            try:
                values[name], log_dets[name] = site.constrain(bijection(msg), value)
            except RuntimeError as error:
                if not opaque:
                    raise
                raise ModelError(
                    f"Site '{name}' has bounds for each row of the subsampled plate '{opaque[0].name}', of which "
                    "only a batch is given. Pass all the rows, and index them with the plate's indices."
                ) from error
            value = values[name]
            for plate in opaque:
                indices = run.subsamples[plate.name]["value"].to(value.device)
                value = value.index_select(plate.dim - site.event_dim, indices)
            # Dimensions of enumeration come first, in a distribution that depends on an enumerated site.
            shape = msg["fn"].shape()
            enumerated = len(shape) - value.dim() if self.enumerated else 0
            if value.shape != shape[enumerated:]:
                raise ModelError(f"Site '{name}' changes its shape from run to run of the model. {_STATIC_SITES}")
            return value

        run = self.run(fill, rows, self.enumerator(), validate)
        for name in given.keys() - values.keys():
            raise intermittent_site(name)
        return run, [values[name] for name in given], [log_dets[name] for name in given]

    def enumerator(self) -> list[Messenger]:
        return [EnumMessenger(-1 - self.nesting)] if self.enumerated else []

    def neutral(self, msg: Message, spread: float = 0.0) -> Tensor:
        """A value in the site's support: the image of zero, or of a random point within ``spread`` of it."""
        fn = msg["fn"]
        if is_discrete(fn) and (_is_enumerated(msg) or self._is_hidden(msg)):
            return fn.enumerate_support()[0] if fn.has_enumerate_support else fn.sample()
        if self._is_hidden(msg) and "sphere" in repr(fn.support).lower():
            return fn.sample()
        transform = bijection(msg)
        zero = next(tensors_of(fn), self._like).detach().new_zeros(_free_shape(transform, fn.shape()))
        return transform(spread * (2 * torch.rand_like(zero) - 1) if spread else zero)

    def _explore(self, rows: Rows, handlers: Sequence[Messenger] = ()) -> Run:
        def fill(spread: float, msg: Message, run: Run) -> Tensor:
            return self.neutral(msg, spread)

        for spread in _SPREADS:
            try:
                with torch.no_grad():
                    return self.run(partial(fill, spread), rows, handlers)
            except torch.linalg.LinAlgError as error:
                failure = error
        raise ModelError(f"Found no starting point at which the model runs: {failure}") from failure

    def _is_hidden(self, msg: Message) -> bool:
        return any(hide(msg) for hide in self.hide_fns)

    def _reach_all_rows(self, latents: list[str]) -> None:
        """Find which subsampled plates can show any rows that they are given, and plan runs that cover them all."""
        first = self.prototype
        local = {frame.name for name in latents for frame in first.sites[name]["cond_indep_stack"]}
        parts = self.parts
        for plate in sorted(self.subsampled.values(), key=lambda plate: -plate.size):
            if plate.name in first.chosen:
                if is_argument(first.subsamples[plate.name]["value"], (self.args, self.kwargs)):
                    self.batched.append(plate.name)
                elif not is_sample_of_all(plate, lambda: self._explore({})):
                    plate.opaque = True
                    continue

            # A sum over an enumerated site does not split over rows.
            whole = len(parts) > 1 or plate.name in local or bool(self.enumerated)
            count = 1 if whole else math.ceil(plate.size / PART_ROWS)
            pieces = [torch.arange(start, plate.size, count) for start in range(count)]
            trial = [
                Part(part.weight * len(piece) / plate.size, part.rows | {plate.name: piece})
                for part in parts
                for piece in pieces
            ]
            try:
                run = self._explore(trial[0].rows)
                plate.opaque = not shows_its_rows(plate, run) or is_weighted_by_hand(plate, first, self._explore)
            except (RuntimeError, ValueError, IndexError, AssertionError):
                plate.opaque = True
            if not plate.opaque:
                parts = trial
                self.prototype = run
        self.parts = parts

    def _describe(self, msg: Message) -> Site:
        fn, name, plates = msg["fn"], msg["name"], []
        shape = list(fn.shape())
        for frame in msg["cond_indep_stack"]:
            known = self.subsampled.get(frame.name)
            if frame.vectorized:
                size = int(frame.full_size or frame.size)
                plate = Plate(frame.name, frame.dim, size, batch=size, opaque=False)
                if known:
                    plate.batch, plate.opaque = known.batch, known.opaque
                    shape[frame.dim - fn.event_dim] = size
                plates.append(plate)
            elif known:
                raise ModelError(
                    f"Site '{name}' is latent in the subsampled loop '{frame.name}'. Write the plate as "
                    "`with pyro.plate(...)`, or leave out its subsampling."
                )
        free_shape = list(_free_shape(bijection(msg), torch.Size(shape)))
        site = Site(name, shape, free_shape, fn.event_dim, plates, msg["value"].dtype, is_rising(fn.support))
        if is_circular(fn):
            site.rising = False
            site.centre = msg["value"].new_zeros(shape)
        return site


def intermittent_site(name: str) -> ModelError:
    return ModelError(f"Site '{name}' appears in only some runs of the model. {_STATIC_SITES}")


def _refuse_variational_process(model: Callable, latents: Sequence[str]) -> None:
    """Refuse Pyro's variational Gaussian processes, whose likelihood reads their own guide and not the latent."""
    gp, process = sys.modules.get("pyro.contrib.gp.models"), getattr(model, "__self__", None)
    if gp is None or not isinstance(process, gp.VariationalGP | gp.VariationalSparseGP):
        return
    for name in latents:
        if name.rpartition(".")[2] in ("f", "u"):
            raise ModelError(
                f"The likelihood of a {type(process).__name__} reads the parameters of its own guide, and not site "
                f"'{name}', so no other guide can fit that site. Use GPRegression, or write the process as a "
                "MultivariateNormal site of your own model."
            )


def _is_enumerated(msg: Message) -> bool:
    return msg["infer"].get("enumerate") == "parallel" and msg["fn"].has_enumerate_support


def _free_shape(transform: Transform, shape: torch.Size) -> torch.Size:
    """``transform.inverse_shape(shape)``, which for an affine map would spend most of a second importing SymPy."""
    if type(transform) is IndependentTransform:
        return _free_shape(transform.base_transform, shape)
    if type(transform) is ComposeTransform:
        for part in reversed(transform.parts):
            shape = _free_shape(part, shape)
        return shape
    if type(transform) is AffineTransform:
        return torch.Size(np.broadcast_shapes(shape, np.shape(transform.loc), np.shape(transform.scale)))
    return torch.Size(transform.inverse_shape(shape))
