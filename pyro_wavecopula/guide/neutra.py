"""What ``NeuTraReparam`` reads from an ``AutoContinuous`` guide: each site's part of the flat vector, and its support.

``transform_sample`` maps each part by ``biject_to(site["fn"].support)``. A stored guide has no distributions, and a
support may move with another latent. So each site here has a stand-in support, whose bijection is the guide's own map.
"""

import functools
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

from torch import Tensor
from torch.distributions import biject_to, constraints

from ..approximation import Setup
from ..errors import ModelError


class _Support(constraints.Constraint):
    """The support of one site, at given values of all the latents."""

    def __init__(self, constrain: Callable[[Tensor], Tensor]) -> None:
        self.constrain = constrain


biject_to.register(_Support, lambda support: support.constrain)


def unpack(setup: Setup, latent: Tensor) -> Iterator[tuple[dict[str, Any], Tensor]]:
    """Each site and its unconstrained value, from flat vectors along the last dimension.

    A batch may leave dimensions of size one for the plates, as Pyro's guides require. Any other goes to their left.
    """
    values = functools.cache(lambda: setup.values(latent.reshape(-1, setup.dim)))

    def constrain(name: str, shape: list[int], unconstrained: Tensor) -> Tensor:
        return values()[name].reshape(shape)

    for site, part in zip(setup.sites, latent.split([site.size for site in setup.sites], -1)):
        if site.centre is not None:
            raise ModelError(
                f"Site '{site.name}' is an angle, which NeuTraReparam would take for a number on the whole real line. "
                "Use fit(), which runs Hamiltonian Monte Carlo on the circle, or give the site a bounded support."
            )
        batch = list(latent.shape[:-1])
        left = max(0, len(batch) - len(site.batch_shape))
        if all(size == 1 for size in batch[left:]):
            batch = batch[:left]
        support = _Support(functools.partial(constrain, site.name, [*batch, *site.shape]))
        yield {"name": site.name, "fn": SimpleNamespace(support=support)}, part.reshape([*batch, *site.free_shape])
