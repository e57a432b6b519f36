"""What the user asks of a verdict, and the number of chains and of kept draws that follow from it."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

from ..arguments import require_count
from ..cost import Budget, Cost

Refine = bool | Literal["auto"]

#: The numbers of chains to choose from. More would each be too short to reach a narrow region. Each divides
#: the default of 4,000 draws.
CHAIN_COUNTS = [16, 40, 80, 160]
#: A typical run's iterations of warm-up for each chain, later ones over all the chains, and leapfrog steps in each.
_TYPICAL_WARM_UP, _TYPICAL_DRAWS, _TYPICAL_LEAPFROGS = 24, 8000, 8
#: The most draws to hold, of the guide or of the chains, and the most numbers in them at ``effort=1``.
MAX_DRAWS, MAX_ELEMENTS = 32_768, 30_000_000
MIN_CHAINS, MIN_DRAWS = 8, 100


@dataclass(frozen=True)
class Plan:
    """The user's choices. See ``fit`` and ``check``."""

    refine: Refine = False
    effort: float = 1.0
    chains: int | None = None
    gradients: int | None = None
    num_samples: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.refine, bool) or (isinstance(self.refine, str) and self.refine == "auto")):
            raise ValueError(f"refine must be 'auto', True or False, but got {self.refine!r}.")
        if isinstance(self.effort, bool) or not isinstance(self.effort, Real) or not 0 < self.effort < math.inf:
            raise ValueError(f"effort must be a positive number, but got {self.effort!r}.")
        for name, least in [("chains", MIN_CHAINS), ("gradients", 1), ("num_samples", MIN_DRAWS)]:
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, require_count(name, value))
                if value < least:
                    raise ValueError(f"{name} must be at least {least}, but got {value}.")

    @property
    def budget(self) -> Budget:
        return Budget(self.effort)

    def capacity(self, columns: int) -> int:
        """How many draws of so many numbers to hold."""
        return max(MIN_DRAWS, int(min(MAX_DRAWS, max(1, self.effort) * MAX_ELEMENTS / columns)))

    def chain_count(self, leapfrog: Cost) -> int:
        """The number that makes a typical run cheapest: each chain adds a warm-up, but shares the calls' overhead.

        The fewest are only for a model so costly that a run would be a short one anyway.
        """
        best = min(CHAIN_COUNTS[1:], key=lambda chains: self.typical_cost(leapfrog, chains))
        is_costly = self.typical_cost(leapfrog, best) > self.budget.total
        return self.chains or (CHAIN_COUNTS[0] if is_costly else best)

    @staticmethod
    def typical_cost(leapfrog: Cost, chains: int) -> float:
        """The nominal seconds of a correction."""
        return _TYPICAL_LEAPFROGS * leapfrog.batch(chains) * (_TYPICAL_WARM_UP + _TYPICAL_DRAWS / chains)
