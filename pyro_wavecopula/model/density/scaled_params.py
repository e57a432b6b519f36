"""The model's own parameters, in units that an optimiser can work in whatever the user's were."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .density import Density

#: Up to this many parameters are scaled one by one. More are assumed to be a network's weights, and scaled together.
FEW = 64
#: Gradients are differenced over this share of a unit.
_DIFFERENCE_STEP = 1e-3
#: Many parameters' units are refined in this many rounds, each along this many random directions.
_ROUNDS = 6
_DIRECTIONS = 4
#: Those rounds difference over this share of a unit. A shorter step would be lost to float32's rounding.
_PROBING_STEP = 0.1
_LEAST_UNIT = 1e-12


class ScaledParams:
    """The leaves of ``density`` as one flat vector.

    A parameter's unit is about its standard error given the draws ``z``, but at most its own size, or 1.
    """

    def __init__(self, density: Density, z: Tensor) -> None:
        self.leaves = density.leaves
        self.sizes = [leaf.numel() for leaf in self.leaves]
        self.unit = z.new_ones(sum(self.sizes))
        if self.leaves:
            start = self.flat()
            measure = self._units_one_by_one if len(start) <= FEW else self._units_together
            with density.frozen(), torch.enable_grad():
                unit = measure(density, z, start)
            self.assign(start)
            self.unit = unit

    def flat(self) -> Tensor:
        return self._join(self.leaves) / self.unit

    def assign(self, flat: Tensor) -> None:
        if self.leaves:
            for leaf, piece in zip(self.leaves, (flat * self.unit).split(self.sizes)):
                leaf.data.copy_(piece.view(leaf.shape))

    def mean_density(self, flat: Tensor, density: Density, z: Tensor) -> Tensor:
        """Assign ``flat``, and give the mean log density at ``z``, which can be differentiated once in ``flat``."""
        self.assign(flat.detach())
        value = density(z).mean()
        gradient = self._join(torch.autograd.grad(value, self.leaves)) * self.unit
        return value.detach() + (flat - flat.detach()) @ gradient

    def _join(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([self.unit[:0], *(tensor.detach().reshape(-1).double() for tensor in tensors)])

    def _units_one_by_one(self, density: Density, z: Tensor, start: Tensor) -> Tensor:
        """1 / √|Hᵢᵢ|, where H is the Hessian of the mean log density."""
        unit = start.abs().clamp(min=1)
        for index, step in enumerate(torch.diag(_DIFFERENCE_STEP * unit)):
            curvature = self._hessian_times(density, z, start, step)[index] / step[index]
            unit[index] = torch.fmin(unit[index], curvature.abs().rsqrt().clamp(min=_LEAST_UNIT))
        return unit

    def _units_together(self, density: Density, z: Tensor, start: Tensor) -> Tensor:
        """Units D in which each row of DHD has length one, which for a diagonal H is again 1 / √|Hᵢᵢ|.

        For random signs v, the mean square of (DHD v)ᵢ is the squared length of row i.
        """
        largest = start.abs().clamp(min=1)
        unit = _PROBING_STEP * largest
        for _ in range(_ROUNDS):
            signs = torch.randn(_DIRECTIONS, len(start), device=start.device).sign()
            signs = density.joint.shards.first(signs)
            products = [self._hessian_times(density, z, start, _PROBING_STEP * unit * v) for v in signs]
            lengths = unit * torch.stack(products).square().mean(0).sqrt() / _PROBING_STEP
            # A step that left the region where the model is defined was too long.
            shrink = lengths.rsqrt().where(lengths.isfinite(), _PROBING_STEP)
            unit = torch.minimum(unit * shrink, largest).clamp(min=_LEAST_UNIT)
        return unit

    def _hessian_times(self, density: Density, z: Tensor, start: Tensor, step: Tensor) -> Tensor:
        """H @ step, by central differences of the gradient."""
        gradients = []
        for point in (start + step, start - step):
            self.assign(point)
            gradients.append(self._join(torch.autograd.grad(density(z).mean(), self.leaves)))
        above, below = gradients
        return (above - below) / 2
