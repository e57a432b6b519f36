"""What is known of a model's sample sites."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.distributions.util import sum_rightmost
from pyro.infer.autoguide.utils import helpful_support_errors
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    StickBreakingTransform,
    Transform,
    biject_to,
    constraints,
)

from ...errors import ModelError
from ..sandbox.handlers import Message
from .angles import Turn
from .simplex import LogStickBreaking


@dataclass
class Plate:
    name: str
    dim: int
    size: int  # -1 if the model gave none.
    batch: int  # How many of its rows one run of the model sees.
    opaque: bool  # Whether the data come already cut to a batch, so that the other rows cannot be reached.


@dataclass
class Site:
    """A continuous latent site, at the full size of its plates."""

    name: str
    shape: list[int]
    free_shape: list[int]  # The shape of its unconstrained value.
    event_dim: int
    plates: list[Plate]
    dtype: torch.dtype
    rising: bool  # Whether each element is an increasing function of its own unconstrained coordinate alone.
    dependent: bool = False  # Whether its support depends on other latents.
    unused: Tensor | None = None  # Elements that a mask cuts off from the whole model, as ``obs_mask`` does.
    centre: Tensor | None = None  # If the site is an angle, its value where its coordinates are zero.

    @property
    def size(self) -> int:
        return math.prod(self.free_shape)

    @property
    def batch_shape(self) -> list[int]:
        return self.shape[: len(self.shape) - self.event_dim]

    def transform(self, onto_support: Transform) -> Transform:
        """The site's map from its coordinates, given torch's map onto its support."""
        if isinstance(onto_support, StickBreakingTransform):
            return LogStickBreaking()
        return onto_support if self.centre is None else Turn(self.centre)

    def constrain(self, onto_support: Transform, unconstrained: Tensor) -> tuple[Tensor, Tensor]:
        """The site's value, and the log Jacobian determinant in the shape of its batch."""
        transform = self.transform(onto_support)
        value = transform(unconstrained)
        log_det = transform.log_abs_det_jacobian(unconstrained, value)
        log_det = sum_rightmost(log_det, log_det.dim() - len(self.batch_shape))
        if self.unused is not None:
            # Unused elements get a standard normal density, since with none their posterior would be improper.
            normal = -0.5 * (unconstrained.square() + math.log(2 * math.pi)).reshape(*self.batch_shape, -1).sum(-1)
            log_det = torch.where(self.unused, normal, log_det)
        return value, log_det


def split(sites: Sequence[Site], flat: Tensor) -> list[Tensor]:
    """Each site's unconstrained value, from flat vectors along the last dimension."""
    pieces = flat.split([site.size for site in sites], -1)
    return [piece.reshape((*flat.shape[:-1], *site.free_shape)).to(site.dtype) for site, piece in zip(sites, pieces)]


def columns(sites: Sequence[Site], names: Sequence[str]) -> Tensor:
    """The positions in the flat vector of the named sites, in the order of ``names``."""
    sizes = [site.size for site in sites]
    positions = dict(zip((site.name for site in sites), torch.arange(sum(sizes)).split(sizes)))
    return torch.cat([torch.zeros(0, dtype=torch.long), *(positions[name] for name in names)])


def bijection(msg: Message) -> Transform:
    """The map onto the site's support in this run."""
    try:
        with helpful_support_errors(msg):
            return biject_to(support_of(msg["fn"]))
    except ValueError as error:
        raise ModelError(f"{error} If the site is meant to be observed, pass its data.") from None
    except NotImplementedError:
        raise ModelError(
            f"Site '{msg['name']}' has a support that torch.distributions.biject_to cannot map to. Sample an "
            "unconstrained site and transform it, or use a prior such as LKJCholesky."
        ) from None


def support_of(fn: Any) -> constraints.Constraint:
    """The support, in a form that ``biject_to`` knows. A mixture has the support of its first component."""
    mixture = core(fn)
    if not isinstance(mixture, MixtureSameFamily):
        return fn.support
    support = copy.copy(elementwise(support_of(mixture.component_distribution)))
    axis = -1 - len(mixture.event_shape)
    for name, bound in vars(support).items():
        if isinstance(bound, Tensor) and bound.dim() >= -axis:
            setattr(support, name, bound.select(axis, 0))
    grouped = len(fn.event_shape) - support.event_dim
    return constraints.independent(support, grouped) if grouped else support


def is_unbounded(support: constraints.Constraint) -> bool:
    return isinstance(elementwise(support), type(constraints.real))


def is_rising(support: constraints.Constraint) -> bool:
    bounded = (
        constraints.interval,
        constraints.greater_than,
        constraints.greater_than_eq,
        constraints.half_open_interval,
    )
    return is_unbounded(support) or isinstance(elementwise(support), bounded)


def elementwise(support: constraints.Constraint) -> constraints.Constraint:
    """The constraint under any grouping into events, and any mixing."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def core(fn: Distribution, through_masks: bool = True) -> Any:
    """The distribution under any reshaping and masking."""
    while isinstance(fn, Independent | ExpandedDistribution) or (
        through_masks and isinstance(fn, dist.MaskedDistribution)
    ):
        fn = fn.base_dist
    return fn


def scale_tril(fn: Any) -> Tensor:
    """A multivariate normal's factor, without the copies for its batch if torch still keeps it so."""
    compact = getattr(fn, "_unbroadcasted_scale_tril", None)
    return fn.scale_tril if compact is None else compact


def tensors_of(fn: Distribution) -> Iterator[Tensor]:
    """The floating tensors that a distribution was made from."""
    for value in vars(fn).values():
        if isinstance(value, Tensor) and value.is_floating_point():
            yield value
        elif isinstance(value, Distribution):
            yield from tensors_of(value)


def kind(msg: Message) -> str:
    """One of "latent", "discrete", "deterministic", "factor" and "observed"."""
    if not msg["is_observed"]:
        return "discrete" if is_discrete(msg["fn"]) else "latent"
    fn = core(msg["fn"])
    if msg["infer"].get("_deterministic") or isinstance(fn, dist.Delta):
        return "deterministic"
    return "factor" if isinstance(fn, dist.Unit) else "observed"


def is_discrete(fn: Any) -> bool:
    try:
        return bool(fn.support.is_discrete)
    except (NotImplementedError, AttributeError):
        return False


def same_layout(first: Sequence[Site], second: Sequence[Site]) -> bool:
    """Whether a flat vector means the same for two lists of the same sites, once both have been examined."""

    def equal(one: Tensor | None, other: Tensor | None) -> bool:
        return one is other if one is None or other is None else torch.equal(one, other)

    pairs = zip(first, second, strict=True)
    return all(a.name == b.name and equal(a.unused, b.unused) and equal(a.centre, b.centre) for a, b in pairs)
