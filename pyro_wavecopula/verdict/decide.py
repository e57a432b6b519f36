"""Gathers the evidence for a verdict. Verifying and correcting are one run, which stops once the status is known.

1. Weigh the guide's draws, and start chains from some of them.
2. If the weights are reliable and agree with the guide, and the first short stretch of the chains does too: verified.
3. Otherwise run the chains on, and look at them now and then, until they settle the matter or the budget ends.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximation import Approximation
from ..correction.chains import BLOCK, ChainRun, resume
from ..correction.coordinates import leapfrog_cost
from ..model.target import Target
from ..model.witness.witness import WitnessReport
from ..sampler.convergence import superchain_of
from ..sampler.history import WARM_UP, ChainHistory
from .comparison import KS_TOLERANCE, compare_by_chains, compare_by_weights
from .diagnosis import Diagnosis
from .drift import measure_drift
from .evidence import MIN_EFFICIENCY, Evidence
from .monte_carlo_error import LEAST_EFFECTIVE, monte_carlo_error
from .plan import MAX_DRAWS, MIN_DRAWS, Plan
from .quantities import Quantities
from .sample import GuideSample

#: Weights: the draws of a first look, then the least and the most for a comparison.
FIRST_DRAWS, LEAST_DRAWS, MOST_DRAWS = 500, 2000, 16_000
#: The share of the budget that weights may take, and the share while they are efficient but have settled nothing.
WEIGHTS_SHARE, WEIGHTS_SHARE_IF_UNSETTLED = 0.1, 0.5
#: Nobody would grudge so many nominal seconds, for more weights or more draws than the least that would do.
FREE_SECONDS = 0.5
#: The chains are first looked at when they have kept this many draws in all, and this many iterations each.
FIRST_LOOK_DRAWS, FIRST_LOOK_ITERATIONS = 4000, 50
#: Between looks the run grows by its forecast need, within these factors.
LEAST_GROWTH, MOST_GROWTH = 1.15, 2.5
#: Chains that have not begun to mix on this share of the budget will not do so on the rest.
PATIENCE = 0.25
#: Chains that have mixed, and should be done within this multiple of their run, may take that multiple of the budget.
OVERRUN = 1.5
#: The guide's draws may cost this share of what the chains have: less if a correction would do as well.
GUIDE_SHARE, GUIDE_SHARE_IF_CORRECTING = 0.5, 0.04
#: Drift is measured on at most so many of the chains' latest draws.
DRIFT_DRAWS = 8


class Verdict(NamedTuple):
    diagnosis: Diagnosis
    chains: ChainHistory | None = None  # To draw from, or to go on from.
    is_beyond_repair: bool = False  # Whether any chains would share the guide's error.


def decide(
    approximation: Approximation,
    target: Target,
    plan: Plan,
    witness_report: WitnessReport,
    earlier: ChainHistory | None = None,
    report: Callable[[str], None] = lambda stage: None,
) -> Verdict:
    """The verdict on an approximation. Ctrl-C gives the verdict so far.

    :param earlier: Chains to go on from. They are left as they are.
    :param report: Called with the stage after each iteration.
    """
    if reason := target.obstacle():
        advice = "Give the model all of its data and no random draws, and call check(); or compare with NUTS."
        return Verdict(Diagnosis(skipped=[f"There is no exact density to compare with: {reason}. {advice}"]))

    with torch.no_grad():
        inquiry = _Inquiry(approximation, target, plan, witness_report, report)
        try:
            inquiry.conduct(earlier)
        except KeyboardInterrupt:
            if earlier is not None and inquiry.evidence.precision is None:
                raise  # Nothing new is known, so the earlier verdict stands.
            inquiry.evidence.interrupted = True
        return inquiry.verdict()


class _Inquiry:
    """Gathers :class:`Evidence` until it gives a status."""

    def __init__(
        self,
        approximation: Approximation,
        target: Target,
        plan: Plan,
        witness_report: WitnessReport,
        report: Callable[[str], None],
    ) -> None:
        self.approximation, self.density, self.plan, self.report = approximation, target.density, plan, report
        self.quantities = Quantities(approximation.setup, target.program)
        self.sample = GuideSample(approximation, target, self.quantities)
        self.evidence = Evidence(approximation.setup, self.quantities, target.joint.shards, plan, witness_report)
        self.run: ChainRun | None = None
        self._leapfrog_cost = leapfrog_cost(target.density, approximation.setup.dim)
        self._chain_count = plan.chain_count(self._leapfrog_cost)
        self._tabulated: dict[int, Tensor] = {}

    def conduct(self, earlier: ChainHistory | None) -> None:
        self._weigh()
        self.sample.release()
        if earlier is not None:
            self.run = resume(self.approximation, self.density, earlier)
            self._run_long(self.run, math.ceil(LEAST_GROWTH * earlier.iterations))
            return
        if not len(self.sample.possible()):
            return
        self.run = run = self._start_chains()
        self._run_short(run)
        if self.plan.gradients is None and self.evidence.is_settled():
            return
        least_cost = LEAST_EFFECTIVE / run.history.chains * run.least_cost_per_draw
        # Thinning leaves half of the capacity. With too little room, chains can only improve on a guide that is wrong.
        has_room = run.history.capacity * run.history.chains >= 2 * LEAST_EFFECTIVE or self.evidence.status() == "wrong"
        if self.plan.gradients is not None or (least_cost <= self.plan.budget and has_room):
            free = FREE_SECONDS / run.spent * run.history.iterations * run.history.chains
            draws = min(MOST_DRAWS, max(FIRST_LOOK_DRAWS, free))
            iterations = max(FIRST_LOOK_ITERATIONS, math.ceil(draws / run.history.chains))
            self._run_long(run, WARM_UP + iterations)

    def verdict(self) -> Verdict:
        history = self.run.history if self.run and self.run.history.draws else None
        diagnosis = self.evidence.diagnosis(history)
        is_spare = diagnosis.status == "verified" and not self.evidence.converged
        return Verdict(diagnosis, None if is_spare else history, self.evidence.is_beyond_repair())

    def _weigh(self) -> None:
        """Weigh a few draws, and then more for as long as they promise to verify the guide."""
        sample, plan, evidence = self.sample, self.plan, self.evidence
        least = min(LEAST_DRAWS, self._most_weighed(WEIGHTS_SHARE))
        most = self._most_weighed(WEIGHTS_SHARE_IF_UNSETTLED)
        count = plan.num_samples or min(least, FIRST_DRAWS)
        while True:
            sample.grow(count, weigh=True)
            is_efficient = sample.weights.efficiency >= MIN_EFFICIENCY
            comparison = compare_by_weights(sample.tally()) if is_efficient else None
            evidence.add_weights(sample.weights, comparison)
            if comparison is None or plan.num_samples or plan.refine is True or count >= most:
                return
            # Among thousands of scalars some distance is over the tolerance by noise alone, which more draws remove.
            is_off = ((comparison.distance > KS_TOLERANCE) & (comparison.at_least > 0)).any()
            if count >= least and (evidence.weights_agree() or evidence.worst(bool(is_off))):
                return
            count = least if count < least else min(most, 2 * count)

    def _most_weighed(self, share: float) -> int:
        """Where chains may correct, weights may take no longer than that would."""
        plan, cost = self.plan, self.sample.weighed_cost
        seconds = share * plan.budget
        if plan.refine is not False:
            by_chains = plan.typical_cost(self._leapfrog_cost, self._chain_count)
            seconds = min(seconds, max(FREE_SECONDS, by_chains))
        return max(MIN_DRAWS, min(MOST_DRAWS, int(seconds / cost)))

    def _start_chains(self) -> ChainRun:
        setup, draws = self.approximation.setup, self.sample.possible()
        count = self._chain_count
        starts = draws[superchain_of(count) % len(draws)].to(setup.dtype)
        return ChainRun(self.approximation, self.density, draws, ChainHistory(starts, self._capacity(count)))

    def _capacity(self, chains: int) -> int:
        columns = self.evidence.worst(sum(self.quantities.sizes.values()))
        return max(DRIFT_DRAWS, self.plan.capacity(int(columns)) // chains)

    def _run_short(self, run: ChainRun) -> None:
        """One block, in coordinates that the run then sees no reason to leave."""
        while run.block is None and self._may_go_on(run):
            self._step(run)
        self._measure_drift(run)

    def _run_long(self, run: ChainRun, first_look: int) -> None:
        history, evidence, look = run.history, self.evidence, first_look
        history.capacity = max(history.capacity, self._capacity(history.chains))
        while True:
            try:
                while (history.iterations < look or self.plan.gradients) and self._may_go_on(run):
                    self._step(run)
            except KeyboardInterrupt:
                evidence.interrupted = True
            self._look(run, is_last=evidence.interrupted or not self._may_go_on(run))
            is_last = evidence.interrupted or not self._may_go_on(run)
            is_hopeless = evidence.unmixed and self._share_spent(run) > PATIENCE
            if is_last or is_hopeless or evidence.is_settled():
                return
            growth = evidence.growth if evidence.growth > 1 else math.sqrt(MOST_GROWTH)
            kept = history.iterations - history.draws[0].iteration
            look = history.iterations + math.ceil((min(MOST_GROWTH, max(LEAST_GROWTH, growth)) - 1) * max(BLOCK, kept))

    def _look(self, run: ChainRun, is_last: bool) -> None:
        """Measure the chains. Compare the guide with them too, unless the answer could change nothing yet."""
        history, evidence, sample = run.history, self.evidence, self.sample
        table = self._tabulate(history)
        evidence.add_precision(monte_carlo_error(table, history.statistic("diverging"), is_thinned=history.spacing > 1))
        is_correcting = self.plan.refine is not False
        if is_correcting and not (is_last or evidence.converged or evidence.unmixed):
            return

        share = GUIDE_SHARE_IF_CORRECTING if is_correcting else GUIDE_SHARE
        most = min(MAX_DRAWS, 2 * len(table) * history.chains)
        affordable = int(share * run.spent / sample.draw_cost)
        sample.grow(max(len(sample.weights.log), min(most, affordable)), weigh=False)
        evidence.by_chains = compare_by_chains(sample.tally(), table)
        self._measure_drift(run)

    def _tabulate(self, history: ChainHistory) -> Tensor:
        """The quantities of the kept draws, ``(iterations, chains, quantities)``. Each is worked out once."""
        places = {draw.iteration: place for place, draw in enumerate(history.draws)}
        table = history.latest.new_empty(len(places), history.chains, sum(self.quantities.sizes.values()))
        for iteration in places.keys() & self._tabulated:
            table[places[iteration]] = self._tabulated[iteration]
        new = [draw for draw in history.draws if draw.iteration not in self._tabulated]
        self._tabulated = dict(zip(places, table))

        step = max(1, self.approximation.setup.batch // history.chains)
        for draws in (new[first : first + step] for first in range(0, len(new), step)):
            rows = self.quantities(torch.cat([draw.position for draw in draws]))
            table[[places[draw.iteration] for draw in draws]] = rows.unflatten(0, (len(draws), history.chains))
        return table

    def _measure_drift(self, run: ChainRun) -> None:
        late = run.history.draws[len(run.history.draws) // 3 :]
        positions = torch.stack([draw.position for draw in late[:: -max(1, len(late) // DRIFT_DRAWS)]])
        self.evidence.drifts = measure_drift(self.approximation.setup.sites, self.sample.z, positions.double())
        self.evidence.block = run.block or self.evidence.block

    def _step(self, run: ChainRun) -> None:
        run.step()
        is_correcting = self.plan.refine is not False and run.history.iterations > WARM_UP
        self.report("Correcting" if is_correcting else "Checking")

    def _may_go_on(self, run: ChainRun) -> bool:
        return run.history.iterations < 2 or self._share_spent(run) < 1

    def _share_spent(self, run: ChainRun) -> float:
        by_gradients = run.gradients / self.plan.max_gradients
        if self.plan.gradients is not None:
            return by_gradients
        is_nearly_done = self.evidence.mixed and 1 < self.evidence.growth <= OVERRUN
        budget = self.plan.budget * (OVERRUN if is_nearly_done else 1)
        return max(by_gradients, (run.spent + self.sample.spent) / budget)
