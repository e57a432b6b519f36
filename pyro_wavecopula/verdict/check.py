"""``check``: the verdict on a guide that was trained by ``SVI``."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from ..approximation import Approximation
from ..errors import PosteriorWarning
from ..guide.auto import AutoWaveletCopula, require_guide
from ..model.sandbox.isolation import seeded
from ..model.sandbox.open_handlers import refuse_handlers
from ..model.target import Target
from ..model.witness.witness import WitnessReport, witness
from ..sampler.history import ChainHistory
from .decide import Verdict, decide
from .diagnosis import Diagnosis
from .plan import Plan

#: The witness is offered this many typical draws, and as many whose noise is this many times as large.
WITNESS_DRAWS, FAR_OUT = 8, 2.5


def check(
    guide: AutoWaveletCopula,
    *args: Any,
    model_kwargs: dict[str, Any] | None = None,
    chains: int | None = None,
    gradients: int | None = None,
    num_samples: int | None = None,
    effort: float = 1.0,
    seed: int | None = None,
) -> Diagnosis:
    """Compare a trained guide with its posterior, and warn with :class:`PosteriorWarning` unless it is verified.

    It stops as soon as the status is known. It cannot see a distant second mode.

    :param args: The model's arguments, with all of the training data.
    :param chains: How many Hamiltonian Monte Carlo chains to start from the guide's draws.
    :param gradients: How many gradients each chain uses, in place of the budget.
    :param num_samples: How many draws to weigh.
    :param effort: Multiplies the budget, which is about two minutes.
    """
    require_guide(guide)
    plan = Plan(False, effort, chains, gradients, num_samples)
    refuse_handlers("check()")
    with guide.probing(), seeded(seed):
        diagnosis = judge(guide.approximation(), guide.target(args, model_kwargs), plan).diagnosis
    warn_unless_ok(diagnosis)
    return diagnosis


def judge(
    approximation: Approximation,
    target: Target,
    plan: Plan,
    earlier: ChainHistory | None = None,
    report: Callable[[str], None] = lambda stage: None,
) -> Verdict:
    """Hear the witness, and then :func:`decide`."""
    witness_report = WitnessReport() if target.obstacle() else call_witness(approximation, target)
    return decide(approximation, target, plan, witness_report, earlier, report)


def warn_unless_ok(diagnosis: Diagnosis, stacklevel: int = 3) -> None:
    if not diagnosis.ok:
        warnings.warn(" ".join(diagnosis.verdict()), PosteriorWarning, stacklevel=stacklevel)


def call_witness(approximation: Approximation, target: Target) -> WitnessReport:
    """Compare our density with the real model's, at draws from the guide."""
    setup = approximation.setup
    with torch.no_grad():
        noise = setup.noise(2 * WITNESS_DRAWS)
        noise[WITNESS_DRAWS:] *= FAR_OUT
        typical, far = torch.cat([approximation.draw(part)[0] for part in noise.split(setup.chunk)]).chunk(2)
    return witness(target.density, typical, far, setup.values)
