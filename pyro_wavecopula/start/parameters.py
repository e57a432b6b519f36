"""The start of a model that has parameters of its own."""

import torch

from ..approximation import Approximation, Setup
from ..model.density import Density
from ..model.recorded import RecordedModel
from ..options import Options
from .first import make_setup
from .gaussian import maximise

#: Up to this many parameters are each measured in their own standard error. More are taken for a network's weights.
FEW = 64


def start_with_parameters(recorded: RecordedModel, density: Density, options: Options) -> Setup:
    """The warm start, in turns with L-BFGS on any parameters of the model's own, whose units are unknown."""
    setup = make_setup(recorded, options, density)
    few = 0 < sum(leaf.numel() for leaf in density.leaves) <= FEW
    for _ in range(20 if few and options.warm else 0):
        noise = setup.noise(16)
        with torch.no_grad():
            z = Approximation(setup, setup.initial_weights()).draw(torch.cat([noise, -noise]))[0]
        with density.frozen(), torch.enable_grad():
            gain = maximise(lambda z=z: density(z).mean(), density.leaves, 50)  # type: ignore[misc]
        recorded = RecordedModel(recorded.joint, z.mean(0).to(recorded.origin))
        setup = make_setup(recorded, options, density)
        if gain < 0.2:
            break
    return setup
