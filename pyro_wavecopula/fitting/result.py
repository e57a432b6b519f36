"""The result of ``fit``."""

import math
import os
import statistics
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyro
import torch
from torch import Tensor

from ..arguments import require_count
from ..arviz_api import from_groups, summarise
from ..errors import ModelError, PosteriorWarning
from ..guide.auto import AutoWaveletCopula
from ..model.isolation import seeded
from ..model.params import OwnParams
from ..model.target import Target
from ..output import draws, plots, prediction
from ..output.inference_data import convert
from ..verdict.diagnosis import KHAT_LIMIT, Diagnosis, full_check
from ..verdict.importance import weigh
from . import saving
from .loop import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ENDINGS = {
    "converged": "Converged in {steps} steps",
    "max_steps": "Not converged: ran out of steps at {steps}",
    "interrupted": "Not converged: interrupted after {steps} steps",
    "skips": "Not converged: too many of the guide's draws fall where the model's density fails; {steps} steps",
}


class Fit:
    """A fitted posterior, from :func:`fit` or :func:`load`. Print it for the verdict.

    Every ``seed`` argument makes the call repeatable, and leaves the global random state as it was.
    """

    def __init__(
        self, guide: AutoWaveletCopula, target: Target, params: OwnParams, history: History, diagnosis: Diagnosis
    ) -> None:
        self._guide, self._target = guide, target
        self._params, self._history, self._diagnosis = params, history, diagnosis
        self._checked = self._guide.weights.detach().clone()  # The weights that the diagnosis is of.

    @property
    def guide(self) -> AutoWaveletCopula:
        """The trained guide. If it is trained further, this fit's draws follow it, and its verdict lapses."""
        return self._guide

    @property
    def elbo(self) -> list[float]:
        """The estimate of the ELBO at each step."""
        return self._history.elbo

    @property
    def converged(self) -> bool:
        """Whether the optimiser settled. That does not mean that the family can reach the posterior."""
        return self._history.ending == "converged"

    @property
    def skipped_steps(self) -> int:
        """How many steps were left out because they were not finite."""
        return self._history.skipped

    @property
    def diagnosis(self) -> Diagnosis:
        """The latest check: the quick one of :func:`fit`, or that of :meth:`check`."""
        if not torch.equal(self._checked, self._guide.weights):
            return Diagnosis(skipped=["The guide has changed since this fit was checked."])
        return self._diagnosis

    @property
    def khat(self) -> float:
        """The Pareto k̂ of the importance weights in the latest check, or NaN if it did not run."""
        return self.diagnosis.khat

    @property
    def params(self) -> dict[str, Tensor]:
        """The fitted values of the model's own parameters, by their names in the param store."""
        with self._params.active():
            store, leaves = pyro.get_param_store(), self._target.program.params
            return {name: value.detach().clone() for name, value in (leaves | dict(store.items())).items()}

    def sample(
        self,
        num_samples: int = 4000,
        sites: Sequence[str] | None = None,
        *,
        refine: bool = False,
        seed: int | None = None,
    ) -> dict[str, Tensor]:
        """Independent draws of the latent and deterministic sites, each of shape ``(num_samples, *site_shape)``.

        :param sites: Only these sites, which saves memory. An enumerated site is drawn if it is named here.
        :param refine: Move each draw by a Hamiltonian Monte Carlo chain of 100 gradients, which mends the tails.
        """
        with self._private(seed):
            return draws.sample(self._guide.approximation(), self._target, num_samples, sites, refine)

    def predict(
        self,
        *args: Any,
        model_kwargs: dict[str, Any] | None = None,
        num_samples: int = 4000,
        sites: Sequence[str] | None = None,
        redraw: Sequence[str] | None = None,
        seed: int | None = None,
    ) -> dict[str, Tensor]:
        """Posterior predictive draws of the observed and deterministic sites, for new arguments of any length.

        :param args: The model's new arguments. The response may be ``None``; if given, it is drawn afresh.
        :param sites: Only these sites.
        :param redraw: Latent sites to draw from their prior given the rest, as for new groups. By default, those with
            one value for each row of the data (in the same plates as an observed site), unless the arguments are the
            training ones.
        """
        with self._private(seed):
            return prediction.predict(
                self._guide.approximation(), self._target, args, model_kwargs, num_samples, sites, redraw
            )

    def summary(
        self, sites: Sequence[str] | None = None, *, num_samples: int = 4000, seed: int | None = None, **options: Any
    ) -> pd.DataFrame:
        """ArviZ's table of means, SDs and intervals. ``options`` go to ``arviz.summary``."""
        values = self.sample(num_samples, sites, seed=seed)
        return summarise(
            from_groups({"posterior": {k: v.cpu().numpy()[None] for k, v in values.items()}}, {}, {}), **options
        )

    def to_arviz(
        self,
        num_samples: int = 4000,
        *,
        coords: dict[str, Any] | None = None,
        dims: dict[str, list[str]] | None = None,
        log_likelihood: bool | Sequence[str] | None = None,
        posterior_predictive: bool | None = None,
        refine: bool = False,
        seed: int | None = None,
    ) -> Any:
        """As :func:`to_arviz`, on the training data."""
        with self._private(seed):
            return convert(
                self._guide.approximation(),
                self._target,
                num_samples,
                coords,
                dims,
                log_likelihood,
                posterior_predictive,
                refine,
            )

    def check(
        self,
        *,
        chains: int | None = None,
        gradients: int | None = None,
        num_samples: int | None = None,
        seed: int | None = None,
    ) -> Diagnosis:
        """As :func:`check`, which is more thorough than the check in :func:`fit`, and replaces its verdict."""
        with self._private(seed):
            self._diagnosis = full_check(self._guide.approximation(), self._target, chains, gradients, num_samples)
        self._checked = self._guide.weights.detach().clone()
        return self._diagnosis

    def log_evidence(self, num_samples: int = 10_000, *, seed: int | None = None) -> float:
        """The log marginal likelihood, by importance sampling. It warns if k̂ is over 0.7."""
        require_count("num_samples", num_samples)
        with self._private(seed):
            if reason := self._target.obstacle():
                raise ModelError(f"The evidence cannot be estimated: {reason}.")
            weights = weigh(self._guide.approximation(), self._target, num_samples)
        if not weights.khat <= KHAT_LIMIT:
            warnings.warn(
                f"The log evidence may be too low: k-hat is {weights.khat:.2f}.", PosteriorWarning, stacklevel=2
            )
        return weights.log_evidence

    def plot_elbo(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the ELBO at each step."""
        return plots.plot_elbo(self.elbo, ax)

    def plot_marginals(
        self, sites: Sequence[str] | None = None, *, reference: Mapping[str, Any] | None = None, max_panels: int = 12
    ) -> "Figure":
        """Plot learned marginals, each against the Gaussian with its unconstrained mean and SD.

        :param sites: The latent sites to plot. By default the smallest come first.
        :param reference: Draws by site to show as histograms, such as ``MCMC.get_samples()``.
        :param max_panels: The most scalars to plot.
        """
        with seeded(0):
            return plots.plot_marginals(self._guide.approximation(), sites, reference, max_panels)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit to one file, atomically. The model and its observations are not in it."""
        with self._private(0):
            saving.write(path, self._guide, self._target, self._params, self._history, self.diagnosis)

    def __repr__(self) -> str:
        history, diagnosis = self._history, self.diagnosis
        first = _ENDINGS[history.ending].format(steps=len(history.elbo))
        first += f", with {history.skipped} more skipped as not finite." if history.skipped else "."
        elbo, error, recent = diagnosis.elbo, diagnosis.elbo_error, history.elbo[-max(2, len(history.elbo) // 4) :]
        if math.isnan(elbo) and len(recent) > 1:
            elbo, error = statistics.fmean(recent), statistics.stdev(recent) / math.sqrt(len(recent))
        lines = [first + (f" ELBO {elbo:.2f} +/- {error:.2g}." if not math.isnan(elbo) else "")]
        if not any(map(self._target.program.names, ["observed", "factor"])):
            lines.append("No site is observed, so this is the prior. Were the data passed?")
        return "\n".join(
            [*lines, self._guide.approximation().setup.note, " ".join(diagnosis.verdict()), f"Next: {self._advice()}"]
        )

    def _advice(self) -> str:
        if self._history.ending == "skips":
            return "give each site a prior whose support is where the model is defined."
        if not self.converged:
            return "go on with fit(..., guide=result.guide). If it never settles, the posterior may be improper."
        if self.diagnosis.problems:
            return "see check(), and use sample(refine=True) or NUTS for these sites."
        return (
            "summary() or to_arviz(); check() looks harder." if self.diagnosis.ok else "check(), or compare with NUTS."
        )

    @contextmanager
    def _private(self, seed: int | None) -> Iterator[None]:
        with seeded(seed), torch.inference_mode(False), self._params.active():
            yield


def load(path: str | os.PathLike, model: Callable, *args: Any, model_kwargs: dict[str, Any] | None = None) -> Fit:
    """Open a file from :meth:`Fit.save`, given the model and the arguments that it was fitted with."""
    with seeded(0):
        return Fit(*saving.read(path, model, args, model_kwargs))
