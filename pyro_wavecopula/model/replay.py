"""Runs the model at posterior draws, for what the guide does not draw itself."""

from collections.abc import Callable, Iterable, Iterator

import torch
from pyro import poutine
from pyro.infer import infer_discrete
from torch import Tensor

from ..errors import ModelError
from .handlers import Run
from .isolation import isolated, plate_rows
from .program import Program
from .sites import Message
from .vectorise import quiet_vmap

Values = dict[str, Tensor]
_CHUNK_ELEMENTS = 1_000_000


def over_draws(program: Program, fn: Callable[[Values], Values], chunks: Iterable[Values]) -> Iterator[Values]:
    """Each chunk of draws, joined by ``fn`` of each draw: under vmap if the model allows, and otherwise in a loop."""
    rows = sum(msg["fn"].shape().numel() for msg in program.prototype.sites.values()) * len(program.parts)
    size, vectorised = max(1, _CHUNK_ELEMENTS // max(1, rows)), True
    for chunk in chunks:
        for part in zip(*(value.split(size) for value in chunk.values())):
            values = dict(zip(chunk, part))
            with torch.no_grad():
                if vectorised:
                    try:
                        found = quiet_vmap(fn, "different")(values)
                    except (RuntimeError, TypeError, ValueError):
                        vectorised = False
                if not vectorised:
                    results = [fn(dict(zip(chunk, draw))) for draw in zip(*part)]
                    found = {name: torch.stack([result[name] for result in results]) for name in results[0]}
            yield values | found


def run_at(program: Program, values: Values, enumerate_rest: bool = False) -> Run:
    """One run on all the rows. A site with no value is drawn from the model, or else enumerated."""

    def fill(msg: Message, run: Run) -> Tensor | None:
        if msg["name"] not in values:
            return msg["fn"].sample()
        value = values[msg["name"]]
        for frame in msg["cond_indep_stack"]:
            if frame.vectorized and any(plate.name == frame.name for plate in program.opaque):
                value = value.index_select(frame.dim - msg["fn"].event_dim, run.subsamples[frame.name]["value"])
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
        yield from [chunk] if program.enumerated[0] in chunk else over_draws(program, draw, [chunk])
