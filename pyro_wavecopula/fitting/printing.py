"""A fit in words."""

import math
import statistics

from ..tapes.internals import internals
from ..tapes.native.library import slow_path_notice
from ..verdict.diagnosis import Diagnosis
from .loop import History
from .state import FitState

_ENDINGS = {
    "converged": "Converged in {steps} steps",
    "max_steps": "Not converged: ran out of steps at {steps}",
    "interrupted": "Not converged: interrupted after {steps} steps",
    "skips": "Not converged: too many of the guide's draws fall where the model's density fails; {steps} steps",
}


def describe(state: FitState) -> list[str]:
    """Lines on the training, the conditioning, the verdict, and what to do next."""
    diagnosis, program = state.verdict.diagnosis, state.target.program
    lines = [_training(state.history, diagnosis)]
    if not program.names("observed") and not program.names("factor"):
        lines.append("No site is observed, so this is the prior. Were the data passed?")
    if state.guide.setup is not None:
        lines.append(state.guide.setup.note)
    if notice := internals().notice or slow_path_notice():
        lines.append(notice)
    return [*lines, " ".join(diagnosis.verdict()), f"Next: {_advice(state)}"]


def _training(history: History, diagnosis: Diagnosis) -> str:
    line = _ENDINGS[history.ending].format(steps=len(history.elbo))
    line += f", with {history.skipped} more skipped as not finite." if history.skipped else "."
    elbo, error = diagnosis.elbo, diagnosis.elbo_error
    recent = history.elbo[-max(2, len(history.elbo) // 4) :]
    if not math.isfinite(elbo) and len(recent) > 1:
        elbo, error = statistics.fmean(recent), statistics.stdev(recent) / math.sqrt(len(recent))
    return f"{line} ELBO {elbo:.2f} +/- {error:.2g}." if math.isfinite(elbo) else line


def _advice(state: FitState) -> str:
    diagnosis, ending = state.verdict.diagnosis, state.history.ending
    if diagnosis.status in ("verified", "corrected") and (ending == "converged" or not state.target.program.params):
        return "summary() or to_arviz()."
    if state.verdict.is_beyond_repair:
        return f"{diagnosis.remedy}."
    if ending == "skips":
        return "give each site a prior whose support is where the model is defined."
    if ending != "converged":
        return "go on with fit(..., guide=result.guide). If it never settles, the posterior may be improper."
    return "refine(), to run chains until they converge."
