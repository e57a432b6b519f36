"""Gathers the evidence for a verdict, in steps. Each step runs only if those before it have left the status open.

1. Weigh the guide's draws by importance sampling, and compare the marginals.
2. Scout for what the guide's draws cannot show: an improper posterior, rounding, and mass that they leave out.
3. Start short chains. If they back weights that agreed with the guide, it is verified.
4. Run the chains on, and look at them now and then, until they settle the matter or the budget ends.

Each step is a function from the evidence so far to more of it. ``Evidence.status`` says what follows from that, and
``cost.Budget`` how much each step may spend.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..correction.chains import BLOCK, ChainRun, resume
from ..correction.coordinates import leapfrog_cost
from ..correction.jumps import Jumps
from ..correction.proposal import Proposal
from ..model.density.density import Density
from ..model.target import Target
from ..model.witness.witness import WitnessReport
from ..sampler.convergence import superchain_of
from ..sampler.history import WARM_UP, ChainHistory
from ..scouting.effects import effect_with_another_mode
from ..scouting.modes import separate_modes
from ..scouting.search import search
from ..scouting.tails import lost_tail
from .comparison import KS_TOLERANCE, LEAST_SLACK, compare_by_chains, compare_by_weights
from .diagnosis import Diagnosis
from .drift import measure_drift
from .evidence import MIN_EFFICIENCY, Evidence
from .monte_carlo_error import LEAST_EFFECTIVE, monte_carlo_error
from .plan import MAX_DRAWS, MIN_DRAWS, Plan
from .quantities import Quantities
from .rounding import rounded_site
from .sample import MAX_WEIGHED, GuideSample
from .wording import diagnose

#: Weights: the draws of a first look, and the fewest on which they can verify a guide.
FIRST_DRAWS, LEAST_DRAWS = 500, 2000
#: A small sample may lack the rare, heavy weights of a short tail, and agree with the guide by luck. So uneven weights
#: are drawn until their total has this relative standard error, which is half of the least mass that a tail may miss.
TOTAL_WEIGHT_ERROR = LEAST_SLACK / 2
#: The chains are first looked at when they have kept this many draws in all, and this many iterations each.
FIRST_LOOK_DRAWS, FIRST_LOOK_ITERATIONS = 4000, 50
#: Between looks the run grows by its forecast need, within these factors.
LEAST_GROWTH, MOST_GROWTH = 1.15, 2.5
#: Drift is measured on at most so many of the chains' latest draws.
DRIFT_DRAWS = 8


class Verdict(NamedTuple):
    diagnosis: Diagnosis
    chains: ChainHistory | None = None  # To draw from, or to go on from.
    is_beyond_repair: bool = False  # Whether chains would share the guide's error.

    def with_correction(self, earlier: "Verdict") -> "Verdict":
        """This verdict on a guide; or an ``earlier`` one whose chains corrected it, unless they share an error."""
        found, chains = self.diagnosis, earlier.chains
        if not earlier.diagnosis.from_chains or chains is None or self.is_beyond_repair:
            return self
        if found.modes and not earlier.diagnosis.modes:
            return self
        kept = replace(
            earlier.diagnosis, drifts=found.drifts, corrections=found.problems or earlier.diagnosis.corrections
        )
        if found.scouted and not kept.scouted:
            kept = replace(kept, scouted=True, labellings=found.labellings, notes=found.notes)
        return earlier._replace(diagnosis=kept)


class _Case(NamedTuple):
    """What is being judged."""

    proposal: Proposal
    density: Density
    plan: Plan
    quantities: Quantities
    sample: GuideSample
    report: Callable[[str], None]

    @property
    def chain_count(self) -> int:
        return self.plan.chain_count(leapfrog_cost(self.density, self.proposal.setup.dim))

    @property
    def correction_cost(self) -> float:
        return self.plan.typical_cost(leapfrog_cost(self.density, self.proposal.setup.dim), self.chain_count)


def decide(
    proposal: Proposal,
    target: Target,
    plan: Plan,
    witness: WitnessReport,
    earlier: ChainHistory | None = None,
    report: Callable[[str], None] = lambda stage: None,
) -> Verdict:
    """The verdict on a proposal. Ctrl-C gives the verdict so far.

    :param earlier: Chains to go on from. They are left as they are.
    :param report: Called with the stage after each iteration.
    """
    if reason := target.obstacle():
        advice = "Give the model all of its data and no random draws, and call check(); or compare with NUTS."
        return Verdict(Diagnosis(skipped=[f"There is no exact density to compare with: {reason}. {advice}"]))

    quantities = Quantities(proposal.setup, target.program)
    case = _Case(proposal, target.density, plan, quantities, GuideSample(proposal, target, quantities), report)
    evidence, history = (
        Evidence(proposal.setup, target.joint.shards, plan, witness, proposal.covers_support),
        None,
    )
    with torch.no_grad():
        try:
            for step in _steps(case, evidence, earlier):
                evidence, history = step
        except KeyboardInterrupt:
            if earlier is not None and evidence.error is None:
                raise  # Nothing new is known, so the earlier verdict stands.
            evidence = replace(evidence, interrupted=True)

    history = history if history is not None and history.draws else None
    diagnosis = diagnose(evidence, quantities, history)
    is_spare = diagnosis.status == "verified" and not evidence.converged
    return Verdict(diagnosis, None if is_spare else history, evidence.is_beyond_repair())


def _steps(
    case: _Case, evidence: Evidence, earlier: ChainHistory | None
) -> Iterator[tuple[Evidence, ChainHistory | None]]:
    """The evidence after each step, with any chains."""
    evidence = _weigh(case, evidence)
    case.sample.release()
    yield evidence, None
    if not len(case.sample.possible()):
        return
    evidence = _scout(case, evidence)
    yield evidence, None

    # Earlier chains that made no jumps may have left out the same mass as the guide.
    if earlier is not None and (earlier.jumps or not evidence.leaves_out_mass):
        run = resume(case.proposal, case.density, earlier)
        look = math.ceil(LEAST_GROWTH * earlier.iterations)
    else:
        run = _start_chains(case, evidence)
        yield evidence, run.history
        while run.block is None and _may_go_on(case, evidence, run):
            _step(case, run)
        evidence = _with_drift(case, evidence, run)
        yield evidence, run.history
        if case.plan.gradients is None and (evidence.is_settled() or not _could_converge(case, evidence, run)):
            return
        affordable = case.plan.budget.small / run.spent * run.history.iterations * run.history.chains
        draws = min(MAX_WEIGHED, max(FIRST_LOOK_DRAWS, affordable))
        look = WARM_UP + max(FIRST_LOOK_ITERATIONS, math.ceil(draws / run.history.chains))

    for evidence in _run_long(case, evidence, run, look):  # noqa: B020
        yield evidence, run.history


def _weigh(case: _Case, evidence: Evidence) -> Evidence:
    """Weigh a few draws, and then more for as long as they promise to verify the guide."""
    sample, plan = case.sample, case.plan
    seconds = plan.budget.for_weights(math.inf if plan.refine is False else case.correction_cost)
    most = max(MIN_DRAWS, min(MAX_WEIGHED, int(seconds / sample.weighed_cost)))
    count = plan.num_samples or min(most, FIRST_DRAWS)
    while True:
        sample.grow(count, weigh=True)
        evidence = replace(evidence, weights=sample.weights, by_weights=None)
        if sample.weights.efficiency < MIN_EFFICIENCY:
            return evidence
        comparison = compare_by_weights(sample.smoothed_tally())
        if evidence.weights_are_reliable():
            evidence = replace(evidence, by_weights=comparison)
        if plan.num_samples or plan.refine is True or count >= most:
            return evidence
        # Among thousands of scalars some distance is over the tolerance by noise alone, which more draws remove.
        is_off = ((comparison.distance > KS_TOLERANCE) & (comparison.at_least > 0)).any()
        is_precise = (1 / sample.weights.efficiency - 1) / count <= TOTAL_WEIGHT_ERROR**2
        if count >= LEAST_DRAWS and ((is_precise and evidence.weights_agree()) or evidence.anywhere(is_off)):
            return evidence
        count = min(most, max(LEAST_DRAWS, 2 * count))


def _scout(case: _Case, evidence: Evidence) -> Evidence:
    setup, density, budget, draws = evidence.setup, case.density, case.plan.budget, case.sample.possible()
    case.report("Scouting")
    evidence = replace(
        evidence,
        lost_tail=lost_tail(setup, density, draws, budget.small),
        rounded=rounded_site(setup, density, draws, budget.small / 4),
        effect_mode=effect_with_another_mode(setup, density, draws, budget.small / 8),
    )
    if evidence.lost_tail or evidence.rounded or evidence.effect_mode:
        return evidence

    doubt = math.inf if setup.rival else 0.0 if evidence.weights_agree() else case.correction_cost
    evidence = replace(evidence, search=search(setup, density, draws, budget.small, budget.for_search(doubt)))
    if evidence.search is not None and evidence.leaves_out_mass:
        return _with_modes(evidence, evidence.search.particles.original)
    return evidence


def _with_modes(evidence: Evidence, z: Tensor) -> Evidence:
    assert evidence.search is not None
    return replace(evidence, modes=tuple(separate_modes(evidence.search.coordinates, z)))


def _start_chains(case: _Case, evidence: Evidence) -> ChainRun:
    """From the guide's draws; or from the search's, which give each region its weight, if the guide leaves some out."""
    draws, count = case.sample.possible(), case.chain_count
    if evidence.search is not None and evidence.leaves_out_mass:
        draws = evidence.search.particles.original
        draws = draws[torch.randperm(len(draws))]
    starts = draws[superchain_of(count) % len(draws)].to(evidence.setup.dtype)
    return ChainRun(case.proposal, case.density, draws, ChainHistory(starts, _capacity(case, evidence, count)))


def _capacity(case: _Case, evidence: Evidence, chains: int) -> int:
    columns = evidence.shards.max(sum(case.quantities.sizes.values()))
    return max(DRIFT_DRAWS, case.plan.capacity(int(columns)) // chains)


def _could_converge(case: _Case, evidence: Evidence, run: ChainRun) -> bool:
    """Within the budget, and within memory, of which thinning leaves half. Any chains improve on a wrong guide."""
    history = run.history
    has_room = history.capacity * history.chains >= 2 * LEAST_EFFECTIVE or evidence.status() == "wrong"
    return has_room and LEAST_EFFECTIVE / history.chains * run.least_cost_per_draw <= case.plan.budget.total


def _run_long(case: _Case, evidence: Evidence, run: ChainRun, look: int) -> Iterator[Evidence]:
    """The evidence at each look, the first of which is at iteration ``look``."""
    history = run.history
    history.capacity = max(history.capacity, _capacity(case, evidence, history.chains))
    wants_jumps = evidence.leaves_out_mass or case.correction_cost <= case.plan.budget.for_jumps

    while True:
        if evidence.search is not None and history.jumps is None and (wants_jumps or evidence.unmixed):
            run.add_jumps(Jumps.of(evidence.search))
        try:
            while (history.iterations < look or case.plan.gradients) and _may_go_on(case, evidence, run):
                _step(case, run)
        except KeyboardInterrupt:
            evidence = replace(evidence, interrupted=True)

        table = case.quantities.of_chains(history)
        error = monte_carlo_error(table, history.statistic("diverging"), is_thinned=history.spacing > 1)
        evidence = replace(evidence, error=error)
        is_last = evidence.interrupted or not _may_go_on(case, evidence, run)
        # While a correction is under way, a comparison with the guide could change nothing.
        if is_last or case.plan.refine is False or evidence.converged or evidence.unmixed:
            evidence = _compare(case, evidence, run, table)
        del table
        if is_last or evidence.is_settled():
            yield _with_last_look(case, evidence, history)
            return
        yield evidence

        growth = evidence.growth if evidence.growth > 1 else math.sqrt(MOST_GROWTH)
        kept = history.iterations - history.draws[0].iteration
        look = history.iterations + math.ceil((min(MOST_GROWTH, max(LEAST_GROWTH, growth)) - 1) * max(BLOCK, kept))


def _compare(case: _Case, evidence: Evidence, run: ChainRun, table: Tensor) -> Evidence:
    """Compare the guide with the chains, whose quantities are in ``table``."""
    sample = case.sample
    affordable = case.plan.budget.for_comparison(run.spent, case.plan.refine is not False) / sample.draw_cost
    count = int(min(MAX_DRAWS, 2 * len(table) * run.history.chains, affordable))
    sample.grow(max(len(sample.weights.log), count), weigh=False)
    return _with_drift(case, replace(evidence, by_chains=compare_by_chains(sample.tally(), table)), run)


def _with_drift(case: _Case, evidence: Evidence, run: ChainRun) -> Evidence:
    late = run.history.draws[len(run.history.draws) // 3 :]
    positions = torch.stack([draw.position for draw in late[:: -max(1, len(late) // DRIFT_DRAWS)]])
    drifts = measure_drift(evidence.setup.sites, case.sample.z, positions.double())
    return replace(evidence, drifts=tuple(drifts), block=run.block or evidence.block)


def _with_last_look(case: _Case, evidence: Evidence, history: ChainHistory) -> Evidence:
    """Chains go where the guide did not, so their own draws are checked for rounding, and give the modes' masses."""
    if not evidence.is_faulty() or evidence.rounded:
        return evidence
    spacing = max(1, len(history.draws) * history.chains // (2 * FIRST_LOOK_DRAWS))
    z = torch.cat([draw.position for draw in history.draws[::spacing]]) if evidence.modes else history.latest
    z = z[torch.randperm(len(z))].double()
    evidence = replace(evidence, rounded=rounded_site(evidence.setup, case.density, z, case.plan.budget.small / 4))
    return _with_modes(evidence, z) if evidence.modes else evidence


def _step(case: _Case, run: ChainRun) -> None:
    run.step()
    is_correcting = case.plan.refine is not False and run.history.iterations > WARM_UP
    case.report("Correcting" if is_correcting else "Checking")


def _may_go_on(case: _Case, evidence: Evidence, run: ChainRun) -> bool:
    if run.history.iterations < 2:
        return True
    if case.plan.gradients is not None:
        return run.gradients < case.plan.gradients
    budget = case.plan.budget
    seconds = budget.for_chains(not evidence.unmixed, evidence.growth if evidence.mixed else math.inf)
    has_gradients = run.gradients < budget.gradients * seconds / budget.total or evidence.growth == 1
    return run.spent + case.sample.spent < seconds and has_gradients
