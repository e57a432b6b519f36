"""The fitted model under new arguments: posterior predictive draws, and the log-likelihood of new data."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..arguments import choose_sites, require_count
from ..errors import ModelError
from ..model.changes import Description, has_same_rows, require_unchanged
from ..model.density.joint import Joint
from ..model.program.program import Program
from ..model.program.replay import Values, key, over_draws, run_at, with_discrete
from ..model.program.shards import Shards
from ..model.sandbox.handlers import Message
from ..model.sandbox.isolation import isolated
from .likelihood import Likelihood
from .rows import likelihood_terms
from .source import Source, collect


class NewData:
    """The fitted model with new arguments, and which of its latent sites keep their fitted values. See ``Fit.predict``.

    :param as_fitted: The model's elements when it was fitted.
    :param fixed: The values to which an intervention sets some sites.
    """

    def __init__(
        self,
        source: Source,
        as_fitted: Description,
        args: tuple,
        kwargs: dict[str, Any] | None,
        keep: Sequence[str] | None,
        redraw: Sequence[str] | None,
        fixed: Values,
    ) -> None:
        self._source, self._as_fitted, self._fixed = source, as_fitted, fixed
        old = source.target.program
        fitted = [site.name for site in old.sites] + old.enumerated
        # Sites that were not fitted are hidden, so that a discrete one, such as a response of None, is not refused.
        new = self._program = Program(poutine.block(old.model, hide_fn=lambda m: m["name"] not in fitted), args, kwargs)
        self._known = [name for name in new.prototype.sites if name not in new.names("factor")]
        choose_sites(list(fixed), self._known, "The handler around predict()")

        named = choose_sites(keep or [], fitted, "keep")
        redrawn = choose_sites(redraw or [], fitted, "redraw")
        if both := [name for name in named if name in redrawn]:
            raise ValueError(f"keep and redraw both name '{both[0]}'. Leave it out of one.")
        if redraw is None:
            by_row = [name for name in fitted if name not in named and _is_row_level(old, name)]
            redrawn = by_row if by_row and not has_same_rows(Joint(new, Shards()), as_fitted) else []
            if undecided := [name for name in redrawn if name in new.prototype.sites and name not in fixed]:
                warnings.warn(
                    f"These are not the training rows, so the fitted values of {undecided} were not used: they were "
                    f"drawn anew from their prior. For new, unrelated rows, pass redraw={undecided}. For a forecast, "
                    f"or for the same rows under other covariates, pass keep={undecided}.",
                    stacklevel=3,
                )
        self._kept = [name for name in fitted if name not in redrawn and name not in fixed]
        self._shown = [name for name in self._known if name in redrawn + named or name not in fitted]

        now, before = _latent_shapes(new), _latent_shapes(old)
        self._resized = [name for name in self._kept if now.get(name, before[name]) != before[name]]
        for name in self._resized:
            if name not in named:
                raise ModelError(
                    f"Site '{name}' was fitted with shape {before[name]}, but has shape {now[name]} for these "
                    f"arguments. Pass keep=['{name}'] to give its leading entries their fitted values, or "
                    f"redraw=['{name}'] to draw all of it anew from its prior."
                )
            if new.opaque:
                raise ModelError(f"Resizing site '{name}' needs all the rows of plate '{new.opaque[0].name}'.")
        if fixed:
            new.model = poutine.condition(new.model, fixed)

    def predict(self, count: int, sites: Sequence[str] | None) -> Values:
        count = require_count("num_samples", count)
        wanted = choose_sites(self._shown if sites is None else sites, self._known)
        if not wanted:
            raise ModelError(
                "The model has nothing to predict: a pyro.factor cannot be drawn. Use pyro.sample with obs=."
            )
        chunks = with_predictions(self._program, self._chunks(count), wanted, list(self._fixed), self._resized)
        values = collect(chunks, count, [key("predicted", name) for name in wanted])
        return dict(zip(wanted, values.values()))

    def log_likelihood(self, count: int, sites: Sequence[str] | None) -> Values:
        count, program = require_count("num_samples", count), self._program
        if program.opaque:
            raise ModelError(f"log_likelihood() needs all the rows of plate '{program.opaque[0].name}'.")
        names = likelihood_terms(program, sites)
        latents = [name for name, msg in program.prototype.sites.items() if not msg["is_observed"]]

        def complete(values: Values) -> Values:
            run = run_at(program, values, resized=self._resized)
            return {name: run.sites[name]["value"] for name in latents}

        def chunks(count: int) -> Iterator[Values]:
            return over_draws(program, complete, self._chunks(count))

        likelihood = Likelihood(program, names, next(chunks(1)), given=self._kept)
        return collect(likelihood.by_site(chunks(count)), count)

    def _chunks(self, count: int) -> Iterator[Values]:
        """Posterior draws of the sites that are kept."""
        old, chunks = self._source.target.program, self._source.chunks(count)
        if set(self._kept) & set(old.enumerated):
            require_unchanged(self._source.target.joint, self._as_fitted)  # They are drawn given the training data.
            chunks = with_discrete(old, chunks)
        return only(chunks, self._kept)


def only(chunks: Iterable[Values], names: Sequence[str]) -> Iterator[Values]:
    """The draws with all but the named sites set aside. They are not dropped, since vmap needs at least one input."""
    return ({name if name in names else key("unused", name): value for name, value in c.items()} for c in chunks)


def with_predictions(
    program: Program,
    chunks: Iterable[Values],
    names: Sequence[str],
    fixed: Sequence[str] = (),
    resized: Sequence[str] = (),
) -> Iterator[Values]:
    """The draws, with each named site added under ``key("predicted", name)``.

    Observed sites are drawn afresh, except those ``fixed`` by an intervention.
    """
    observed = program.names("observed")
    # Under obs_mask, a site only copies the data that it was given, and "<name>_observed" has their distribution.
    masked = [
        name
        for name in program.names("deterministic")
        if f"{name}_observed" in observed and f"{name}_unobserved" in program.prototype.sites and name not in fixed
    ]
    sources = {name: f"{name}_observed" if name in masked else name for name in names}
    replicated = [name for name in observed if name in sources.values() and name not in fixed]

    def predict(values: Values) -> Values:
        sites = run_at(program, values, resized=resized).sites
        with isolated():
            drawn = {name: _replicate(sites[name]) for name in replicated}
        return {key("predicted", name): drawn.get(source, sites[source]["value"]) for name, source in sources.items()}

    return over_draws(program, predict, chunks)


def _replicate(msg: Message) -> Tensor:
    """A fresh draw of an observed site, as large as its data."""
    fn, value = msg["fn"], msg["value"]
    batch = torch.broadcast_shapes(fn.batch_shape, value.shape[: value.dim() - fn.event_dim])
    return (fn if batch == fn.batch_shape else fn.expand(batch)).sample()


def _is_row_level(program: Program, name: str) -> bool:
    """Whether a site has one value for each row of the data, by sharing an observed site's plates."""

    def plates(site: str) -> set[str]:
        return {frame.name for frame in program.prototype.sites[site]["cond_indep_stack"] if frame.vectorized}

    return bool(plates(name)) and any(plates(name) == plates(other) for other in program.names("observed"))


def _latent_shapes(program: Program) -> dict[str, tuple[int, ...]]:
    enumerated = {name: tuple(program.prototype.sites[name]["fn"].shape()) for name in program.enumerated}
    return enumerated | {site.name: tuple(site.shape) for site in program.sites}
