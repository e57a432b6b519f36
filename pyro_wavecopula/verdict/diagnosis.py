"""Both checks of a guide, and the verdict that they give."""

import math
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch

from ..approximation import Approximation
from ..arguments import require_count
from ..errors import PosteriorWarning
from ..guide.auto import AutoWaveletCopula, require_guide
from ..model.isolation import seeded
from ..model.target import Target
from .chains import run_chains
from .drift import Drift, measure
from .importance import MIN_DRAWS, cost_of, weigh

#: An error is reported when its lower bound passes these: in SDs for a mean, and as a ratio for an SD.
MEAN_LIMIT, WIDTH_LIMIT = 0.15, 1.15
KHAT_LIMIT = 0.7
_ENOUGH_CHAINS = 128
#: k̂ grows with the dimension even where every marginal is right, so alone it condemns only a small model,
#: and only if the heavy weights also cost most of the draws' worth.
KHAT_MAX_DIM, KHAT_MIN_DRAWS, KHAT_ALARM, KHAT_EFFICIENCY = 10, 4000, 0.8, 0.1


@dataclass(repr=False)
class Diagnosis:
    """What the checks found. Print it for the table and the verdict.

    :ivar khat: The Pareto k̂ of the importance weights, or NaN if they could not be had.
    :ivar elbo: The ELBO from the same draws.
    :ivar elbo_error: Its standard error.
    :ivar problems: Sentences on what is wrong, worst first. Empty if nothing was found.
    :ivar skipped: Sentences on the checks that could not run, or were too short to rely on.
    """

    khat: float = math.nan
    draws: int = 0
    elbo: float = math.nan
    elbo_error: float = math.nan
    chains: int = 0
    gradients: int = 0
    drifts: list[Drift] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether the chains ran, and neither check found a problem."""
        return bool(self.chains) and not self.problems

    @property
    def table(self) -> pd.DataFrame:
        """By site, how far off the worst unconstrained coordinate is *at least*.

        ``mean_error`` is in the guide's SDs. ``too_narrow`` and ``too_wide`` are ratios of SDs, where 1 is no error.
        """
        return pd.DataFrame(self.drifts, columns=list(Drift._fields)).set_index("site")

    def verdict(self) -> list[str]:
        ran = [f"{self.chains} chains of {self.gradients} gradients"] * bool(self.chains)
        ran += [f"k-hat {self.khat:.2f} on {self.draws:,} draws"] * (not math.isnan(self.khat))
        if self.problems:
            more = f"; and {len(self.problems) - 3} more" if len(self.problems) > 3 else ""
            return [
                f"Do not trust this posterior: {'; '.join(self.problems[:3])}{more} ({'; '.join(ran)}).",
                *self.skipped,
            ]
        return [f"The checks found no problem ({'; '.join(ran)})." if self.chains else "Not checked.", *self.skipped]

    def __repr__(self) -> str:
        return "\n".join([self.table.round(2).to_string()] * bool(self.drifts) + self.verdict())


def check(
    guide: AutoWaveletCopula,
    *args: Any,
    model_kwargs: dict[str, Any] | None = None,
    chains: int | None = None,
    gradients: int | None = None,
    num_samples: int | None = None,
    seed: int | None = None,
) -> Diagnosis:
    """Check a trained guide against its model, and warn with :class:`PosteriorWarning` if it is found to be wrong.

    Neither check can see a distant second mode. Sizes that are left out are chosen to take some seconds.

    :param args: The model's arguments, with all of the training data.
    :param chains: How many Hamiltonian Monte Carlo chains to start from the guide's draws.
    :param gradients: How many gradients each chain may use.
    :param num_samples: How many draws to use for k̂.
    """
    require_guide(guide)
    with seeded(seed):
        return full_check(guide.approximation(), guide.target(args, model_kwargs), chains, gradients, num_samples)


def full_check(
    approximation: Approximation, target: Target, chains: int | None, gradients: int | None, draws: int | None
) -> Diagnosis:
    for name, value, least in [("chains", chains, 8), ("gradients", gradients, 1), ("num_samples", draws, MIN_DRAWS)]:
        if value is not None:
            require_count(name, value)
            if value < least:
                raise ValueError(f"{name} must be at least {least}, but got {value}.")
    if target.obstacle():
        diagnosis = diagnose(approximation, target, 0, 0, 0)
    else:
        planned = plan(approximation, target, 5.0)
        diagnosis = diagnose(
            approximation,
            target,
            chains or max(_ENOUGH_CHAINS, planned[0]),
            gradients or max(40, planned[1]),
            draws or max(1000, planned[2]),
        )
    if not diagnosis.ok:
        warnings.warn(" ".join(diagnosis.verdict()), PosteriorWarning, stacklevel=3)
    return diagnosis


def quick_check(approximation: Approximation, target: Target, nominal: float, seconds: float) -> Diagnosis:
    """Both checks, sized for ``nominal`` seconds by counting operations, and cut short after ``seconds``."""
    deadline = time.perf_counter() + seconds
    return diagnose(
        approximation, target, *((0, 0, 0) if target.obstacle() else plan(approximation, target, nominal)), deadline
    )


def plan(approximation: Approximation, target: Target, seconds: float) -> tuple[int, int, int]:
    """The chains, gradients and importance draws that fit in a time."""
    cost, dim = cost_of(approximation, target), approximation.setup.dim
    cost = cost._replace(call=cost.call + 3e-4, point=cost.point + 6e-8 * dim)
    chains = 256
    while chains > 16 and 0.7 * seconds < (60 if chains > 128 else 30 if chains > 32 else 12) * cost.batch(chains):
        chains //= 2
    gradients = min(400, int(0.7 * seconds / cost.batch(chains)))
    return chains, gradients, min(20_000, max(MIN_DRAWS, int(0.2 * seconds / (0.4 * cost.point + 2e-7 * dim))))


def diagnose(
    approximation: Approximation, target: Target, chains: int, gradients: int, draws: int, deadline: float = math.inf
) -> Diagnosis:
    found = Diagnosis()
    if reason := target.obstacle():
        found.skipped.append(f"Neither check could run: {reason}.")
        return found
    now = time.perf_counter()
    _run_chains(approximation, target, found, chains, gradients, now + 0.7 * (deadline - now))
    weights = weigh(approximation, target, draws, deadline)
    found.draws, (found.elbo, found.elbo_error) = len(weights.log), weights.elbo
    if approximation.setup.family.base == "uniform":
        found.skipped.append("k-hat could not run: the uniform base does not cover the posterior's tails.")
    else:
        found.khat = weights.khat

    if 0 < found.chains < _ENOUGH_CHAINS and found.khat > KHAT_LIMIT:
        found.skipped.append("With so few chains, and k-hat over 0.7, a sizeable error could pass unseen: run check().")

    found.problems = [sentence for _, sentence in sorted(_complaints(found.drifts), reverse=True)]
    if rival := approximation.setup.rival:
        found.problems.insert(0, f"`{rival}` has another mode of about the same mass, which the guide leaves out")
    if found.draws and not math.isfinite(found.elbo):
        found.problems.append("the model's density is zero or undefined at some of the guide's draws")
    telling = approximation.setup.dim <= KHAT_MAX_DIM and found.draws >= KHAT_MIN_DRAWS
    if telling and found.khat > KHAT_ALARM and weights.efficiency < KHAT_EFFICIENCY:
        found.problems.append("the posterior has mass where the guide has almost none")
    return found


def _run_chains(
    approximation: Approximation, target: Target, found: Diagnosis, chains: int, gradients: int, deadline: float
) -> None:
    draw_cost = cost_of(approximation, target).point - target.density.cost.point + 2e-7 * approximation.setup.dim
    count = int(
        min(8 * chains, max(2 * chains, 0.3 * gradients * cost_of(approximation, target).batch(chains) / draw_cost))
    )
    with torch.no_grad():
        guide = [
            approximation.draw(noise)[0] for noise in approximation.setup.noise(count).split(approximation.setup.chunk)
        ]
    sweeps, last = [], time.perf_counter()
    for sweep in run_chains(approximation, target, chains):
        sweeps.append(sweep)
        lap, last = time.perf_counter() - last, time.perf_counter()
        late = target.joint.shards.max(last + lap > deadline)
        if len(sweeps) > 2 and (sweep.gradients >= gradients or late):
            break
    if sweeps[-1].moved < 0.25:
        found.skipped.append("The chains could not move, so the posterior may be far rougher than the guide.")
    else:
        kept = sweeps[(2 * len(sweeps)) // 3 :]
        kept = kept[:: -max(1, len(kept) // 8)]
        found.chains, found.gradients = chains, sweeps[-1].gradients
        found.drifts = measure(approximation.setup.sites, torch.cat(guide), torch.stack([sweep.z for sweep in kept]))


def _complaints(drifts: list[Drift]) -> list[tuple[float, str]]:
    """Each error that is large as well as certain, with about the Kolmogorov-Smirnov distance that it makes."""
    found = []
    for site, shift, narrow, wide in drifts:
        if shift > MEAN_LIMIT:
            found.append((0.4 * shift, f"the mean of `{site}` is off by at least {_floor(shift)} SD"))
        for ratio, word in [(narrow, "narrow"), (wide, "wide")]:
            if ratio > WIDTH_LIMIT:
                found.append((0.24 * math.log(ratio), f"`{site}` is at least {_floor(ratio)} times too {word}"))
    return found


def _floor(bound: float) -> str:
    """Rounded down, so that it stays a lower bound."""
    scale = 100 if bound < 1.5 else 10
    return f"{math.floor(min(bound, 1e6) * scale) / scale:g}"
