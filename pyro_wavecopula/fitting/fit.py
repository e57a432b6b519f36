"""``fit``: from a model to a checked posterior in one call."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Never

import torch
from tqdm.auto import tqdm

from ..errors import ModelError, PosteriorWarning
from ..guide import store
from ..guide.approximation import Approximation
from ..guide.auto import AutoWaveletCopula
from ..guide.options import Options, require_count
from ..guide.start import approximate, examine, is_other_data
from ..guide.watch import difference
from ..report.diagnosis import Diagnosis, quick_check
from ..report.subject import Subject
from ..target.anatomy import Anatomy
from ..target.density import Density
from ..target.isolation import isolated, seeded
from ..target.joint import Joint
from ..target.params import OwnParams
from ..target.program import Program
from ..target.shards import Shards
from ..warm_start import maximise
from .loop import Ascent, History
from .model_params import FEW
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
        anatomy = _examine(joint, guide)
        density = Density(anatomy, list(program.params.values()))
        if program.opaque and not density.noisy:
            plate = program.opaque[0]
            raise ModelError(
                f"Plate '{plate.name}' shows the same {plate.batch} of its {plate.size} rows in every run. "
                "Pass fit() all the data, or feed batches to SVI yourself."
            )

        ascent, diagnosis = None, Diagnosis(skipped=["Call check() before relying on it."])
        try:
            if guide._approximation is None:
                approximation = _start(anatomy, density, guide._options)
                guide._install(approximation, approximation.initial_weights())
            bar.set_description_str("Fitting")
            ascent = Ascent(guide._trained(), guide.weights, density, guide._options)
            ascent.run(max_steps, report)
        except KeyboardInterrupt:
            if guide._approximation is None:
                approximation = approximate(anatomy, replace(guide._options, warm_start=False, conditional=False))
                guide._install(approximation, approximation.initial_weights())
        history = History() if ascent is None else ascent.history
        weights = guide.weights.detach().clone() if ascent is None else ascent.result()
        guide._install(guide._trained(), weights)
        subject = Subject(guide, joint, density)

        if check and ascent is not None and history.ending != "interrupted":
            bar.set_description_str("Checking")
            nominal = 0.2 * ascent.step_cost * len(history.elbo)
            try:
                diagnosis = quick_check(subject, max(0.3, nominal), max(0.5, (time.perf_counter() - began) / 4))
            except KeyboardInterrupt:
                diagnosis.skipped.insert(0, "The checks were interrupted.")
        bar.set_description_str("Done" if history.ending == "converged" else "Stopped")
    result = Fit(subject, params, history, diagnosis)
    # SVI may have left these weights' predecessors in the user's store.
    store.supersede(guide._pyro_name)
    if not result.converged or (check and not diagnosis.ok):
        warnings.warn(str(result), PosteriorWarning, stacklevel=2)
    return result


def _examine(joint: Joint, guide: AutoWaveletCopula) -> Anatomy:
    program = joint.program
    joint.shards.check(program)
    if program.hidden or program.prototype.blocked:
        raise ModelError(
            "fit() needs the whole model, but poutine.block hides part of it. Remove the block, or use SVI."
        )
    if guide._approximation is not None and (change := difference(guide._approximation.sites, program.sites)):
        raise ModelError(f"guide was trained on a different model: {change}. Pass a new guide.")
    if guide._approximation is not None and is_other_data(joint, guide._approximation):
        warnings.warn(
            "guide was fitted to other data, or under other priors. It is retrained in place, so any earlier Fit that "
            "holds it now gives this posterior's draws. Pass a new guide to keep the two apart.",
            PosteriorWarning,
            stacklevel=3,
        )
    anatomy = examine(joint, guide._options)
    if not anatomy.density:
        raise ModelError(
            f"fit() needs all the rows of plate '{program.opaque[0].name}'. Index the data with its indices."
        )
    return anatomy


def _start(anatomy: Anatomy, density: Density, options: Options) -> Approximation:
    """The warm start, in turns with L-BFGS on any parameters of the model's own, whose units are unknown."""
    approximation = approximate(anatomy, options, density)
    few = 0 < sum(leaf.numel() for leaf in density.leaves) <= FEW
    for _ in range(20 if few and options.warm else 0):
        noise = approximation.noise(16)
        with torch.no_grad():
            z = approximation.draw(approximation.family(approximation.initial_weights()), torch.cat([noise, -noise]))[0]
        with density.frozen(), torch.enable_grad():
            gain = maximise(lambda z=z: density(z).mean(), density.leaves, 50)  # type: ignore[misc]
        anatomy = Anatomy(anatomy.joint, z.mean(0).to(anatomy.origin))
        approximation = approximate(anatomy, options, density)
        if gain < 0.2:
            break
    return approximation
