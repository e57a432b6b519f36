"""Posterior predictive draws."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..approximation import Approximation, gather
from ..arguments import choose_sites, require_count
from ..errors import ModelError
from ..model.program.program import Program
from ..model.program.replay import Values, over_draws, run_at, with_discrete
from ..model.program.snapshot import Snapshot
from ..model.sandbox.handlers import Message
from ..model.sandbox.isolation import PROBE_SEED, isolated, seeded
from ..model.sandbox.open_handlers import interventions
from ..model.target import Target
from .draws import is_row_level
from .source import Source

#: A snapshot looks this many SDs out. A change that matters only further out touches about 1% of the posterior.
_OUTER_SCORE = 2.5


def predict(
    source: Source,
    args: tuple,
    kwargs: dict[str, Any] | None,
    count: int,
    sites: Sequence[str] | None,
    redraw: Sequence[str] | None,
    snapshot: Snapshot,
) -> Values:
    """Posterior predictive draws for new arguments. See ``Fit.predict``.

    :param snapshot: The model as it was fitted.
    """
    count = require_count("num_samples", count)
    old = source.target.program
    fitted = [site.name for site in old.sites] + old.enumerated
    # Hiding all that was not fitted lets new discrete sites through.
    new = Program(poutine.block(old.model, hide_fn=lambda msg: msg["name"] not in fitted), args, kwargs)

    if redraw is None:
        by_row = [name for name in fitted if is_row_level(old, name, old.names("observed"))]
        redraw = by_row if by_row and not snapshot.has_same_rows(new) else []
    redrawn = choose_sites(redraw, fitted, "redraw")
    known = [name for name in new.prototype.sites if name not in new.names("factor")]
    fixed = interventions("predict()")
    choose_sites(list(fixed), known, "The handler around predict()")
    kept = [name for name in fitted if name not in redrawn and name not in fixed]
    _require_same_shapes(kept, new, old)

    if sites is None:
        sites = [name for name in known if name in redrawn or name not in fitted]
    wanted = choose_sites(sites, known)
    if not wanted:
        raise ModelError("The model has nothing to predict: a pyro.factor cannot be drawn. Use pyro.sample with obs=.")

    chunks = source.chunks(count)
    if set(kept) & set(old.enumerated):
        snapshot.require_unchanged(old)  # They are drawn given the training data.
        chunks = with_discrete(old, chunks)
    # vmap needs one input even when every site is redrawn.
    chunks = ({name if name in kept else f"unused/{name}": value for name, value in chunk.items()} for chunk in chunks)
    if fixed:
        new.model = poutine.condition(new.model, fixed)
    chunks = with_predictions(new, chunks, wanted, fixed=list(fixed))
    return gather(({name: chunk[f"predicted/{name}"] for name in wanted} for chunk in chunks), count)


@torch.no_grad()
def take_snapshot(approximation: Approximation, target: Target) -> Snapshot:
    """The model as it is now, at one draw and on either side of the posterior. They are the same at every call."""
    with seeded(PROBE_SEED):
        noise = approximation.setup.noise(1)
    z, _ = approximation.draw(torch.cat([noise, _OUTER_SCORE * noise.sign(), -_OUTER_SCORE * noise.sign()]))
    values = approximation.setup.values(z)
    typical, *outer = ({name: value[row] for name, value in values.items()} for row in range(len(z)))
    return Snapshot.of(target.program, typical, outer)


def with_predictions(
    program: Program, chunks: Iterable[Values], names: Sequence[str], fixed: Sequence[str] = ()
) -> Iterator[Values]:
    """The draws, joined by the named sites under the key ``"predicted/<name>"``.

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
        sites = run_at(program, values).sites
        with isolated():
            drawn = {name: _replicate(sites[name]) for name in replicated}
        return {f"predicted/{name}": drawn.get(source, sites[source]["value"]) for name, source in sources.items()}

    return over_draws(program, predict, chunks)


def _replicate(msg: Message) -> Tensor:
    """A fresh draw of an observed site, as large as its data."""
    fn, value = msg["fn"], msg["value"]
    batch = torch.broadcast_shapes(fn.batch_shape, value.shape[: value.dim() - fn.event_dim])
    return (fn if batch == fn.batch_shape else fn.expand(batch)).sample()


def _require_same_shapes(names: Sequence[str], new: Program, old: Program) -> None:
    now, before = _latent_shapes(new), _latent_shapes(old)
    for name in names:
        if name in now and now[name] != before[name]:
            raise ModelError(
                f"Site '{name}' was fitted with shape {before[name]}, but has shape {now[name]} "
                f"for these arguments. Keep its size, or pass redraw=['{name}'] to draw it anew from its prior."
            )


def _latent_shapes(program: Program) -> dict[str, tuple[int, ...]]:
    enumerated = {name: tuple(program.prototype.sites[name]["fn"].shape()) for name in program.enumerated}
    return enumerated | {site.name: tuple(site.shape) for site in program.sites}
