"""Metropolis moves between the trajectories of Hamiltonian Monte Carlo, which cross valleys, steps and long tails.

Their proposals come from the mixture that a search fitted to the whole posterior. It stays fixed while chains run.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..approximation import Setup
from ..cost import Cost
from ..model.density.density import Density
from ..sampler.adaptation import MAX_LEAPFROGS
from ..sampler.hmc import choose
from ..sampler.metropolis import Population, sweep
from ..sampler.mixture import Mixture, fit_mixture
from ..scouting.coordinates import PriorCoordinates, PriorRange, log_reference, sweep_cost
from ..scouting.search import Search
from .importance import Weights

#: Each trajectory is followed by this many moves.
SWEEPS = 6
#: Where this share of the jumps is accepted, they do the chains' work, and a trajectory takes at most so many steps.
_GOOD_RATE, _FEW_LEAPFROGS = 0.2, 4


class Jumps(NamedTuple):
    coordinates: PriorCoordinates
    mixture: Mixture
    rate: float  # The share of the jumps that the search saw accepted.

    @classmethod
    def of(cls, search: Search) -> "Jumps":
        coordinates, particles = search.coordinates, search.particles
        mixture = fit_mixture(particles.position[:, : coordinates.leading]).defended()
        return cls(coordinates, mixture, sweep(coordinates.evaluate, particles, mixture).jump_rate)

    @property
    def max_leapfrogs(self) -> int:
        return _FEW_LEAPFROGS if self.rate >= _GOOD_RATE else MAX_LEAPFROGS

    @property
    def cost(self) -> Cost:
        """Of :meth:`move`. The changes of coordinates before and after it cost about as much as two more sweeps."""
        each = sweep_cost(self.coordinates.setup, self.coordinates.density)
        return Cost((SWEEPS + 2) * each.call, (SWEEPS + 2) * each.point)

    def move(self, start: Tensor, end: Tensor) -> Tensor:
        """Rows of z after several moves that leave the posterior invariant, from the ``end`` of each trajectory.

        A trajectory that left the search's range, as for another labelling, is rejected in favour of its ``start``.
        The moves take the density to be zero out there, so they would accept any proposal at all.
        """
        population = self._population(end)
        if (has_left := population.log_ratio == -torch.inf).any():
            population = choose(has_left, self._population(start), population)
        for _ in range(SWEEPS):
            population = sweep(self.coordinates.evaluate, population, self.mixture).population
        return population.original

    def _population(self, z: Tensor) -> Population:
        return self.coordinates.evaluate(self.coordinates.from_model(z))._replace(original=z)

    def weigh(self, count: int) -> Weights:
        """The importance weights of draws from the mixture, which covers every mode."""
        setup, leading = self.coordinates.setup, self.coordinates.leading
        logs = []
        for first in range(0, count, setup.batch):
            x = setup.noise(min(setup.batch, count - first))
            u = x[:, :leading] = torch.add(*self.mixture.sample(len(x)))
            logs.append(self.coordinates.evaluate(x).log_ratio + log_reference(u) - self.mixture.log_prob(u))
        return Weights(torch.cat(logs))

    def stored(self) -> dict[str, Any]:
        """As tensors and plain values, which is a stored format."""
        return {"range": self.coordinates.range._asdict(), "mixture": self.mixture._asdict(), "rate": self.rate}

    @classmethod
    def restore(cls, setup: Setup, density: Density, stored: dict[str, Any]) -> "Jumps":
        def on_device(name: str) -> dict[str, Tensor]:
            return {key: value.to(setup.initial_point.device) for key, value in stored[name].items()}

        coordinates = PriorCoordinates(setup, density, PriorRange(**on_device("range")))
        return cls(coordinates, Mixture(**on_device("mixture")), stored["rate"])
