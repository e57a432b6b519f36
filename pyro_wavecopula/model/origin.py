"""Points from which to start, and the checks of the data that need one."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from pyro.distributions import MaskedDistribution
from pyro.infer.autoguide.initialization import InitMessenger
from torch import Tensor

from ..errors import ModelError
from .handlers import Run
from .joint import Joint
from .program import Program
from .sites import Message, bijection, kind, split

_RANDOM_TRIES = 30


def given_origin(program: Program, init_loc_fn: Callable) -> Tensor:
    """The unconstrained point that one of Pyro's initialisers chooses."""
    with torch.no_grad():
        return _flatten(program, program.run(lambda msg, run: None, handlers=[InitMessenger(init_loc_fn)]))


def prior_origin(program: Program) -> Tensor:
    """The centre of each prior, where it has one in closed form. Nothing is drawn, so vague priors are safe."""

    def centre(msg: Message, run: Run) -> Tensor:
        fn, neutral = msg["fn"], program.neutral(msg)
        if kind(msg) != "latent":
            return neutral
        plain = fn.base_dist if isinstance(fn, torch.distributions.Independent) else fn
        for guess in (lambda: plain.icdf(torch.full_like(neutral, 0.5)), lambda: fn.mean):
            try:
                value = guess().expand_as(neutral).to(neutral.dtype)
                if fn.support.check(value).all() and bijection(msg).inv(value).isfinite().all():
                    return value
            except (NotImplementedError, AttributeError, ModelError):
                continue
        return neutral

    try:
        with torch.no_grad():
            return _flatten(program, program.run(centre))
    except torch.linalg.LinAlgError:
        return torch.zeros(program.dim, dtype=program.dtype, device=program.device)


def find_origin(joint: Joint, given: Tensor | None = None) -> Tensor:
    """A point with a finite density and gradient: ``given``, or the best of a few. The data are checked there."""
    program, shards, complaint = joint.program, joint.shards, None
    _check_shapes(program)
    for point in [given] if given is not None else _candidates(joint):
        problem = joint.culprit(point)
        if not shards.max(problem is not None):
            with torch.no_grad():
                joint.by_site(point, validate=True)
            return point
        complaint = complaint or problem or "the density fails in another process"
        if advice := _non_finite_data(program):
            raise ModelError(f"Found no finite starting point: {complaint}. {advice}")
    place = "At init_loc_fn's values" if given is not None else "Found no finite starting point:"
    raise ModelError(
        f"{place} {complaint}. Check that site's data and parameters, or give the guide another init_loc_fn."
    )


def mark_idle(joint: Joint, origin: Tensor) -> None:
    """Find the elements of latent sites that are masked out, and that nothing else reads."""
    program = joint.program
    masked = [site for site in program.sites if _has_mask(program.prototype.sites[site.name])]
    if not masked or program.opaque or len(program.parts) > 1:
        return
    free = [(piece + 0.1 * torch.rand_like(piece)).requires_grad_() for piece in split(program.sites, origin)]
    with torch.enable_grad():
        total = sum(joint.terms(program.run_free(free)[0], []).values(), sum(0 * piece.sum() for piece in free))
        gradients = torch.autograd.grad(total, free)  # type: ignore[arg-type]
    for site, gradient in zip(program.sites, gradients):
        idle = (joint.shards.sum(gradient.abs()) == 0).reshape(*site.batch_shape, -1).all(-1)
        if any(site is other for other in masked) and idle.any():
            site.idle = idle


def _candidates(joint: Joint) -> Iterator[Tensor]:
    centre = joint.shards.first(prior_origin(joint.program))
    points = [centre, torch.zeros_like(centre)]
    if centre.any():
        points.sort(key=lambda point: -_height(joint, point))
    yield from points
    for attempt in range(_RANDOM_TRIES):
        yield points[attempt % 2] + (0.1 + attempt / 5) * (2 * torch.rand_like(centre) - 1)


def _height(joint: Joint, point: Tensor) -> float:
    try:
        with torch.no_grad():
            height = joint(point).double()
    except torch.linalg.LinAlgError:
        height = torch.tensor(torch.nan, dtype=torch.float64)
    return joint.shards.sum(height).nan_to_num(-torch.inf).item()


def _flatten(program: Program, run: Run) -> Tensor:
    pieces = []
    for site in program.sites:
        msg = run.sites[site.name]
        value = torch.as_tensor(msg["value"], dtype=site.dtype)
        if value.shape != msg["fn"].shape() and value.numel() > 1 and list(value.shape) != site.shape:
            raise ModelError(f"Site '{site.name}' has shape {tuple(site.shape)}, but starts with {tuple(value.shape)}.")
        free = bijection(msg).inv(value)
        if not free.isfinite().all():
            raise ModelError(f"init_loc_fn starts site '{site.name}' outside its support, or on its edge.")
        for plate in site.plates:
            position = len(site.batch_shape) + plate.dim
            if plate.opaque and free.dim() == len(site.free_shape) and free.shape[position] != plate.size:
                free = free.mean(position, keepdim=True)
        pieces.append(free.expand(site.free_shape).reshape(-1).to(program.dtype))
    return torch.cat(pieces)


def _has_mask(msg: Message) -> bool:
    fn = msg["fn"]
    while not isinstance(fn, MaskedDistribution) and isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    return msg["mask"] is not None or isinstance(getattr(fn, "_mask", None), Tensor)


def _check_shapes(program: Program) -> None:
    for name, msg in program.prototype.sites.items():
        if kind(msg) == "observed" and isinstance(msg["value"], Tensor):
            expected, actual = msg["fn"].shape(), msg["value"].shape
            try:
                # torch's own broadcast_shapes takes most of a second to import.
                crossed = np.prod(np.broadcast_shapes(expected, actual)) > max(expected.numel(), actual.numel())
            except ValueError:
                crossed = True
            planned = {frame.dim for frame in msg["cond_indep_stack"]}
            if crossed and not (len(planned) > 1 and len(actual) <= len(expected)):
                raise ModelError(
                    f"The data of site '{name}' have shape {tuple(actual)}, which does not line up with its "
                    f"distribution's shape {tuple(expected)}. Reshape one of them."
                )


def _non_finite_data(program: Program) -> str | None:
    named = {f"Argument {position + 1}": arg for position, arg in enumerate(program.args)}
    named |= {f"Argument '{key}'": arg for key, arg in program.kwargs.items()}
    observed = {name: msg["value"] for name, msg in program.prototype.sites.items() if kind(msg) == "observed"}
    for label, value in ({f"The data of site '{name}'": value for name, value in observed.items()} | named).items():
        if isinstance(value, Tensor) and (count := int(value.isnan().sum())):
            return f"{label}: {count} NaN. Drop those rows, or fill them with any finite value and mask them."
    return None
