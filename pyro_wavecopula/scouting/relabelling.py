"""Finds whether a model's density stays the same when the components of a mixture swap their labels."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximation import Setup
from ..model.density.density import Density
from ..model.program.sites import Site, bijection, columns

#: Every subset of at most this many axes of one size is tried, on this many draws.
_MAX_AXES, _DRAWS = 7, 8
#: A proposal keeps to one labelling if its components are in one order in this share of its draws.
_IN_ORDER = 0.99


class Relabelling(NamedTuple):
    """A symmetry of the posterior, and the labelling that a proposal has chosen."""

    setup: Setup
    density: Density
    axes: list[tuple[Site, int]]  # The axes of the sites' values that run over the components.
    key: Tensor  # Positions in z of one scalar for each component, which tell the components apart,
    order: Tensor  # and the components from the least of those scalars to the greatest.

    @property
    def increasing(self) -> Tensor:
        """The positions in z whose values increase under the proposal's labelling."""
        return self.key[self.order]

    @property
    def sites(self) -> list[str]:
        return list(dict.fromkeys(site.name for site, _ in self.axes))

    @property
    def labellings(self) -> int:
        """How many labellings there are."""
        return math.factorial(len(self.key))

    def undo(self, z: Tensor) -> Tensor:
        """Rows of z, each under the proposal's labelling."""
        return self.permuted(z, z[:, self.key].argsort(1)[:, self.order.argsort()])

    def permuted(self, z: Tensor, sources: Tensor) -> Tensor:
        """Rows of z in which component k has the values that component ``sources[row, k]`` had."""
        values, z = self.setup.values(z), z.clone()
        for site in (site for site in self.setup.sites if site.name in self.sites):
            at = columns(self.setup.sites, [site.name])
            value = z[:, at].view(len(z), *site.shape) if site.rising else values[site.name]
            for axis in (axis for owner, axis in self.axes if owner is site):
                shape = [len(z), *(size if index == axis else 1 for index, size in enumerate(site.shape))]
                value = value.take_along_dim(sources.view(shape), 1 + axis)
            if not site.rising:
                value = bijection(self.density.joint.program.prototype.sites[site.name]).inv(value)
            z[:, at] = value.reshape(len(z), -1).to(z.dtype)
        return z

    def is_symmetry(self, z: Tensor) -> bool:
        """Whether the density of the sites' values is unchanged by a swap and by a cycle, which make all the orders."""
        labels = torch.arange(len(self.key), device=z.device)
        swap = torch.cat([labels[:2].flip(0), labels[2:]])
        rows = torch.cat([z, *(self.permuted(z, order.expand(len(z), -1)) for order in (swap, labels.roll(1)))])
        log_det = sum(term.reshape(len(rows), -1).sum(1) for term in self.setup.constrain(rows)[1])
        same, *others = (self.density.evaluate(rows, gradient=False).log_density - log_det).chunk(3)
        rounding = 100 * torch.finfo(self.setup.dtype).eps
        return all(torch.allclose(other, same, rtol=rounding, atol=rounding**0.5) for other in others)


def find_relabelling(setup: Setup, density: Density, draws: Tensor) -> Relabelling | None:
    """A relabelling that leaves the density as it is, and of which ``draws``, rows of z, show only one."""
    sites = [site for site in setup.sites if not site.dependent and site.centre is None]
    for size in sorted({size for site in sites for size in site.shape if size > 1}):
        axes = [(site, axis) for site in sites for axis, length in enumerate(site.shape) if length == size][:_MAX_AXES]
        subsets = (list(subset) for count in range(len(axes), 0, -1) for subset in itertools.combinations(axes, count))
        for subset in subsets:
            if (key := _ordered_key(setup, subset, draws)) is not None:
                found = Relabelling(setup, density, subset, key, draws[:, key].median(0).values.argsort())
                if found.is_symmetry(draws[:_DRAWS]):
                    return found
    return None


def _ordered_key(setup: Setup, axes: list[tuple[Site, int]], draws: Tensor) -> Tensor | None:
    """The positions in z of a scalar for each component whose order the draws keep, if there is such a scalar."""
    for site, axis in axes:
        if site.rising and sum(owner is site for owner, _ in axes) == 1:
            keys = columns(setup.sites, [site.name]).view(site.shape).movedim(axis, -1).reshape(-1, site.shape[axis])
            values = draws[:, keys]
            in_order = (values.argsort(2) == values.median(0).values.argsort(1)).all(2).double().mean(0)
            if in_order.max() >= _IN_ORDER:
                return keys[int(in_order.argmax())].to(draws.device)
    return None
