"""Every price that the package plans by, and the one budget of a verdict.

Work is measured in *nominal seconds*: counts of operations times the prices here, which are about what they take on a
laptop. No plan reads a clock, so a seed repeats a fit on any machine and under any load.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

#: A gradient by torch: for each tensor operation, each number that it writes, and each flop of a matrix product.
OPERATION, ELEMENT, FLOP = 1e-5, 2.5e-9, 1e-10
#: A gradient by the native interpreter: for each call, and for each operation and each number of one point.
NATIVE_CALL, NATIVE_OPERATION, NATIVE_ELEMENT = 8e-5, 3e-9, 8e-10
#: The least work that repays giving a kernel one more thread.
THREAD = 1e-4
#: An operation that a model's own Python runs takes this many times as long as one that is replayed from a tape.
PYTHON_SLOWDOWN = 4
#: What Pyro's handlers, validation and shape checks add to a run of the model, for each site.
PYRO_SITE = 8e-4
#: A value alone costs this share of a value with its gradient.
VALUE_SHARE = 0.4
#: Drawing one coordinate from the variational family.
DRAWN_COORDINATE = 2e-7


class Operations(Protocol):
    """The counts of a recorded tensor program."""

    @property
    def steps(self) -> list: ...

    @property
    def elements(self) -> int: ...

    @property
    def flops(self) -> int: ...


class Cost(NamedTuple):
    """The nominal seconds of a batched computation: a fixed part for the call, and a part for each point in it."""

    call: float
    point: float

    def plus(self, other: "Cost") -> "Cost":
        return Cost(self.call + other.call, self.point + other.point)

    def batch(self, points: int) -> float:
        return self.call + points * self.point


def by_torch(tape: Operations) -> Cost:
    """A gradient of a recorded function, replayed by torch."""
    return Cost(OPERATION * len(tape.steps), ELEMENT * tape.elements + FLOP * tape.flops)


def by_native(operations: int, elements: float, flops: float) -> Cost:
    """A program with these counts for each point, run by the native interpreter. Good to a factor of about two."""
    return Cost(NATIVE_CALL, NATIVE_OPERATION * operations + NATIVE_ELEMENT * elements + FLOP * flops)


def of_family(dim: int, weights: int, copula_weights: int) -> Cost:
    """The variational family's own part of a training step, with the optimiser's."""
    return Cost(1.5e-3 + 2.5e-8 * weights + FLOP * copula_weights**1.5, DRAWN_COORDINATE * dim)


def of_conditioning(stages: int, flops: float, entries: float, factorisations: int) -> Cost:
    """A gradient through the change of variables of a hierarchy.

    :param stages: One for the Gaussian step, and one more for a warp.
    :param entries: The numbers in the tables that it builds for each point.
    :param factorisations: The calls to LAPACK for each point.
    """
    return Cost(5.5e-4 * stages, 6e-11 * flops + 1e-8 * entries + 2e-6 * factorisations)


def of_leapfrog(dim: int) -> Cost:
    """The arithmetic of one step of Hamiltonian Monte Carlo, apart from its gradient."""
    return Cost(2.5e-4, 2.5e-8 * dim)


def of_sweep(leading: int, dim: int) -> Cost:
    """The arithmetic of one Metropolis move, apart from its density, with a mixture over ``leading`` coordinates."""
    return Cost(1.2e-3, 2e-7 * (5 + leading) + 2.5e-8 * dim)


@dataclass(frozen=True)
class Budget:
    """The one budget of a verdict, in nominal seconds. Every limit on its work is here, and is set by ``effort``.

    The steps come in the order of these methods: importance weights, the search for left-out mass, and then chains,
    which run until the status is known or :attr:`total` is spent.
    """

    effort: float = 1.0

    @property
    def total(self) -> float:
        """About two minutes at ``effort=1``."""
        return 115 * self.effort

    @property
    def small(self) -> float:
        """Work that is estimated to take less than this is always done, even where less would do."""
        return self.total / 300

    @property
    def for_jumps(self) -> float:
        """Jumps can triple the cost of a correction. One that costs more than this makes them only if it must."""
        return 10 * self.small

    def for_weights(self, correction: float) -> float:
        """Half of the total, but no more than a ``correction`` by chains would cost in their place."""
        return min(self.total / 2, max(self.small, correction))

    def for_search(self, doubt: float) -> float:
        """The most that a search may take. It aims at :attr:`small`.

        :param doubt: The cost of the work that the guide's known faults will call for anyway.
        """
        return min(self.total / 4, max(4 * self.small, doubt / 4))

    def for_chains(self, is_mixing: bool, growth: float) -> float:
        """Chains that have not begun to mix get a quarter of the total. Those that are nearly done may overrun by half.

        :param growth: How many times as long they are forecast to need to run.
        """
        if not is_mixing:
            return self.total / 4
        return self.total * (1.5 if 1 < growth <= 1.5 else 1)

    @property
    def gradients(self) -> float:
        """The most for each chain that lacks effective draws, so that a tiny model that never mixes ends sooner."""
        return 40_000 * self.effort

    def for_comparison(self, chains: float, is_correcting: bool) -> float:
        """For further draws of the guide, once ``chains`` have cost so much: little if those will be the answer."""
        return chains * (0.04 if is_correcting else 0.5)
