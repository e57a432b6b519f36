"""Finds an unconstrained point with a finite log density and gradient, and checks the model's data there."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from pyro.distributions import MaskedDistribution
from pyro.infer.autoguide.initialization import InitMessenger
from torch import Tensor
from torch.distributions import MixtureSameFamily, constraints, identity_transform

from ..errors import REJECTIONS, ModelError
from ..model.density.joint import Joint
from ..model.program.program import Program
from ..model.program.sites import Site, bijection, columns, core, kind, support_of
from ..model.sandbox.handlers import Message, Run
from ..model.witness.culprit import culprit

#: How many random points are tried as a start, and how much further out each may be than the last.
_RANDOM_TRIES = 30
_SPREAD_GROWTH = 0.2
#: The density must also be finite about this far to either side.
_NEARBY = 1e-6
#: An angle's gradient is read at this many points around its circle, in this many sweeps over the sites.
_ANGLE_SHIFTS = 6
_ANGLE_SWEEPS = 2
#: A model does not treat an angle as periodic if a step of this length across ±π changes its log density by this much.
_SEAM_STEP = 1e-4
_SEAM_JUMP = 0.1


def given_point(program: Program, init_loc_fn: Callable) -> Tensor:
    """The unconstrained point that one of Pyro's initialisers chooses."""

    def choose(msg: Message) -> Tensor:
        if msg["name"] in program.enumerated + program.hidden:
            return program.neutral(msg)
        if isinstance(core(msg["fn"]), MixtureSameFamily):
            msg = msg | {"fn": _Mixture(msg["fn"], True)}
        return init_loc_fn(msg)

    with torch.no_grad():
        return _flatten(program, program.run(lambda msg, run: None, handlers=[InitMessenger(choose)]))


class _Mixture(MaskedDistribution):
    """A mixture with a support that Pyro's initialisers can map to."""

    @property
    def support(self) -> constraints.Constraint:
        return support_of(self.base_dist)


def prior_centre(program: Program) -> Tensor:
    """The centre of each prior, where it has one in closed form. Nothing is drawn, so vague priors are safe."""

    def centre(msg: Message, run: Run) -> Tensor:
        fn = msg["fn"]
        neutral = program.neutral(msg)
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


def find_initial_point(joint: Joint, given: Tensor | None = None) -> Tensor:
    """A point with a finite density and gradient: ``given``, or the best of a few. The data are checked there."""
    program, shards = joint.program, joint.shards
    complaint = None
    _check_shapes(program)
    for point in [given] if given is not None else _candidates(joint):
        problem = culprit(joint, point)
        if given is None and not shards.max(problem is not None):
            problem = _problem_nearby(joint, point)
        if not shards.max(problem is not None):
            return _with_angles_centred(joint, point, search=given is None)
        complaint = complaint or problem or "the density fails in another process"
        if advice := _non_finite_data(program):
            raise ModelError(f"Found no finite starting point: {complaint}. {advice}")
    place = "At init_loc_fn's values" if given is not None else "Found no finite starting point:"
    raise ModelError(
        f"{place} {complaint}. Check that site's data and parameters, or give the guide another init_loc_fn."
    )


def _problem_nearby(joint: Joint, point: Tensor) -> str | None:
    """What fails right beside a point on the edge of the support, such as (½, ½) for shares with a sum under 1."""
    step = _NEARBY * torch.arange(1, 1 + len(point)).to(point).sin()
    for moved in (point + step, point - step):
        if not math.isfinite(_log_density(joint, moved)):
            return culprit(joint, moved)
    return None


def _with_angles_centred(joint: Joint, point: Tensor, search: bool) -> Tensor:
    """The point, with zero for each angle's coordinates. The centres move to the point, or on to the posterior.

    An angle's coordinate leaves out the point opposite its centre, so the posterior should be far from there.
    """
    sites, point = joint.program.sites, point.clone()
    angles = [site for site in sites if site.centre is not None]
    for site in angles:
        at = columns(sites, [site.name])
        value = site.transform(identity_transform)(point[at].reshape(site.shape).to(site.dtype))
        site.centre = joint.shards.first(value)
        point[at] = 0
    if not search:
        return point

    for site in _ANGLE_SWEEPS * angles:
        before = site.centre
        site.centre = _circular_mode(joint, site, point)
        if joint.shards.max(culprit(joint, point) is not None):
            site.centre = before
    return point


def _circular_mode(joint: Joint, site: Site, point: Tensor) -> Tensor:
    """Each element's μ in the first harmonic κ cos(θ - μ) of the log density, or 0 if the density jumps at ±π.

    With g the derivative in θ, and shifts s spaced evenly around the circle, μ = atan2(Σ g(s) cos s, -Σ g(s) sin s).
    """
    assert site.centre is not None
    zero = torch.zeros_like(site.centre)

    def log_density_at(angle: float) -> float:
        site.centre = zero + angle
        return _log_density(joint, point)

    before, last, first = (log_density_at(math.pi + steps * _SEAM_STEP) for steps in (-3, -1, 1))
    rounding = torch.finfo(site.dtype).eps * abs(last)
    if not abs(first - last) <= _SEAM_JUMP + 10 * (abs(last - before) + rounding):
        return zero

    at = columns(joint.program.sites, [site.name])
    sine, cosine = zero, zero
    for index in range(_ANGLE_SHIFTS):
        shift = 2 * math.pi * (index + 0.5) / _ANGLE_SHIFTS
        site.centre = zero + shift
        gradient = _gradient(joint, point)[at].reshape(site.shape).to(site.dtype)
        sine = sine + gradient * math.cos(shift)
        cosine = cosine - gradient * math.sin(shift)
    return torch.atan2(sine, cosine)


def _gradient(joint: Joint, point: Tensor) -> Tensor:
    point = point.detach().requires_grad_()
    try:
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad(joint(point), point)
    except REJECTIONS:
        gradient = torch.zeros_like(point)
    return joint.shards.sum(gradient.nan_to_num(0, 0, 0))


def _candidates(joint: Joint) -> Iterator[Tensor]:
    centre = joint.shards.first(prior_centre(joint.program))
    points = [centre, torch.zeros_like(centre)]
    if centre.any():
        points.sort(key=lambda point: -_log_density(joint, point))
    yield from points
    for attempt in range(_RANDOM_TRIES):
        yield points[attempt % 2] + (attempt + 0.5) * _SPREAD_GROWTH * (2 * torch.rand_like(centre) - 1)


def _log_density(joint: Joint, point: Tensor) -> float:
    try:
        with torch.no_grad():
            log_density = joint(point).double()
    except ModelError:
        raise
    except (*REJECTIONS, RuntimeError, IndexError):  # As from a bad category, which the validated run will name.
        log_density = torch.tensor(torch.nan, dtype=torch.float64)
    return joint.shards.sum(log_density).nan_to_num(-torch.inf).item()


def _flatten(program: Program, run: Run) -> Tensor:
    """The unconstrained point of a run's latents. Each angle is centred on its value."""
    pieces = []
    for site in program.sites:
        msg = run.sites[site.name]
        value = torch.as_tensor(msg["value"], dtype=site.dtype)
        if value.shape != msg["fn"].shape() and value.numel() > 1 and list(value.shape) != site.shape:
            raise ModelError(f"Site '{site.name}' has shape {tuple(site.shape)}, but starts with {tuple(value.shape)}.")
        unconstrained = bijection(msg).inv(value)
        if not unconstrained.isfinite().all():
            raise ModelError(f"init_loc_fn starts site '{site.name}' outside its support, or on its edge.")
        for plate in site.plates:
            position = len(site.batch_shape) + plate.dim
            if (
                plate.opaque
                and unconstrained.dim() == len(site.free_shape)
                and unconstrained.shape[position] != plate.size
            ):
                unconstrained = unconstrained.mean(position, keepdim=True)
        unconstrained = unconstrained.expand(site.free_shape)
        if site.centre is not None:
            site.centre = unconstrained.clone()
            unconstrained = torch.zeros_like(unconstrained)
        pieces.append(unconstrained.reshape(-1).to(program.dtype))
    return torch.cat(pieces)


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
        if not isinstance(value, Tensor):
            continue
        stored = value if value.layout == torch.strided else value.to_sparse_coo().coalesce().values()
        if count := int(stored.isnan().sum()):
            return f"{label}: {count} NaN. Drop those rows, or fill them with any finite value and mask them."
    return None
