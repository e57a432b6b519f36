"""Posterior predictive draws."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..approximation import Approximation, gather
from ..arguments import choose_sites
from ..errors import ModelError
from ..model.isolation import isolated
from ..model.program import Program
from ..model.replay import Values, over_draws, run_at, with_discrete
from ..model.sites import Message
from ..model.target import Target
from .draws import is_row_level, latent_chunks


def predict(
    approximation: Approximation,
    target: Target,
    args: tuple,
    kwargs: dict[str, Any] | None,
    count: int,
    sites: Sequence[str] | None,
    redraw: Sequence[str] | None,
) -> Values:
    """Posterior predictive draws for new arguments. See ``Fit.predict``."""
    old = target.program
    fitted = [site.name for site in old.sites] + old.enumerated
    # Hiding all that was not fitted lets new discrete sites through.
    new = Program(poutine.block(old.model, hide_fn=lambda msg: msg["name"] not in fitted), args, kwargs)
    if redraw is None:
        by_row = [name for name in fitted if is_row_level(old, name, old.names("observed"))]
        redraw = [] if _same_arguments(new, old) else by_row
    kept = [name for name in fitted if name not in choose_sites(redraw, fitted, "redraw")]
    _require_same_shapes(kept, new, old)
    known = [name for name in new.prototype.sites if name not in new.names("factor")]
    wanted = [name for name in known if name not in kept] if sites is None else choose_sites(sites, known)
    if not wanted:
        raise ModelError("The model has nothing to predict: a pyro.factor cannot be drawn. Use pyro.sample with obs=.")

    chunks = latent_chunks(approximation, target, count)
    chunks = with_discrete(old, chunks) if set(kept) & set(old.enumerated) else chunks
    # vmap needs one input even when every site is redrawn.
    chunks = ({f"unused/{k}" if k not in kept else k: v for k, v in chunk.items()} for chunk in chunks)
    chunks = with_predictions(new, chunks, wanted)
    return gather(({name: chunk[f"predicted/{name}"] for name in wanted} for chunk in chunks), count)


def with_predictions(program: Program, chunks: Iterable[Values], names: Sequence[str]) -> Iterator[Values]:
    """The draws, joined by the named sites under the key ``"predicted/<name>"``. Observed ones are drawn afresh."""
    observed, derived = program.names("observed"), program.names("deterministic")
    # Under obs_mask, a site only copies the data that it was given, and "<name>_observed" has their distribution.
    masked = [
        name for name in derived if f"{name}_observed" in observed and f"{name}_unobserved" in program.prototype.sites
    ]
    sources = {name: f"{name}_observed" if name in masked else name for name in names}

    def predict(values: Values) -> Values:
        sites = run_at(program, values).sites
        with isolated():
            drawn = {name: _replicate(sites[name]) for name in observed if name in sources.values()}
        return {f"predicted/{name}": drawn.get(source, sites[source]["value"]) for name, source in sources.items()}

    return over_draws(program, predict, chunks)


def _replicate(msg: Message) -> Tensor:
    fn = msg["fn"]
    batch = torch.broadcast_shapes(fn.batch_shape, msg["value"].shape[: msg["value"].dim() - fn.event_dim])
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


def _same_arguments(new: Program, old: Program) -> bool:
    pairs = [*zip(new.args, old.args), *((value, old.kwargs.get(key)) for key, value in new.kwargs.items())]
    return all(_same(*pair) for pair in pairs)


def _same(new: Any, old: Any) -> bool:
    if new is None or new is old:
        return True
    if isinstance(new, Tensor) and isinstance(old, Tensor):
        return new.shape == old.shape and bool((new == old).all())
    return isinstance(new, int | float | str) and new == old
