"""Runs the model at posterior draws, for what the guide does not draw itself."""

from collections.abc import Callable, Iterable, Iterator

import torch
from pyro import poutine
from pyro.infer import infer_discrete
from torch import Tensor

from ...errors import ModelError
from ...tapes.routes import agree
from ..sandbox.handlers import Message, Run
from ..sandbox.isolation import PROBE_SEED, foreign_random_state, isolated, plate_rows, seeded
from ..sandbox.vectorise import quiet_vmap
from .program import Program

Values = dict[str, Tensor]
#: Draws are batched so that the sites of one batch hold about this many numbers.
_CHUNK_ELEMENTS = 1_000_000


def over_draws(program: Program, fn: Callable[[Values], Values], chunks: Iterable[Values]) -> Iterator[Values]:
    """Each chunk of draws, joined by ``fn`` of each draw: by vmap if it agrees with a plain run, or in a loop."""
    elements = sum(msg["fn"].shape().numel() for msg in program.prototype.sites.values()) * len(program.parts)
    size = max(1, _CHUNK_ELEMENTS // max(1, elements))
    vectorised = None
    for chunk in chunks:
        for part in zip(*(value.split(size) for value in chunk.values())):
            values = dict(zip(chunk, part))
            with torch.no_grad():
                found = _vmapped(fn, values) if vectorised is not False else None
                if vectorised is None:
                    vectorised = found is not None and _agrees(fn, values, found)
                if found is None or not vectorised:
                    results = [fn(dict(zip(chunk, draw))) for draw in zip(*part)]
                    found = {name: torch.stack([result[name] for result in results]) for name in results[0]}
            yield values | found


def _vmapped(fn: Callable[[Values], Values], values: Values) -> Values | None:
    try:
        return quiet_vmap(fn, "different")(values)
    except (RuntimeError, TypeError, ValueError):
        return None


def _agrees(fn: Callable[[Values], Values], values: Values, found: Values) -> bool:
    """Whether a plain run at the last draw gives what vmap ``found``, or, if it is random, what vmap draws by one seed.

    vmap would give all the draws the same random numbers from NumPy or Python.
    """
    with seeded(PROBE_SEED):
        own, foreign = torch.get_rng_state(), foreign_random_state()
        expected = fn({name: value[-1].clone() for name, value in values.items()})
        if foreign_random_state() != foreign:
            return False
        on_cpu = all(value.is_cpu for value in expected.values())
        random = not on_cpu or not torch.equal(torch.get_rng_state(), own)
    if random:
        with seeded(PROBE_SEED):
            found = _vmapped(fn, {name: value[-1:] for name, value in values.items()}) or {}
    return all(name in found and _same(found[name][-1], value) for name, value in expected.items())


def _same(batched: Tensor, plain: Tensor) -> bool:
    tolerance = torch.finfo(plain.dtype).eps ** (1 / 3) if plain.is_floating_point() else 0.0
    return agree(batched.double(), plain.double(), tolerance)


def run_at(program: Program, values: Values, enumerate_rest: bool = False) -> Run:
    """One run on all the rows. A site with no value is drawn from the model, or else enumerated."""

    def fill(msg: Message, run: Run) -> Tensor | None:
        if msg["name"] not in values:
            return msg["fn"].sample()
        value = values[msg["name"]]
        for frame in msg["cond_indep_stack"]:
            if frame.vectorized and any(plate.name == frame.name for plate in program.opaque):
                rows = run.subsamples[frame.name]["value"].to(value.device)
                value = value.index_select(frame.dim - msg["fn"].event_dim, rows)
        return value

    return program.run(fill, program.all_rows(), program.enumerator() if enumerate_rest else ())


def with_discrete(program: Program, chunks: Iterable[Values]) -> Iterator[Values]:
    """The draws, joined by the enumerated sites, drawn from their exact posterior given each."""
    if program.opaque:
        raise ModelError(
            f"Drawing site '{program.enumerated[0]}' needs all the rows of plate '{program.opaque[0].name}'."
        )

    def draw(values: Values) -> Values:
        model = infer_discrete(poutine.condition(program.model, values), first_available_dim=-1 - program.nesting)
        with isolated(), plate_rows(program.all_rows()):
            nodes = poutine.trace(model).get_trace(*program.args, **program.kwargs).nodes
        shapes = {name: program.prototype.sites[name]["fn"].shape() for name in program.enumerated}
        return {name: nodes[name]["value"].reshape(shape) for name, shape in shapes.items()}

    for chunk in chunks:
        if program.enumerated[0] in chunk:
            yield chunk
        else:
            yield from over_draws(program, draw, [chunk])
