"""The scalars that a verdict covers: every element of the latent sites, on their supports, and deterministic ones."""

import torch
from torch import Tensor

from ..approximation import Setup
from ..model.program.derived import reads_enumerated, with_derived
from ..model.program.program import Program
from ..model.sandbox.isolation import seeded
from ..sampler.history import ChainHistory

#: A deterministic site with more elements than this is judged by so many, evenly spaced.
MAX_DERIVED = 2000


class Quantities:
    """Maps rows of z to a table with a column for each scalar.

    :ivar sizes: How many columns each site has, in their order. Known after the first call.
    """

    def __init__(self, setup: Setup, program: Program) -> None:
        self.setup, self.program = setup, program
        # Like an enumerated site, one that reads it is drawn exactly given the latents, by a slow run for each draw.
        self.derived = [name for name in program.names("deterministic") if not reads_enumerated(program, [name])]
        self.sizes: dict[str, int] = {}
        self._by_iteration: dict[int, Tensor] = {}

    def __call__(self, z: Tensor) -> Tensor:
        chunks = (self.setup.values(chunk) for chunk in z.split(self.setup.batch))
        # Derived sites may take random numbers, and each process of a sharded fit a different amount of them.
        with seeded(int(torch.randint(2**31, ())) if self.derived else None):
            return torch.cat([self._columns(values) for values in with_derived(self.program, chunks, self.derived)])

    def of_chains(self, history: ChainHistory) -> Tensor:
        """The table of one run's kept draws, ``(iterations, chains, scalars)``. Each draw is worked out only once."""
        places = {draw.iteration: place for place, draw in enumerate(history.draws)}
        table = history.latest.new_empty(len(places), history.chains, sum(self.sizes.values()))
        for iteration in places.keys() & self._by_iteration:
            table[places[iteration]] = self._by_iteration[iteration]
        new = [draw for draw in history.draws if draw.iteration not in self._by_iteration]
        self._by_iteration = dict(zip(places, table))

        step = max(1, self.setup.batch // history.chains)
        for draws in (new[first : first + step] for first in range(0, len(new), step)):
            rows = self(torch.cat([draw.position for draw in draws]))
            table[[places[draw.iteration] for draw in draws]] = rows.unflatten(0, (len(draws), history.chains))
        return table

    def worst_by_site(self, values: Tensor) -> dict[str, float]:
        """The largest of each site's ``values``, which have one entry for each column."""
        pieces = zip(self.sizes, values.split(list(self.sizes.values())))
        return {name: piece.max().item() for name, piece in pieces if len(piece)}

    def _columns(self, values: dict[str, Tensor]) -> Tensor:
        columns = {}
        for name in [*(site.name for site in self.setup.sites), *self.derived]:
            flat = values[name].reshape(len(values[name]), -1)
            if name in self.derived and flat.shape[1] > MAX_DERIVED:
                flat = flat[:, torch.linspace(0, flat.shape[1] - 1, MAX_DERIVED, dtype=torch.float64).long()]
            columns[name] = flat.to(self.setup.dtype)
        self.sizes = {name: flat.shape[1] for name, flat in columns.items()}
        return torch.cat(list(columns.values()), 1)
