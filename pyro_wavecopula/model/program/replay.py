"""Runs the model at posterior draws, for what the guide does not draw itself."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import torch
from pyro import poutine
from pyro.infer import infer_discrete
from torch import Tensor
from torch.autograd.function import Function, FunctionCtx
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal
from torch.overrides import TorchFunctionMode

from ...errors import ModelError
from ...tapes.routes import agree
from ..sandbox.handlers import Message, Run
from ..sandbox.isolation import PROBE_SEED, foreign_random_state, isolated, patched, plate_rows, seeded
from ..sandbox.vectorise import quiet_vmap, rows_at_once
from .program import Program
from .sites import core

Values = dict[str, Tensor]


def key(group: str, name: str) -> str:
    """Where a chunk of draws holds another quantity of site ``name``. It cannot be taken for a site's name."""
    return f"{group}\0{name}"


def over_draws(program: Program, fn: Callable[[Values], Values], chunks: Iterable[Values]) -> Iterator[Values]:
    """Each chunk of draws, with ``fn`` of each draw added: by vmap if that agrees with a plain run, else in a loop."""
    elements = sum(msg["fn"].shape().numel() for msg in program.prototype.sites.values()) * len(program.parts)
    size = rows_at_once(2 * elements)  # Each element has a value, and its distribution's parameters.
    untried: list[Callable[[Values], Values]] = [fn, partial(_with_batched_buffers, fn)]
    trusted = None
    for chunk in chunks:
        for part in zip(*(value.split(size) for value in chunk.values())):
            values = dict(zip(chunk, part))
            with torch.no_grad():
                found = _vmapped(trusted, values) if trusted else None
                while untried and not trusted:
                    candidate = untried.pop(0)
                    found = _vmapped(candidate, values)
                    trusted = candidate if found is not None and _agrees(fn, candidate, values, found) else None
                if found is None or not trusted:
                    results = [fn(dict(zip(chunk, draw))) for draw in zip(*part)]
                    found = {name: torch.stack([result[name] for result in results]) for name in results[0]}
            yield values | found


def _vmapped(fn: Callable[[Values], Values], values: Values) -> Values | None:
    try:
        return quiet_vmap(fn, "different")(values)
    except (RuntimeError, TypeError, ValueError):
        return None


class _BatchedBuffers(TorchFunctionMode):
    """Under vmap, gives each draw its own copy of a new tensor, so that it can be filled in place.

    Many distributions are sampled in that way, as in ``torch.empty(shape).normal_()``. It also allows
    ``Tensor.data``, which Pyro's enumeration reads.
    """

    def __init__(self, batched: Tensor) -> None:
        super().__init__()
        self._batched = batched

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        if func == Tensor.data.__get__:  # type: ignore[attr-defined]
            return args[0].detach()
        made = func(*args, **(kwargs or {}))
        if func in (torch.empty, torch.zeros, Tensor.new, Tensor.new_empty, Tensor.new_zeros):
            return self._batched.new_empty(made.shape, dtype=made.dtype, device=made.device).copy_(made)
        return made


def _with_batched_buffers(fn: Callable[[Values], Values], values: Values) -> Values:
    """``fn(values)``, with some operations that vmap refuses replaced by equivalent ones."""
    original = vars(Function)["apply"].__func__

    def apply(cls: type[Function], /, *args: Any, **kwargs: Any) -> Any:
        """vmap refuses a custom gradient of the older style, such as Dirichlet's. No gradient is needed here."""
        if torch.is_grad_enabled() or cls.setup_context is not Function.setup_context:
            return original(cls, *args, **kwargs)
        return cls.forward(FunctionCtx(), *args, **kwargs)

    with _BatchedBuffers(next(iter(values.values()))), patched(Function, "apply", classmethod(apply)):
        return fn(values)


def _agrees(fn: Callable[[Values], Values], batchable: Callable, values: Values, found: Values) -> bool:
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
            found = _vmapped(batchable, {name: value[-1:] for name, value in values.items()}) or {}
    return all(name in found and _same(found[name][-1], value) for name, value in expected.items())


def _same(batched: Tensor, plain: Tensor) -> bool:
    tolerance = torch.finfo(plain.dtype).eps ** (1 / 3) if plain.is_floating_point() else 0.0
    return agree(batched.double(), plain.double(), tolerance)


def run_at(program: Program, values: Values, enumerate_rest: bool = False, resized: Collection[str] = ()) -> Run:
    """One run on all the rows. A site with no value is drawn from the model, or else enumerated.

    :param resized: Sites whose values have another shape than the model now asks for. See :func:`_resize`.
    """

    def fill(msg: Message, run: Run) -> Tensor | None:
        if msg["name"] not in values:
            return msg["fn"].sample()
        if msg["name"] in resized:
            return _resize(values[msg["name"]], msg)
        value = values[msg["name"]]
        for frame in msg["cond_indep_stack"]:
            if frame.vectorized and any(plate.name == frame.name for plate in program.opaque):
                rows = run.subsamples[frame.name]["value"].to(value.device)
                value = value.index_select(frame.dim - msg["fn"].event_dim, rows)
        return value

    given = {name: values[name] for name in program.enumerated if name in values}
    handlers = [*program.enumerator(), poutine.condition(data=given)] if enumerate_rest else []
    return program.run(fill, program.all_rows(), handlers)


def _resize(fitted: Tensor, msg: Message) -> Tensor:
    """A value of the site whose leading entries are ``fitted``. Any others are drawn from the model given those."""
    fn, fresh = core(msg["fn"]), msg["fn"].sample()
    is_gaussian = isinstance(fn, MultivariateNormal | LowRankMultivariateNormal)
    has_same_events = fitted.shape[fitted.dim() - len(fn.event_shape) :] == fn.event_shape
    if fitted.dim() != fresh.dim() or not (has_same_events or is_gaussian):
        raise ModelError(
            f"Site '{msg['name']}' was fitted with shape {tuple(fitted.shape)}, and its {type(fn).__name__} cannot be "
            f"continued to shape {tuple(fresh.shape)}. Write it with one entry for each member of a plate, or pass "
            f"redraw=['{msg['name']}']."
        )
    padding = [side for old, new in zip(fitted.shape[::-1], fresh.shape[::-1]) for side in (0, new - old)]
    is_kept = torch.nn.functional.pad(torch.ones(fitted.shape, dtype=torch.bool, device=fitted.device), padding)
    fitted = torch.nn.functional.pad(fitted, padding)
    if not has_same_events:
        # With x = loc + L ε, the leading entries of x fix those of ε, and the rest of ε is independent of them.
        shift = torch.linalg.solve_triangular(fn.scale_tril, (fitted - fresh)[..., None], upper=False)
        fresh = fresh + (fn.scale_tril @ torch.where(is_kept[..., None], shift, 0.0))[..., 0]
    return torch.where(is_kept, fitted, fresh)


def with_discrete(program: Program, chunks: Iterable[Values]) -> Iterator[Values]:
    """The draws, with the enumerated sites added. Those are drawn from their exact posterior given each draw."""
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

    chunks = iter(chunks)
    for first in chunks:
        every = chain([first], chunks)
        yield from every if program.enumerated[0] in first else over_draws(program, draw, every)
