"""``check``: the verdict on a guide that was trained by ``SVI``."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from ..correction.proposal import Proposal
from ..errors import PosteriorWarning
from ..model.sandbox.isolation import seeded
from ..model.sandbox.open_handlers import refuse_handlers
from ..model.target import Target
from ..model.witness.witness import WitnessReport, witness
from ..sampler.history import ChainHistory
from .any_guide import read_guide
from .decide import Verdict, decide
from .diagnosis import Diagnosis
from .plan import Plan

#: The witness is offered this many typical draws, and as many that lie this many times as far from the centre.
WITNESS_DRAWS, FAR_OUT = 8, 2.5


def check(
    guide: Callable,
    *args: Any,
    model: Callable | None = None,
    model_kwargs: dict[str, Any] | None = None,
    chains: int | None = None,
    gradients: int | None = None,
    num_samples: int | None = None,
    effort: float = 1.0,
    seed: int | None = None,
) -> Diagnosis:
    """Compare a trained guide with its posterior, and warn with :class:`PosteriorWarning` unless it is verified.

    It stops as soon as the status is known.

    :param guide: An :class:`AutoWaveletCopula`, one of Pyro's autoguides, or a hand-written guide with a density.
    :param args: The model's arguments, with all of the training data.
    :param model: The model, for a guide that does not know its own.
    :param chains: How many Hamiltonian Monte Carlo chains to start from the guide's draws.
    :param gradients: How many gradients each chain uses, in place of the budget.
    :param num_samples: How many draws to weigh.
    :param effort: Multiplies the budget, which is about two minutes.

    >>> import pyro, pyro.distributions as dist
    >>> from pyro_wavecopula import check
    >>> def model():
    ...     pyro.sample("rate", dist.Gamma(40.0, 2.0))
    >>> def guide():
    ...     pyro.sample("rate", dist.LogNormal(2.985, 0.159))
    >>> check(guide, model=model, seed=0).status
    'verified'
    """
    plan = Plan(False, effort, chains, gradients, num_samples)
    refuse_handlers("check()")
    with seeded(seed), read_guide(guide, model, args, model_kwargs, needs_density=True) as subject:
        diagnosis = judge(subject.proposal, subject.target, plan).diagnosis
    warn_unless_ok(diagnosis)
    return diagnosis


def judge(
    proposal: Proposal,
    target: Target,
    plan: Plan,
    earlier: ChainHistory | None = None,
    report: Callable[[str], None] = lambda stage: None,
) -> Verdict:
    """Hear the witness, and then :func:`decide`."""
    witness_report = WitnessReport() if target.obstacle() else call_witness(proposal, target)
    return decide(proposal, target, plan, witness_report, earlier, report)


def warn_unless_ok(diagnosis: Diagnosis, stacklevel: int = 3) -> None:
    if not diagnosis.ok:
        warnings.warn(" ".join(diagnosis.verdict()), PosteriorWarning, stacklevel=stacklevel)


def call_witness(proposal: Proposal, target: Target) -> WitnessReport:
    """Compare our density with the real model's, at draws from the guide."""
    setup = proposal.setup
    with torch.no_grad():
        typical, far = torch.cat([z for z, _ in proposal.batches(2 * WITNESS_DRAWS)]).chunk(2)
        y = torch.lerp(proposal.centre, setup.from_model(far)[0], FAR_OUT)
        far = torch.cat([setup.to_model(part)[0] for part in y.split(setup.chunk)])
    return witness(target.density, typical, far, setup.values)
