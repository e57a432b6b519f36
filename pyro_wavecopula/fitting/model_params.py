"""The model's own parameters, as part of the optimiser's state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..model.density.density import Density
from ..model.density.scaled_params import FEW, ScaledParams
from .stopping import TOLERANCE, rise

#: A few parameters have settled once none moves further between two windows than this many standard errors. Such a
#: shift of a normal distribution is a Kolmogorov-Smirnov distance of twice the guide's tolerance.
_SETTLED_SHIFT = 5 * TOLERANCE
#: A network's weights wander without effect, so many have settled once a window gains less than this many nats.
_SETTLED_GAIN = 0.1


class ModelParams(ScaledParams):
    """The model's parameters, in units that suit the guide's learning rate, with a test of their convergence."""

    def __init__(self, density: Density, z: Tensor) -> None:
        super().__init__(density, z)
        self._gradient_sum = torch.zeros_like(self.unit)  # Over the open window,
        self._gradient_count = 0  # of this many steps.
        self._last_change: Tensor | None = None

    def gradient(self, by_leaf: Sequence[Tensor]) -> Tensor:
        """One step's gradient in :meth:`flat`."""
        gradient = self._join(by_leaf) * self.unit
        self._gradient_sum += gradient.nan_to_num(0, 0, 0)
        self._gradient_count += 1
        return gradient

    def is_stable(self, change: Tensor, elbo: Sequence[float]) -> bool:
        """Whether the parameters have settled, given the change in their average from one window to the next."""
        if len(change) <= FEW:
            return bool((change.abs() < _SETTLED_SHIFT).all())

        # The ELBO's own noise can hide a steady climb. The gradient along the change before cannot: it is the gain
        # that another such change would bring, and its noise is independent of the change's.
        gradient = self._gradient_sum / self._gradient_count
        last_change, self._last_change = self._last_change, change
        self._gradient_sum = torch.zeros_like(gradient)
        self._gradient_count = 0
        if last_change is None:
            return False
        return (gradient @ last_change).item() < _SETTLED_GAIN and rise(elbo, errors=1) < _SETTLED_GAIN
