"""The model's own parameters, as part of the optimiser's state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..model.density import Density
from ..start.parameters import FEW
from .stopping import TOLERANCE, rise

_NETWORK_UNIT = 0.1


class ModelParams:
    """The leaves of ``density`` as one flat vector, in units that suit the optimiser's one learning rate."""

    def __init__(self, density: Density, z: Tensor) -> None:
        self.leaves = density.leaves
        self.sizes = [leaf.numel() for leaf in self.leaves]
        self.unit = z.new_ones(sum(self.sizes))
        self.unit = self._standard_errors(density, z) if len(self.unit) <= FEW else _NETWORK_UNIT * self.unit

    def flat(self) -> Tensor:
        return self._join(self.leaves) / self.unit

    def assign(self, flat: Tensor) -> None:
        for leaf, piece in zip(self.leaves, (flat * self.unit).split(self.sizes) if self.leaves else ()):
            leaf.data.copy_(piece.view(leaf.shape))

    def gradient(self, by_leaf: Sequence[Tensor]) -> Tensor:
        return self._join(by_leaf) * self.unit

    def is_stable(self, change: Tensor, elbo: Sequence[float]) -> bool:
        if len(change) <= FEW:
            return not len(change) or 0.4 * change.abs().max().item() < 2 * TOLERANCE
        # A network's weights wander without effect, so ask that the ELBO has stopped rising by a tenth of a nat.
        return rise(elbo, errors=1) < 0.1

    def _join(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([self.unit[:0], *(tensor.detach().reshape(-1).double() for tensor in tensors)])

    def _standard_errors(self, density: Density, z: Tensor) -> Tensor:
        """One over the root of the curvature, by differences of the gradient; at most the value's own size, or 1."""
        start = self.flat()
        unit = start.abs().clamp(min=1)
        with density.frozen(), torch.enable_grad():
            for index, step in enumerate(1e-3 * unit):
                slopes = []
                for sign in (1, -1):
                    self.assign(start.index_add(0, start.new_tensor([index]).long(), sign * step[None]))
                    slopes.append(self._join(torch.autograd.grad(density(z).mean(), self.leaves))[index])
                curvature = ((slopes[1] - slopes[0]) / (2 * step)).abs()
                unit[index] = torch.fmin(unit[index], curvature.rsqrt().clamp(min=1e-12))
        self.assign(start)
        return unit
