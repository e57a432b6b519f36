"""What has been found out about a proposal, and the status that follows from it. Nothing here runs the model."""

import math
from dataclasses import dataclass

from ..approximation import Setup
from ..correction.chains import Block
from ..correction.importance import KHAT_LIMIT, Weights
from ..model.program.shards import Shards
from ..model.witness.witness import WitnessReport
from ..scouting.modes import Mode
from ..scouting.search import MAX_LEFT_OUT, Search
from ..scouting.tails import LostTail
from .comparison import Comparison
from .diagnosis import Status
from .drift import Drift
from .monte_carlo_error import R_HAT_UNMIXED, MonteCarloError
from .plan import Plan

#: Besides a low k̂, weights need this share of their draws to be effective, and this many.
MIN_EFFICIENCY, MIN_EFFECTIVE = 0.3, 300
#: Short chains back the weights only if they moved freely: with this acceptance, and this share of divergences.
MIN_ACCEPTANCE, MAX_DIVERGENCE_SHARE = 0.5, 0.01
#: The share of the guide's draws that may be impossible under the model, as far ones are by overflow.
MAX_IMPOSSIBLE = 0.002


@dataclass(frozen=True)
class Evidence:
    """The processes of a sharded fit must all reach one conclusion, so each goes through :meth:`anywhere`."""

    setup: Setup
    shards: Shards
    plan: Plan
    witness: WitnessReport
    covers_support: bool  # Whether the guide's density is positive wherever the posterior's may be.
    # From importance weights:
    weights: Weights | None = None
    by_weights: Comparison | None = None
    # From scouting:
    lost_tail: LostTail | None = None
    rounded: tuple[str, float] | None = None  # A site whose marginal is moved by rounding, and by what KS distance.
    effect_mode: str | None = None  # A conditioned site with a second mode, to which no chain can jump.
    search: Search | None = None
    modes: tuple[Mode, ...] = ()
    # From chains:
    block: Block | None = None
    drifts: tuple[Drift, ...] = ()
    error: MonteCarloError | None = None
    by_chains: Comparison | None = None
    interrupted: bool = False

    def status(self) -> Status:
        if self.is_beyond_repair():
            return "wrong"
        is_faulty = self.is_faulty()
        if self.plan.refine is not True and not is_faulty and self._guide_agrees():
            return "verified"
        if self.plan.refine is not False and self.converged:
            return "corrected"
        # Chains that have begun to mix are to be preferred to a guide that is known to be wrong.
        chains_are_nearer = self.plan.refine is not False and self.error is not None and not self.unmixed
        return "wrong" if is_faulty and not chains_are_nearer else "unverified"

    def is_settled(self) -> bool:
        """Whether no further run could change the status."""
        status = self.status()
        if status == "wrong":
            return self.plan.refine is False or self.is_beyond_repair()
        return status != "unverified"

    def is_beyond_repair(self) -> bool:
        """Whether the error is one that chains would share, as with an improper posterior or with rounding."""
        lost_mode = self.effect_mode or self.unexplored_mode
        return self.anywhere(self.lost_tail or self.rounded or lost_mode or self.witness.extrapolated)

    def is_faulty(self) -> bool:
        """Whether the guide is certainly off."""
        comparisons = filter(None, [self.by_weights, self.by_chains])
        return self.anywhere(
            self.leaves_out_mass
            or self.witness.rejected
            or (self.weights is not None and self.weights.impossible_share > MAX_IMPOSSIBLE)
            or any(drift.complaints() for drift in self.drifts)
            or any((found.differs | found.too_narrow).any() for found in comparisons)
        )

    @property
    def leaves_out_mass(self) -> bool:
        return self.search is not None and self.search.left_out > MAX_LEFT_OUT

    @property
    def unexplored_mode(self) -> str | None:
        """A site in which the warm start met a second mode, if the search has not weighed that mode."""
        is_weighed = self.search is not None and (self.search.left_out > MAX_LEFT_OUT / 4 or self.search.relabelling)
        return None if is_weighed else self.setup.rival

    @property
    def khat(self) -> float:
        """NaN for a bounded guide, whose weights would miss the posterior's tails with no sign of it."""
        if self.weights is None or not self.covers_support or self.weights.impossible_share == 1:
            return math.nan
        return self.weights.khat

    def weights_are_reliable(self) -> bool:
        if self.weights is None or not self.khat <= KHAT_LIMIT:
            return False
        return self.weights.efficiency >= max(MIN_EFFICIENCY, MIN_EFFECTIVE / len(self.weights.log))

    def weights_agree(self) -> bool:
        return self._agrees(self.by_weights if self.weights_are_reliable() else None)

    @property
    def mixed(self) -> bool:
        """Whether the chains have forgotten their starts, and can go wherever the posterior does."""
        return not self.anywhere(self.error is None or not self.error.mixed)

    @property
    def unmixed(self) -> bool:
        """Whether they have not even begun to."""
        return self.anywhere(self.error is not None and not self.error.r_hat.max() <= R_HAT_UNMIXED)

    @property
    def growth(self) -> float:
        """How many times as many draws the chains need."""
        return math.inf if self.error is None else self.shards.max(self.error.growth)

    @property
    def converged(self) -> bool:
        return self.mixed and self.growth == 1

    def anywhere(self, holds: object) -> bool:
        """Whether this is true in any process."""
        return bool(self.shards.max(float(bool(holds))))

    def _agrees(self, comparison: Comparison | None) -> bool:
        return not self.anywhere(comparison is None or not comparison.agrees.all())

    def _guide_agrees(self) -> bool:
        """With chains that have mixed; or with reliable weights, which short chains back."""
        if self.mixed and self._agrees(self.by_chains):
            return True
        has_misgivings = self.unmixed or self.anywhere(self.error is not None and self.error.diverging)
        if self.block is None or has_misgivings or not self.weights_agree():
            return False
        return self.block.acceptance >= MIN_ACCEPTANCE and self.block.divergence_share <= MAX_DIVERGENCE_SHARE
