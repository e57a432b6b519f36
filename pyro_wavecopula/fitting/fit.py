"""``fit``: from a model to a checked posterior in one call."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Never

import torch
from tqdm.auto import tqdm

from ..approximation import Approximation
from ..arguments import require_count
from ..errors import ModelError, PosteriorWarning
from ..guide.auto import AutoWaveletCopula
from ..model.density import Density
from ..model.isolation import isolated, seeded
from ..model.joint import Joint
from ..model.params import OwnParams
from ..model.program import Program
from ..model.recorded import RecordedModel
from ..model.shards import Shards
from ..model.sites import difference
from ..start.examine import examine, is_other_data
from ..start.first import make_setup
from ..start.parameters import start_with_parameters
from ..verdict.diagnosis import Diagnosis, quick_check
from .loop import History, Trainer
from .result import Fit


def fit(
    model: Callable,
    *args: Any,
    model_kwargs: dict[str, Any] | None = None,
    guide: AutoWaveletCopula | None = None,
    seed: int | None = None,
    progress: bool = True,
    check: bool = True,
    max_steps: int = 10_000,
    shard: str | None = None,
    **unknown: Never,
) -> Fit:
    """Fit a Pyro model with no tuning, and warn with :class:`PosteriorWarning` if the result should not be trusted.

    It works in a param store of its own. Ctrl-C returns the fit so far, marked as not converged.

    :param args: The model's arguments, with all of the data.
    :param model_kwargs: The model's keyword arguments.
    :param guide: A guide of this model to train, for other options than the defaults. A trained one goes on training,
        in place.
    :param seed: Makes the fit repeatable, and leaves the global random state as it was.
    :param progress: Whether to show a progress bar.
    :param check: Whether to check the result, for at most a quarter of the fit's time or half a second.
    :param max_steps: The most gradient steps to take.
    :param shard: Under ``torch.distributed``, the name of the plate whose rows are split between the processes.
    :param unknown: Any other keyword is refused.
    """
    if unknown:
        name = next(iter(unknown))
        raise TypeError(f"fit() has no argument {name!r}. If it is the model's, pass model_kwargs={{{name!r}: ...}}.")
    require_count("max_steps", max_steps)
    if guide is not None and not isinstance(guide, AutoWaveletCopula):
        raise TypeError(f"guide must be an AutoWaveletCopula, but got {type(guide).__name__}.")
    guide = AutoWaveletCopula(model) if guide is None else guide
    shards, params, began = Shards(shard), OwnParams(), time.perf_counter()
    if shards.count > 1:
        seed = int(shards.first(torch.randint(2**31, ()) if seed is None else torch.tensor(seed)))
    bar = tqdm(desc="Warm start", unit=" steps", disable=not progress or shards.rank > 0)

    def report(elbo: float) -> None:
        bar.set_postfix_str(f"ELBO {elbo:.1f}", refresh=False)
        bar.update()

    with bar, seeded(seed), isolated(validate=True), torch.inference_mode(False), params.active():
        program = Program(model, args, model_kwargs, [params])
        params.adopt(program.params)
        joint = Joint(program, shards)
        recorded = _examine(joint, guide)
        density = Density(recorded, list(program.params.values()))
        if program.opaque and not density.noisy:
            plate = program.opaque[0]
            raise ModelError(
                f"Plate '{plate.name}' shows the same {plate.batch} of its {plate.size} rows in every run. "
                "Pass fit() all the data, or feed batches to SVI yourself."
            )

        trainer, diagnosis = None, Diagnosis(skipped=["Call check() before relying on it."])
        try:
            if guide.setup is None:
                setup = start_with_parameters(recorded, density, guide.options)
                guide.install(Approximation(setup, setup.initial_weights()))
            bar.set_description_str("Fitting")
            trainer = Trainer(guide.approximation(), density, guide.options)
            trainer.run(max_steps, report)
        except KeyboardInterrupt:
            if guide.setup is None:
                setup = make_setup(recorded, replace(guide.options, warm_start=False, conditional=False))
                guide.install(Approximation(setup, setup.initial_weights()))
        history = History() if trainer is None else trainer.history
        approximation = guide.approximation() if trainer is None else trainer.result()
        target = approximation.setup.target(joint, density)

        if check and trainer is not None and history.ending != "interrupted":
            bar.set_description_str("Checking")
            nominal = 0.2 * trainer.step_cost * len(history.elbo)
            try:
                diagnosis = quick_check(
                    approximation, target, max(0.3, nominal), max(0.5, (time.perf_counter() - began) / 4)
                )
            except KeyboardInterrupt:
                diagnosis.skipped.insert(0, "The checks were interrupted.")
        bar.set_description_str("Done" if history.ending == "converged" else "Stopped")
    guide.install(approximation)
    result = Fit(guide, target, params, history, diagnosis)
    if not result.converged or (check and not diagnosis.ok):
        warnings.warn(str(result), PosteriorWarning, stacklevel=2)
    return result


def _examine(joint: Joint, guide: AutoWaveletCopula) -> RecordedModel:
    program = joint.program
    joint.shards.check(program)
    if program.hidden or program.prototype.blocked:
        raise ModelError(
            "fit() needs the whole model, but poutine.block hides part of it. Remove the block, or use SVI."
        )
    if guide.setup is not None and (change := difference(guide.setup.sites, program.sites)):
        raise ModelError(f"guide was trained on a different model: {change}. Pass a new guide.")
    if guide.setup is not None and is_other_data(joint, guide.setup):
        warnings.warn(
            "guide was fitted to other data, or under other priors. It is retrained in place, so any earlier Fit that "
            "holds it now gives this posterior's draws. Pass a new guide to keep the two apart.",
            PosteriorWarning,
            stacklevel=3,
        )
    recorded = examine(joint, guide.options)
    if not recorded.density:
        raise ModelError(
            f"fit() needs all the rows of plate '{program.opaque[0].name}'. Index the data with its indices."
        )
    return recorded
