"""What has been found out about an approximation so far, and the status that follows from it."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from ..approximation import Setup
from ..correction.chains import Block
from ..correction.importance import KHAT_LIMIT, Weights
from ..model.program.shards import Shards
from ..model.witness.witness import WitnessReport
from ..sampler.history import ChainHistory
from .comparison import Comparison
from .diagnosis import Diagnosis, SiteEvidence, Status, listed
from .drift import Drift, round_down
from .monte_carlo_error import R_HAT_LIMIT, R_HAT_UNMIXED, RISK, MonteCarloError
from .plan import Plan
from .quantities import Quantities

#: Besides a low k̂, weights need this share of their draws to be effective, and this many.
MIN_EFFICIENCY, MIN_EFFECTIVE = 0.3, 300
#: Short chains back the weights only if they moved freely: with this acceptance, and this share of divergences.
MIN_ACCEPTANCE, MAX_DIVERGENCE_SHARE = 0.5, 0.01
#: The share of the guide's draws that may be impossible under the model, as far ones are by overflow.
MAX_IMPOSSIBLE = 0.002


@dataclass
class Evidence:
    """Every conclusion goes through :meth:`worst`, since the processes of a sharded fit must all reach the same one."""

    setup: Setup
    quantities: Quantities
    shards: Shards
    plan: Plan
    witness_report: WitnessReport
    weights: Weights | None = None
    khat: float = math.nan
    by_weights: Comparison | None = None
    block: Block | None = None
    drifts: list[Drift] = field(default_factory=list)
    precision: MonteCarloError | None = None
    by_chains: Comparison | None = None
    interrupted: bool = False
    # What follows from ``precision``:
    mixed: bool = False
    unmixed: bool = False
    growth: float = math.inf

    def worst(self, value: float) -> float:
        return self.shards.max(float(value))

    def add_weights(self, weights: Weights, comparison: Comparison | None) -> None:
        """The comparison counts only if the weights are reliable."""
        self.weights = weights
        # A bounded guide does not cover the posterior's tails, so its weights would miss them with no sign of it.
        if self.setup.family.base != "uniform" and weights.impossible_share < 1:
            self.khat = weights.khat
        is_reliable = self.khat <= KHAT_LIMIT and weights.efficiency * len(weights.log) >= MIN_EFFECTIVE
        self.by_weights = comparison if is_reliable else None

    def weights_agree(self) -> bool:
        return self._everywhere(self.by_weights is not None and bool(self.by_weights.agrees.all()))

    def add_precision(self, precision: MonteCarloError) -> None:
        self.precision = precision
        self.mixed = self._everywhere(precision.mixed)
        self.unmixed = not self.worst(precision.r_hat.max().item()) <= R_HAT_UNMIXED
        self.growth = self.worst(precision.growth)

    @property
    def converged(self) -> bool:
        return self.mixed and self.growth == 1

    def is_beyond_repair(self) -> bool:
        """Neither weights nor chains cross between modes, or see an edge that the density lacks."""
        return bool(self.setup.rival or self.worst(self.witness_report.extrapolated))

    def status(self) -> Status:
        if self.is_beyond_repair():
            return "wrong"
        is_faulty = bool(self.worst(bool(self._faults())))
        if self.plan.refine is not True and not is_faulty and self._guide_agrees():
            return "verified"
        if self.plan.refine is not False and self.converged:
            return "corrected"
        return "wrong" if is_faulty and not self._chains_are_nearer() else "unverified"

    def is_settled(self) -> bool:
        """Whether no further run could change the status."""
        status = self.status()
        if status == "wrong":
            return self.plan.refine is False or self.is_beyond_repair()
        return status != "unverified"

    def diagnosis(self, history: ChainHistory | None) -> Diagnosis:
        status, faults = self.status(), self._faults()
        found = Diagnosis(status=status, khat=self.khat, drifts=self.drifts, evidence=self._by_site())
        if self.weights is not None:
            found.draws = len(self.weights.log)
            found.elbo, found.elbo_error = self.weights.elbo
        if history is not None:
            found.chains, found.gradients = history.chains, history.gradients
            found.divergences = int(history.statistic("diverging").sum())

        found.from_chains = status == "corrected" or (status == "unverified" and bool(self.worst(bool(faults))))
        if found.from_chains:
            found.corrections = faults
        else:
            found.problems = faults
        if status == "unverified":
            found.skipped = self._doubts()
        return found

    def _everywhere(self, holds: bool) -> bool:
        return not self.worst(not holds)

    def _guide_agrees(self) -> bool:
        if self.mixed and self._everywhere(self.by_chains is not None and bool(self.by_chains.agrees.all())):
            return True
        has_misgivings = self.unmixed or self.worst(self.precision is not None and self.precision.diverging)
        if self.block is None or has_misgivings or not self.weights_agree():
            return False
        return self.block.acceptance >= MIN_ACCEPTANCE and self.block.divergence_share <= MAX_DIVERGENCE_SHARE

    def _chains_are_nearer(self) -> bool:
        """Whether chains that have not converged are still to be preferred to a guide that is known to be wrong."""
        return self.plan.refine is not False and self.precision is not None and not self.unmixed

    def _faults(self) -> list[str]:
        """What is certainly wrong with the guide, worst first."""
        complaints = {drift.site: max(found) for drift in self.drifts if (found := drift.complaints())}
        for comparison in filter(None, [self.by_weights, self.by_chains]):
            for site, bound in self.quantities.worst_by_site(comparison.at_least * comparison.differs).items():
                if bound:
                    sentence = f"`{site}` is off by a KS distance of at least {round_down(bound)}"
                    complaints.setdefault(site, (bound, sentence))
            for site in self._sites_where(comparison.too_narrow):
                complaints.setdefault(site, (0.0, f"the 90% interval of `{site}` falls short"))
        faults = [sentence for _, sentence in sorted(complaints.values(), reverse=True)]

        if self.weights is not None and (share := self.weights.impossible_share) > MAX_IMPOSSIBLE:
            faults.insert(0, f"the model's density is zero or undefined at {share:.1%} of the guide's draws")
        for site, share in self.witness_report.rejected.items():
            advice = ", which validation would rule out: turn it on" if self.witness_report.extrapolated else ""
            faults.insert(0, f"Pyro rejects `{site}` at about {share:.0%} of the guide's draws{advice}")
        if self.setup.rival:
            faults.insert(0, f"`{self.setup.rival}` has another mode of about the same mass, which is left out")
        return faults

    def _doubts(self) -> list[str]:
        """Why nothing was settled, for which sites, and the call that would settle it."""
        sites = [site.name for site in self.setup.sites]
        if self.plan.refine is False and (comparison := self.by_chains or self.by_weights):
            sites = self._sites_where(~comparison.agrees) or sites
        elif self.precision is not None:
            is_unsure = (self.precision.r_hat > R_HAT_LIMIT) | (self.precision.risk > RISK / len(self.precision.risk))
            sites = self._sites_where(is_unsure) or sites
        cause = "The run was interrupted" if self.interrupted else "The budget ran out"
        doubts = [f"{cause} with {listed([f'`{site}`' for site in sites])} in doubt."]

        if self.precision is not None and self.precision.diverging:
            doubts.append("Trajectories diverged, as they do in a funnel that the chains cannot enter.")
        elif self.unmixed:
            doubts.append("The chains have not begun to mix: is the posterior improper, or in separate pieces?")
        growth = min(10.0, self.growth) if self.precision is not None else 10.0
        effort = max(2, math.ceil(self.plan.effort * growth))
        doubts.append(f"To go on, call refine(effort={effort}) on a fit, or check(guide, ..., effort={effort}).")
        return doubts

    def _by_site(self) -> list[SiteEvidence]:
        columns: dict[str, dict[str, float]] = {}
        comparisons = [found for found in (self.by_weights, self.by_chains) if found is not None]
        if comparisons:
            sharpest = min(comparisons, key=lambda found: found.at_most.max().item())
            columns["ks"] = self.quantities.worst_by_site(sharpest.distance)
            columns["ks_at_most"] = self.quantities.worst_by_site(sharpest.at_most)
        if self.precision is not None:
            for name, sizes in [("ess_bulk", self.precision.bulk_size), ("ess_tail", self.precision.tail_size)]:
                columns[name] = {site: -size for site, size in self.quantities.worst_by_site(-sizes).items()}
            columns["r_hat"] = self.quantities.worst_by_site(self.precision.r_hat)
        sites = next(iter(columns.values()), {})
        return [SiteEvidence(site, **{name: column[site] for name, column in columns.items()}) for site in sites]

    def _sites_where(self, flags: Tensor) -> list[str]:
        return [site for site, flag in self.quantities.worst_by_site(flags).items() if flag]
