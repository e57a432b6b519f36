"""The steps of a fit, from a model to a trained guide with a verdict. ``fit`` and cross-validation both run them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from ..approximation import Approximation
from ..correction.coordinates import leapfrog_cost
from ..correction.proposal import BATCH, Proposal
from ..cost import Budget
from ..errors import ModelError
from ..guide.auto import AutoWaveletCopula
from ..model.density.density import Density
from ..model.density.joint import Joint
from ..model.density.recorded import RecordedModel
from ..model.program.program import Program
from ..model.program.shards import Shards
from ..model.sandbox.isolation import exclusive, isolated, seeded
from ..model.sandbox.params import OwnParams
from ..model.target import Target
from ..model.witness.reconcile import checked_density
from ..model.witness.witness import WitnessReport, admit
from ..start.examine import examine
from ..start.first import make_setup
from ..start.parameters import start_with_parameters, tune_parameters
from ..verdict.check import call_witness
from ..verdict.decide import Verdict, decide
from ..verdict.diagnosis import Diagnosis
from ..verdict.plan import Plan
from ..verdict.rounding import rounded_site
from .loop import History, Trainer
from .progress import Progress
from .state import FitState, common_seed

MAX_STEPS = 10_000


def run_fit(
    model: Callable,
    args: tuple,
    kwargs: dict[str, Any] | None,
    guide: AutoWaveletCopula,
    plan: Plan | None,
    bar: Progress,
    seed: int | None = None,
    max_steps: int = MAX_STEPS,
    shards: Shards | None = None,
) -> FitState:
    """Train ``guide`` in place, and check it as ``plan`` says, or not at all if that is ``None``."""
    shards, params = shards or Shards(), OwnParams()
    with exclusive():
        with seeded(common_seed(shards, seed)), isolated(validate=True), torch.inference_mode(False), params.active():
            # 1. The model, as a density.
            program = Program(model, args, kwargs, [params])
            params.adopt(program.params)
            recorded, density = _read_model(Joint(program, shards), guide)
            given = guide.approximation() if guide.can_continue(recorded.joint) else None

            while True:
                # 2. A start, and 3. the guide.
                approximation, history = _train(given, recorded, density, guide, plan, max_steps, bar)
                target = approximation.setup.target(recorded.joint, density)
                # 4. The witness. Each time that it objects, the density has dropped a fast path.
                witness_report = (
                    None if history.ending == "interrupted" else call_witness(Proposal.of(approximation), target)
                )
                if witness_report is None or not witness_report.refit or _is_rounded(approximation, density):
                    break

            # 5. The verdict.
            verdict = _judge(approximation, target, plan, witness_report, bar)
        guide.install(approximation)
    return FitState(guide, target, params, history, verdict)


def _read_model(joint: Joint, guide: AutoWaveletCopula) -> tuple[RecordedModel, Density]:
    """Refuse what ``fit`` cannot do, and record the rest."""
    program = joint.program
    joint.shards.check(program)
    if program.hidden or program.prototype.blocked:
        raise ModelError(
            "fit() needs the whole model, but poutine.block hides part of it. Remove the block, or use SVI."
        )

    recorded = examine(joint, guide.options)
    if not recorded.density:
        raise ModelError(
            f"fit() needs all the rows of plate '{program.opaque[0].name}'. Index the data with its indices."
        )
    density = checked_density(recorded, list(program.params.values()))
    if program.opaque and not density.noisy:
        plate = program.opaque[0]
        raise ModelError(
            f"Plate '{plate.name}' shows the same {plate.batch} of its {plate.size} rows in every run. "
            "Pass fit() all the data, or feed batches to SVI yourself."
        )
    admit(density, recorded.initial_point)
    return recorded, density


def _train(
    start: Approximation | None,
    recorded: RecordedModel,
    density: Density,
    guide: AutoWaveletCopula,
    plan: Plan | None,
    max_steps: int,
    bar: Progress,
) -> tuple[Approximation, History]:
    """Train from ``start``, or else from a warm start. Ctrl-C gives what there is."""
    trainer, correction_cost = None, _correction_cost(plan, density)
    try:
        if start is None:
            bar.show("Warm start")
            setup = start_with_parameters(recorded, density, guide.options, correction_cost)
            start = Approximation(setup, setup.initial_weights())
        else:
            tune_parameters(start, density)
        bar.show("Fitting")
        trainer = Trainer(start, density, guide.options, correction_cost)
        trainer.run(max_steps, bar.training_step)
    except KeyboardInterrupt:
        if start is None:
            setup = make_setup(recorded, replace(guide.options, warm_start=False, conditional=False))
            start = Approximation(setup, setup.initial_weights())
    return (start, History()) if trainer is None else (trainer.result(), trainer.history)


@torch.no_grad()
def _is_rounded(approximation: Approximation, density: Density) -> bool:
    """Rounding makes a staircase of the density, whose slope no path matches. Fitting it again could not help."""
    draws = torch.cat([z for z, _ in Proposal.of(approximation).batches(BATCH)])
    return rounded_site(approximation.setup, density, draws, Budget().small) is not None


def _correction_cost(plan: Plan | None, density: Density) -> float:
    """The nominal seconds of a typical correction; or infinity, if there can be none."""
    program = density.joint.program
    if plan is None or plan.refine is False or density.noisy or program.params:
        return math.inf
    leapfrog = leapfrog_cost(density, program.dim)
    cost = plan.typical_cost(leapfrog, plan.chain_count(leapfrog))
    return cost if cost <= plan.budget.total else math.inf


def _judge(
    approximation: Approximation, target: Target, plan: Plan | None, witness_report: WitnessReport | None, bar: Progress
) -> Verdict:
    if plan is None or witness_report is None:
        return Verdict(Diagnosis(skipped=["It was not checked: call check() or refine() before relying on it."]))
    bar.show("Checking")
    return decide(Proposal.of(approximation), target, plan, witness_report, report=bar.chain_step)
