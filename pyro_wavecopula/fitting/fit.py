"""``fit``: from a model to a posterior with a verdict, in one call."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, Never

from ..arguments import require_count
from ..errors import PosteriorWarning
from ..guide.auto import AutoWaveletCopula, require_guide
from ..model.program.shards import Shards
from ..model.sandbox.open_handlers import refuse_handlers
from ..verdict.plan import Plan
from .pipeline import MAX_STEPS, run_fit
from .progress import Progress
from .result import Fit


def fit(
    model: Callable,
    *args: Any,
    model_kwargs: dict[str, Any] | None = None,
    guide: AutoWaveletCopula | None = None,
    seed: int | None = None,
    progress: bool = True,
    check: bool = True,
    refine: bool | Literal["auto"] = "auto",
    effort: float = 1.0,
    max_steps: int = MAX_STEPS,
    shard: str | None = None,
    **unknown: Never,
) -> Fit:
    """Fit a Pyro model with no tuning. Warns with :class:`PosteriorWarning` unless the result is verified or corrected.

    It works in a param store of its own. Ctrl-C returns the fit so far.

    :param args: The model's arguments, with all of the data.
    :param model_kwargs: The model's keyword arguments.
    :param guide: A guide of this model to train, for other options than the defaults. A trained one goes on training,
        in place.
    :param seed: Makes the fit repeatable, and leaves the global random state as it was.
    :param progress: Whether to show a progress bar.
    :param check: Whether to compare the guide with the exact posterior. ``False`` is pure variational inference.
    :param refine: Whether to replace the guide's draws with those of Hamiltonian Monte Carlo. ``"auto"`` does unless
        the guide is verified first.
    :param effort: Multiplies the budget for checking and refining, which is about two minutes.
    :param max_steps: The most gradient steps to take.
    :param shard: Under ``torch.distributed``, the name of the plate whose rows are split between the processes.
    :param unknown: Any other keyword is refused.

    >>> import pyro, pyro.distributions as dist, torch
    >>> def model(heads):
    ...     chance = pyro.sample("chance", dist.Beta(1.0, 1.0))
    ...     pyro.sample("heads", dist.Binomial(18, chance), obs=heads)
    >>> result = fit(model, torch.tensor(13.0), seed=0, progress=False)
    >>> result.status, round(result.sample()["chance"].mean().item(), 1)
    ('verified', 0.7)
    """
    plan = _read_arguments(check, refine, effort, unknown)
    max_steps = require_count("max_steps", max_steps)
    refuse_handlers("fit()")
    guide = AutoWaveletCopula(model) if guide is None else guide
    require_guide(guide)
    shards = Shards(shard)
    with Progress(progress and shards.rank == 0) as bar:
        state = run_fit(model, args, model_kwargs, guide, plan, bar, seed, max_steps, shards)
        bar.show("Done" if state.history.ending == "converged" else "Stopped")

    result, verdict, program = Fit(state), state.verdict, state.target.program
    # Chains make up for a guide that has not converged, but not for the model's own parameters.
    is_mended = verdict.diagnosis.ok and not program.params
    if not (result.converged or is_mended) or (check and not verdict.diagnosis.ok):
        warnings.warn(str(result), PosteriorWarning, stacklevel=2)
    return result


def _read_arguments(check: bool, refine: Any, effort: float, unknown: dict[str, Any]) -> Plan | None:
    if unknown:
        name = next(iter(unknown))
        raise TypeError(f"fit() has no argument {name!r}. If it is the model's, pass model_kwargs={{{name!r}: ...}}.")
    plan = Plan(refine, effort)
    if refine is True and not check:
        raise ValueError("refine=True runs the chains that check=False turns off. Leave one of them out.")
    return plan if check else None
