"""The start of a model that has parameters of its own."""

import torch
from torch import Tensor

from ..approximation import Approximation, Setup
from ..model.density.density import Density
from ..model.density.recorded import RecordedModel
from ..model.density.scaled_params import FEW, ScaledParams
from ..options import Options
from .first import make_setup
from .gaussian import maximise

#: The guide and the parameters take turns, until the parameters gain less than this many nats in one.
_MAX_TURNS = 20
_LEAST_GAIN = 0.2
#: One turn is so many iterations of L-BFGS, at so many antithetic pairs of the guide's draws.
_ITERATIONS = 50
_PAIRS = 16


def start_with_parameters(recorded: RecordedModel, density: Density, options: Options, seconds: float) -> Setup:
    """The warm start, in turns with L-BFGS on any parameters of the model's own, whose units are unknown.

    :param seconds: As for ``make_setup``.
    """
    setup = make_setup(recorded, options, density, seconds)
    if not _can_tune(density):
        return setup
    if not options.warm:
        if _count(density) > FEW:
            tune_parameters(Approximation(setup, setup.initial_weights()), density)
        return setup

    for _ in range(_MAX_TURNS):
        z = _draws(Approximation(setup, setup.initial_weights()))
        gain = _maximise_at(z, density)
        recorded = RecordedModel(recorded.joint, z.mean(0).to(recorded.initial_point))
        setup = make_setup(recorded, options, density)
        if gain < _LEAST_GAIN:
            break
    return setup


def tune_parameters(approximation: Approximation, density: Density) -> None:
    """Bring the model's parameters, which every fit takes at their initial values, to where a trained guide is."""
    if _can_tune(density):
        _maximise_at(_draws(approximation), density)


def _can_tune(density: Density) -> bool:
    """A line search needs a random model frozen, and many parameters would learn that one batch or mask by heart."""
    return _count(density) > 0 and not (density.noisy and _count(density) > FEW)


def _count(density: Density) -> int:
    return sum(leaf.numel() for leaf in density.leaves)


@torch.no_grad()
def _draws(approximation: Approximation) -> Tensor:
    noise = approximation.setup.noise(_PAIRS)
    z, _ = approximation.draw(torch.cat([noise, -noise]))
    return z


def _maximise_at(z: Tensor, density: Density) -> float:
    with density.frozen(), torch.enable_grad():
        params = ScaledParams(density, z)
        flat = params.flat().requires_grad_()
        gain = maximise(lambda: params.mean_density(flat, density, z), [flat], _ITERATIONS)
    params.assign(flat.detach())
    return gain
