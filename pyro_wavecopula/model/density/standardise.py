"""A centre and a spread for any prior, in unconstrained coordinates, as tensors that follow its parameters.

They need only be about right, and to move as the prior does: conditioning is a change of variables either way.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, biject_to

from ..program.sites import is_unbounded

#: The mass of a normal distribution below one SD under its mean.
_ONE_SD_BELOW = 0.1587


class Extent(NamedTuple):
    """A prior's centre and spread. Both broadcast to the shape of the unconstrained value."""

    centre: Tensor
    spread: Tensor


def extent(fn: Distribution, like: Tensor) -> Extent | None:
    """The extent of ``fn``, from its location and scale, or else its quantiles, base distribution or moments.

    :param like: Gives the dtype and the device.
    """
    for method in (_by_parameters, _by_sticks, _by_quantiles, _by_base, _by_moments):
        try:
            found = method(fn, like)
        except NotImplementedError:
            continue
        if found is not None:
            return found
    return None


def _by_parameters(fn: Any, like: Tensor) -> Extent | None:
    if fn.event_shape or not {"loc", "scale"} <= vars(fn).keys() or not is_unbounded(fn.support):
        return None
    return Extent(fn.loc, fn.scale)


def _by_sticks(fn: Any, like: Tensor) -> Extent | None:
    """A Dirichlet's coordinate k is the logit of a Beta(αₖ, αₖ₊₁ + αₖ₊₂ + …), independently of the others."""
    if not isinstance(fn, torch.distributions.Dirichlet):
        return None
    own = fn.concentration[..., :-1]
    later = fn.concentration.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    return Extent(biject_to(fn.support).inv(fn.mean), (1 / own + 1 / later).sqrt())


def _by_quantiles(fn: Any, like: Tensor) -> Extent | None:
    if fn.event_shape:
        return None
    low, middle, high = (fn.icdf(like.new_tensor(mass)) for mass in (_ONE_SD_BELOW, 0.5, 1 - _ONE_SD_BELOW))
    return _between(fn, low, middle, high)


def _by_base(fn: Any, like: Tensor) -> Extent | None:
    if not isinstance(fn, TransformedDistribution) or fn.event_shape:
        return None
    if not all(transform.bijective for transform in fn.transforms):
        return None
    base = extent(fn.base_dist, like)
    if base is None:
        return None

    def carried(unconstrained: Tensor) -> Tensor:
        value = biject_to(fn.base_dist.support)(unconstrained)
        for transform in fn.transforms:
            value = transform(value)
        return value

    return _between(fn, carried(base.centre - base.spread), carried(base.centre), carried(base.centre + base.spread))


def _by_moments(fn: Any, like: Tensor) -> Extent | None:
    """The delta method. For a Gamma or a Beta, its centre is the exact mode of the unconstrained density."""
    if fn.event_shape:
        return None
    transform, mean = biject_to(fn.support), fn.mean
    centre = transform.inv(mean)
    return Extent(centre, fn.variance.sqrt() * torch.exp(-transform.log_abs_det_jacobian(centre, mean)))


def _between(fn: Any, low: Tensor, middle: Tensor, high: Tensor) -> Extent:
    unconstrain = biject_to(fn.support).inv
    return Extent(unconstrain(middle), 0.5 * (unconstrain(high) - unconstrain(low)).abs())
