"""Any trained guide as something to judge and to draw from: ours, one of Pyro's, or one that was written by hand."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoCallable, init_to_value
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..approximation import Approximation, Setup
from ..correction.proposal import BATCH, Proposal
from ..errors import ModelError
from ..guide.auto import AutoWaveletCopula
from ..model.density.joint import Joint
from ..model.program.program import Program
from ..model.program.replay import Values, key, over_draws
from ..model.program.shards import Shards
from ..model.program.sites import bijection, core, elementwise, is_discrete, is_rising, support_of
from ..model.sandbox.handlers import Message, Run
from ..model.sandbox.isolation import exclusive, isolated, plate_rows
from ..model.sandbox.mutation import ModelState
from ..model.target import Target, missing_density
from ..model.witness.reconcile import checked_density
from ..start.examine import examine
from ..start.first import make_setup

_LOG_PROB, _POINT = key("guide", "log_prob"), key("guide", "z")


class Subject(NamedTuple):
    """A guide, with the posterior that it stands for."""

    target: Target
    proposal: Proposal
    #: Our guide itself. For any other, a warm start, which gives chains their coordinates and is not judged.
    approximation: Approximation
    #: From a count and some latent sites' names to chunks of their draws.
    chunks: Callable[[int, Sequence[str]], Iterator[Values]]


@contextmanager
def read_guide(
    guide: Callable, model: Callable | None, args: tuple, kwargs: dict[str, Any] | None, needs_density: bool
) -> Iterator[Subject]:
    """Meanwhile, runs of the model leave its buffers alone.

    :param needs_density: Whether the guide is to be judged or corrected, and not only drawn from.
    """
    if not callable(guide):
        raise TypeError(f"guide must be a trained Pyro guide, but got {type(guide).__name__}.")
    if isinstance(guide, AutoWaveletCopula) and model is None:
        with guide.probing():
            approximation = guide.approximation()
            yield Subject(guide.target(args, kwargs), Proposal.of(approximation), approximation, approximation.chunks)
        return

    state = ModelState()
    with exclusive(), torch.inference_mode(False), state.kept():
        program = Program(_model_of(guide) if model is None else model, args, kwargs, [state])
        yield _from_trace(guide, program, needs_density)


def _model_of(guide: Callable) -> Callable:
    """An autoguide's model, without the initialiser that the guide wraps it in."""
    model = getattr(guide, "model", None)
    if not callable(model):
        raise TypeError("This guide does not know its model. Pass it too, as in check(guide, *args, model=model).")
    while isinstance(inner := getattr(model, "func", None), partial) and isinstance(inner.args[0], InitMessenger):
        model = inner.args[1]
    return model


def _from_trace(guide: Callable, program: Program, needs_density: bool) -> Subject:
    with torch.no_grad():
        sites = _run(guide, program)
    for site in program.sites:
        if site.name not in sites:
            raise ModelError(f"The guide does not draw site '{site.name}'. Pass the model's own guide, and its data.")
    has_exact_weights = needs_density and _has_exact_weights(guide, sites, program)

    example = init_to_value(values={site.name: sites[site.name]["value"] for site in program.sites})
    settings: dict[str, Any] = {"init_loc_fn": example, "warm_start": True}
    if not needs_density:
        settings = {"warm_start": False, "conditional": False, "copula": "independent"}
    options, joint = AutoWaveletCopula(program.model, **settings).options, Joint(program, Shards())
    with torch.enable_grad():
        recorded = examine(joint, options)
        density = checked_density(recorded) if needs_density and not missing_density(program) else None
        setup = make_setup(recorded, options, density)

    start = Approximation(setup, setup.initial_weights())
    batches = partial(_batches, guide, program, setup)
    proposal = Proposal.of(start)._replace(batches=batches, covers_support=has_exact_weights)
    return Subject(setup.target(joint, density), proposal, start, lambda count, _: _draws(guide, program, count))


def _has_exact_weights(guide: Callable, sites: dict[str, Message], program: Program) -> bool:
    """Whether the guide's log density is sure to be right, and to cover the model's supports.

    :raises ModelError: If it has no density over the latents: that takes one random number for each coordinate.
    """
    drawn = [msg for msg in sites.values() if not msg["is_observed"] and not isinstance(core(msg["fn"]), dist.Delta)]
    for msg in drawn:
        if is_discrete(msg["fn"]):
            raise ModelError(f"The guide draws the discrete site '{msg['name']}'. Enumerate it in the model alone.")
    count = sum(bijection(msg).inverse_shape(msg["fn"].shape()).numel() for msg in drawn)
    if count != program.dim:
        points = [site.name for site in program.sites if isinstance(core(sites[site.name]["fn"]), dist.Delta)]
        cause = f"it gives point estimates, as of '{points[0]}'" if points and count < program.dim else "they differ"
        raise ModelError(
            f"This guide has no density to judge: it draws {count} random numbers for {program.dim} latent "
            f"coordinates, so {cause}. Use a guide with a distribution for each latent, such as AutoNormal, or fit()."
        )

    def covers(name: str) -> bool:
        own, needed = (elementwise(support_of(nodes[name]["fn"])) for nodes in (sites, program.prototype.sites))
        # A Delta's Jacobian is whatever its author says, and bounds that are tensors may have been learned.
        is_fixed = not any(isinstance(bound, Tensor) for bound in vars(own).values())
        is_same = is_fixed and (type(own) is type(needed) or is_rising(own) and is_rising(needed))
        is_same = is_same and repr(vars(own)) == repr(vars(needed))
        return not isinstance(core(sites[name]["fn"]), dist.Delta) and is_same

    is_pyros = type(guide).__module__.startswith("pyro.infer.autoguide")
    is_automatic = is_pyros and not any(isinstance(part, AutoCallable) for part in getattr(guide, "modules", list)())
    has_angles = any(site.centre is not None for site in program.sites)
    return not has_angles and (is_automatic or all(covers(site.name) for site in program.sites))


def _run(guide: Callable, program: Program) -> dict[str, Message]:
    """The sample sites of one run of the guide, on all the rows."""
    with isolated(), plate_rows(program.all_rows()):
        nodes = poutine.trace(guide).get_trace(*program.args, **program.kwargs).nodes
    return {name: msg for name, msg in nodes.items() if msg["type"] == "sample" and not site_is_subsample(msg)}


def _draws(guide: Callable, program: Program, count: int, with_density: bool = False) -> Iterator[Values]:
    def draw(_: Values) -> Values:
        sites = _run(guide, program)
        values = {site.name: sites[site.name]["value"].reshape(site.shape) for site in program.sites}
        if not with_density:
            return values
        own = (msg for msg in sites.values() if not msg["is_observed"] or msg["name"] not in program.prototype.sites)
        with isolated():
            log_prob = sum(msg["fn"].log_prob(msg["value"]).double().sum() for msg in own)
        point, log_det = _unconstrained(program, values)
        return {_POINT: point, _LOG_PROB: log_prob + log_det}

    sizes = (min(BATCH, count - first) for first in range(0, count, BATCH))
    for chunk in over_draws(program, draw, ({"": torch.zeros(size, device=program.device)} for size in sizes)):
        yield {name: value for name, value in chunk.items() if name}


def _unconstrained(program: Program, values: Values) -> tuple[Tensor, Tensor]:
    """The flat vector z at which the latents have these values, and the log Jacobian determinant of the map from it."""
    sites, pieces, log_dets = {site.name: site for site in program.sites}, {}, []

    def fill(msg: Message, run: Run) -> Tensor:
        value, transform = values[msg["name"]], sites[msg["name"]].transform(bijection(msg))
        pieces[msg["name"]] = piece = transform.inv(value)
        log_dets.append(transform.log_abs_det_jacobian(piece, value).double().sum())
        return value

    program.run(fill, handlers=program.enumerator())
    return torch.cat([pieces[name].reshape(-1).double() for name in sites]), torch.stack(log_dets).sum()


def _batches(guide: Callable, program: Program, setup: Setup, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    for chunk in _draws(guide, program, count, with_density=True):
        for site, piece in zip(setup.sites, chunk[_POINT].split([site.size for site in setup.sites], 1)):
            if not piece.isfinite().all():
                raise ModelError(
                    f"The guide draws site '{site.name}' outside the model's support, or on its edge. Give the guide "
                    "that support, or work in float64."
                )
        yield chunk[_POINT], chunk[_LOG_PROB]
