"""The user's model as plain Pyro runs it: validated, one point at a time, with no tape and no vmap.

Everything else is checked against this, so it uses none of the code that computes the fitted density.
"""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.infer.traceenum_elbo import _compute_dice_elbo
from pyro.poutine import Trace
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import prune_subsample_sites, site_is_subsample
from pyro.util import check_site_shape
from torch import Tensor
from torch.distributions import MixtureSameFamily, biject_to

from ...errors import REJECTIONS, ModelError
from ..program.program import Program, intermittent_site
from ..program.shards import Shards
from ..program.sites import Site, core, elementwise, support_of
from ..sandbox.handlers import Message
from ..sandbox.isolation import PROBE_SEED, Rows, isolated, plate_rows, seeded, user_validates


class Rejection(NamedTuple):
    site: str
    reason: str


class Reading(NamedTuple):
    """What the model says at one unconstrained point."""

    log_density: float  # On all the rows, Jacobian included. It is -inf if the point is rejected.
    magnitude: float  # The sum of the absolute values of its terms, to which its rounding error is proportional.
    by_site: dict[str, float]  # This process's terms, Jacobian included, of the sites that no enumeration reaches.
    values: dict[str, Tensor]  # The latents, as far as the run got.
    rejection: Rejection | None = None


class PlainModel:
    """Reads a model at unconstrained points.

    :param common_scale: The scale that the model shares with its guide, and that is divided out.
    :param check_shapes: Whether to make the shape checks of Pyro's ELBOs, if the user has left validation on.
    """

    def __init__(self, program: Program, shards: Shards, common_scale: float = 1.0, check_shapes: bool = False) -> None:
        self.program = program
        self.shards = shards
        self.common_scale = common_scale
        self.check_shapes = check_shapes and user_validates()

    def read(self, point: Tensor, seed: int = 0, validate: bool | None = None) -> Reading:
        """Run the model on each part of its rows. ``validate`` overrides the user's setting."""
        validate = user_validates() if validate is None else validate
        log_density, magnitude = 0.0, 0.0
        by_site: dict[str, float] = {}
        for weight, rows in self.program.parts:
            part = self._read_part(point, rows, seed, validate)
            log_density += weight * part.log_density
            magnitude += weight * part.magnitude
            for name, term in part.by_site.items():
                by_site[name] = by_site.get(name, 0.0) + weight * term
            if part.rejection:
                break

        totals = torch.tensor([log_density, magnitude, part.rejection is not None], dtype=torch.float64, device="cpu")
        log_density, magnitude, rejections = self.shards.sum(totals).tolist()
        rejection = part.rejection
        if rejections and rejection is None:
            rejection = Rejection(self.program.names("observed")[0], "another process rejects the point")
        return Reading(log_density, magnitude, by_site, part.values, rejection)

    def _read_part(self, point: Tensor, rows: Rows, seed: int, validate: bool) -> Reading:
        latents = _Latents(self.program, self.program.sites, point)
        tracer = poutine.trace()
        with seeded(seed), isolated(), pyro.validation_enabled(validate), torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                with plate_rows(rows), ExitStack() as stack:
                    for handler in [tracer, _Shared(self.shards), *self._enumerator(), latents]:
                        stack.enter_context(handler)
                    self.program.model(*self.program.args, **self.program.kwargs)
                latents.require_all()
                tracer.trace.compute_log_prob()
            except ModelError:
                raise
            except REJECTIONS as error:
                return Reading(-math.inf, 0.0, {}, latents.values, self._rejection(tracer.trace, error))
            return self._add_up(prune_subsample_sites(tracer.trace), latents)

    def _enumerator(self) -> list[Messenger]:
        return [poutine.enum(first_available_dim=-1 - self.program.nesting)] if self.program.enumerated else []

    def _add_up(self, trace: Trace, latents: "_Latents") -> Reading:
        sites: dict[str, Message] = {name: msg for name, msg in trace.nodes.items() if msg["type"] == "sample"}
        nesting: Any = self.program.nesting if self.program.enumerated else math.inf
        if self.check_shapes:
            for msg in sites.values():
                _check_shape(msg, nesting)

        terms = {name: msg["log_prob"].double() for name, msg in sites.items()}
        by_site = {name: term.sum().item() for name, term in terms.items() if term.dim() <= nesting}
        total = _summed_out(trace, self.program.enumerated) if self.program.enumerated else sum(by_site.values())
        total /= self.common_scale
        magnitude = sum(term.nan_to_num(0, 0, 0).abs().sum().item() for term in terms.values()) / self.common_scale

        by_site = {name: term / self.common_scale for name, term in by_site.items()}
        for name, log_det in latents.log_dets.items():
            by_site[name] = by_site.get(name, 0.0) + log_det / self.shards.count
            total += log_det / self.shards.count
            magnitude += abs(log_det)
        return Reading(total, magnitude, by_site, latents.values)

    def _rejection(self, trace: Trace, error: Exception) -> Rejection:
        """The site at fault is the one whose log_prob failed, or else the one that the model was about to reach."""
        if found := re.match(r"Error while computing log_prob at site '(.*)':\n", str(error)):
            return Rejection(found[1], _brief(error.__cause__ or error))
        known = self.program.prototype.sites
        ahead = [name for name, msg in known.items() if name not in trace and not msg["infer"].get("_deterministic")]
        return Rejection(ahead[0] if ahead else list(known)[-1], _brief(error))


def latent_values(program: Program, sites: Sequence[Site], point: Tensor) -> dict[str, Tensor]:
    """The latents at an unconstrained point that was made for ``sites``, up to any at which the model rejects it."""
    latents = _Latents(program, sites, point)
    try:
        with seeded(PROBE_SEED), isolated(), plate_rows(program.parts[0].rows), torch.no_grad(), latents:
            program.model(*program.args, **program.kwargs)
    except REJECTIONS as error:
        if isinstance(error, ModelError):
            raise
    return latents.values


class _Latents(Messenger):
    """Observes each latent site at the image of its unconstrained value on the support that it has in this run."""

    def __init__(self, program: Program, sites: Sequence[Site], point: Tensor) -> None:
        super().__init__()
        self.program = program
        pieces = point.detach().split([site.size for site in sites])
        self.given = {site.name: (site, piece) for site, piece in zip(sites, pieces)}
        self.indices: Rows = {}
        self.values: dict[str, Tensor] = {}
        self.log_dets: dict[str, float] = {}

    def require_all(self) -> None:
        for name in self.given.keys() - self.values.keys():
            raise intermittent_site(name)

    def _pyro_post_sample(self, msg: Message) -> None:
        if site_is_subsample(msg):
            self.indices[msg["name"]] = msg["value"]

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if msg["value"] is not None or site_is_subsample(msg) or name in self.program.enumerated:
            return
        if name in self.program.hidden:
            msg["value"] = self.program.neutral(msg)
            return
        if name not in self.given:
            raise intermittent_site(name)

        site, piece = self.given[name]
        unconstrained = piece.reshape(site.free_shape).to(site.dtype, copy=True)
        _require_common_support(msg)
        transform = site.transform(biject_to(support_of(msg["fn"])))
        value = transform(unconstrained)
        log_det = transform.log_abs_det_jacobian(unconstrained, value).double()
        if site.unused is not None:
            stand_in = torch.distributions.Normal(0.0, 1.0).log_prob(unconstrained[site.unused].double())
            log_det = log_det[~site.unused].sum() + stand_in.sum()
        self.values[name] = value.clone()
        self.log_dets[name] = log_det.sum().item()

        for plate in site.plates:
            if plate.opaque:
                value = value.index_select(plate.dim - site.event_dim, self.indices[plate.name].to(value.device))
        msg["value"] = value
        msg["is_observed"] = True


class _Shared(Messenger):
    """Divides the sites that every process of a sharded fit sees between the processes."""

    def __init__(self, shards: Shards) -> None:
        super().__init__()
        self.shards = shards

    def _pyro_sample(self, msg: Message) -> None:
        if self.shards.count > 1 and all(frame.name != self.shards.plate for frame in msg["cond_indep_stack"]):
            msg["scale"] = msg["scale"] / self.shards.count


def _require_common_support(msg: Message) -> None:
    """Refuse a mixture whose components have different bounds, since torch accepts only values within them all."""
    fn = core(msg["fn"])
    while isinstance(fn, MixtureSameFamily):
        axis = -1 - len(fn.event_shape)
        fn = core(fn.component_distribution)
        for bound in vars(elementwise(fn.support)).values():
            if isinstance(bound, Tensor) and bound.dim() >= -axis and bound.diff(dim=axis).abs().gt(0).any():
                raise ModelError(
                    f"The components of the mixture at site '{msg['name']}' have different supports. Sample a value "
                    "on one fixed support and the component as an enumerated site, then rescale the value."
                )


def _check_shape(msg: Message, nesting: int) -> None:
    """Pyro's check, but for sites whose shape cannot be a slip: those with no density, and some outside any plate.

    NUTS sums a batch that has no plate, and so do we, if it is a vector or if the site's own value fills it.
    """
    if msg["infer"].get("_deterministic"):
        return
    log_prob, value = msg["log_prob"], msg["value"]
    if not any(frame.vectorized for frame in msg["cond_indep_stack"]):
        is_vector = sum(size > 1 for size in log_prob.shape) <= 1
        if is_vector or value.numel() == log_prob.numel() * msg["fn"].event_shape.numel() > 0:
            return
    try:
        check_site_shape(msg, nesting)
    except ValueError as error:
        raise ModelError(f"Pyro refuses the model {error}") from None


def _summed_out(trace: Trace, enumerated: list[str]) -> float:
    """The log density with the enumerated sites summed out, as ``TraceEnum_ELBO`` finds it under an empty guide."""
    guide = Trace()
    guide.pack_tensors()
    try:
        trace.pack_tensors()
        return float(_compute_dice_elbo(trace, guide))
    except (ValueError, NotImplementedError) as error:
        raise ModelError(f"Pyro cannot sum out the enumerated sites {enumerated}: {error}") from None


def _brief(error: BaseException) -> str:
    """An error's message, less the tensor that torch prints after it."""
    return str(error).split(", but found invalid values")[0].split("\n")[0] or type(error).__name__
