"""The result of ``fit``."""

import html
import os
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..arguments import choose_sites, require_count
from ..arviz_api import from_groups, summarise
from ..correction.proposal import Proposal
from ..errors import ModelError, PosteriorWarning
from ..guide.auto import AutoWaveletCopula
from ..model.changes import change_in, require_unchanged
from ..model.program.sites import same_layout
from ..model.sandbox.isolation import exclusive, seeded
from ..model.sandbox.open_handlers import interventions, refuse_handlers
from ..output import draws, plots
from ..output.inference_data import convert
from ..output.labels import site_dims
from ..output.prediction import NewData
from ..output.source import Source, corrected_source
from ..storage.archive import write_archive
from ..storage.fit_file import StoredFit, from_content, read_fit, to_content
from ..verdict.check import judge, warn_unless_ok
from ..verdict.decide import Verdict
from ..verdict.diagnosis import Diagnosis, Status
from ..verdict.marginal_likelihood import log_evidence
from ..verdict.plan import Plan
from . import saving
from .cross_validation import CrossValidation
from .printing import describe
from .progress import Progress
from .state import FitState, common_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A notebook shows a fit unasked, so its table must be quick: it has up to so many scalars, from so many draws.
_NOTEBOOK_SCALARS, _NOTEBOOK_DRAWS = 200, 2000
#: About a screenful: the rows of that table, and the characters that name the other sites.
_NOTEBOOK_ROWS, _NOTEBOOK_WIDTH = 40, 100


class Fit:
    """A fitted posterior, from :func:`fit` or :func:`load`. Print it for the verdict.

    Its draws are the chains' where those corrected the guide, and otherwise the guide's. On any method,
    ``refine=False`` gives the guide's own, and ``refine=True`` the chains', which are run for that call if need be.
    Every ``seed`` argument makes the call repeatable, and leaves the global random state as it was.

    It can be pickled and deep-copied if its model and arguments can.

    >>> import pyro, pyro.distributions as dist, torch
    >>> from pyro_wavecopula import fit
    >>> def model(rows, y=None):
    ...     mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    ...     with pyro.plate("rows", rows):
    ...         pyro.sample("y", dist.Normal(mean, 1.0), obs=y)
    >>> result = fit(model, 3, torch.tensor([0.5, 1.5, 2.0]), seed=0, progress=False)
    >>> result.ok, round(result.sample(seed=0)["mean"].mean().item(), 1)
    (True, 1.0)
    >>> result.predict(5)["y"].shape, result.log_likelihood(2, torch.zeros(2))["y"].shape
    (torch.Size([4000, 5]), torch.Size([4000, 2]))
    >>> result.loo(seed=0, progress=False).n_data_points
    3
    """

    def __init__(self, state: FitState) -> None:
        self._state = state
        self._judged = state.guide.approximation()  # The guide as it was when the verdict was given.
        with state.params.active():
            self._description = self._judged.elements(state.target.joint)

    @property
    def guide(self) -> AutoWaveletCopula:
        """The trained guide, which no correction changes. If it is trained further, the verdict and chains lapse."""
        return self._state.guide

    @property
    def elbo(self) -> list[float]:
        """The estimate of the ELBO at each step."""
        return self._state.history.elbo

    @property
    def converged(self) -> bool:
        """Whether the optimiser settled. That does not mean that the family can reach the posterior."""
        return self._state.history.ending == "converged"

    @property
    def skipped_steps(self) -> int:
        """How many steps were left out because they were not finite."""
        return self._state.history.skipped

    @property
    def diagnosis(self) -> Diagnosis:
        """The latest verdict, with its evidence."""
        return self._current().verdict.diagnosis

    @property
    def status(self) -> Status:
        """``"verified"``, ``"corrected"``, ``"wrong"`` or ``"unverified"``: see :class:`Diagnosis`."""
        return self.diagnosis.status

    @property
    def ok(self) -> bool:
        """Whether the status is ``"verified"`` or ``"corrected"``."""
        return self.diagnosis.ok

    @property
    def khat(self) -> float:
        """The Pareto k̂ of the importance weights in the latest check, or NaN if it did not run."""
        return self.diagnosis.khat

    @property
    def params(self) -> dict[str, Tensor]:
        """The fitted values of the model's own parameters, by their names in the param store."""
        return self._state.params.constrained()

    def sample(
        self,
        num_samples: int = 4000,
        sites: Sequence[str] | None = None,
        *,
        refine: bool | None = None,
        seed: int | None = None,
    ) -> dict[str, Tensor]:
        """Draws of the latent and deterministic sites, each of shape ``(num_samples, *site_shape)``.

        The guide's are independent. The chains' are a random choice of those kept, and the chains run on for any more.

        :param sites: Only these sites, which saves memory. An enumerated site is drawn if it is named here.
        """
        with self._drawing("sample()", sites, refine, seed) as source:
            return draws.sample(source, num_samples, sites)

    def predict(
        self,
        *args: Any,
        model_kwargs: dict[str, Any] | None = None,
        num_samples: int = 4000,
        sites: Sequence[str] | None = None,
        keep: Sequence[str] | None = None,
        redraw: Sequence[str] | None = None,
        refine: bool | None = None,
        seed: int | None = None,
    ) -> dict[str, Tensor]:
        """Posterior predictive draws of the observed and deterministic sites, for new arguments of any length.

        Latent sites keep their fitted values, except those with one value for each row of the data (in the same plates
        as an observed site). Unless the rows are the training ones, those are drawn anew from their prior, with a
        warning that ``keep`` or ``redraw`` settles.

        :param args: The model's new arguments. The response may be ``None``; if given, it is drawn afresh.
        :param sites: Only these sites.
        :param keep: Latent sites that keep their fitted values, by position. If one has grown, its new entries are
            drawn from the model given the leading ones, as for a forecast, or for old and new groups together.
        :param redraw: Latent sites to draw from their prior given the rest, as for new groups. If it is given, all
            the others are kept.
        """
        with self._private(seed):
            fixed = interventions("predict()")
            new = NewData(self._source(refine), self._description, args, model_kwargs, keep, redraw, fixed)
            return new.predict(num_samples, sites)

    def log_likelihood(
        self,
        *args: Any,
        model_kwargs: dict[str, Any] | None = None,
        num_samples: int = 4000,
        sites: Sequence[str] | None = None,
        keep: Sequence[str] | None = None,
        redraw: Sequence[str] | None = None,
        refine: bool | None = None,
        seed: int | None = None,
    ) -> dict[str, Tensor]:
        """The pointwise log-likelihood of new data, by site, each of shape ``(num_samples, *rows)``.

        It is zero where a site is masked, and ignores ``poutine.scale``. Add up the sites of one plate for its rows'
        log-likelihood. ``keep`` and ``redraw`` are as in :meth:`predict`. A latent that is redrawn for each row is
        summed or integrated out where possible.

        :param args: The model's arguments, with the new data.
        :param sites: The observed sites and factors to score. The default is as in :meth:`loo`.
        """
        refuse_handlers("log_likelihood()")
        with self._private(seed):
            new = NewData(self._source(refine), self._description, args, model_kwargs, keep, redraw, {})
            return new.log_likelihood(num_samples, sites)

    def loo(
        self,
        *,
        sites: Sequence[str] | None = None,
        num_samples: int = 4000,
        effort: float = 1.0,
        progress: bool = True,
        seed: int | None = None,
    ) -> Any:
        """Leave-one-out cross-validation, as the ``ELPDData`` that ``arviz.compare`` takes.

        It uses Pareto-smoothed importance sampling, with each row's own latent integrated out where there is one. Each
        row whose k̂ is still too high is refitted, and its k̂ is then given as 0. Rows that the model masks are left
        out. It warns with :class:`PosteriorWarning` if a refit is not ok, or if a row's score is imprecise.

        :param sites: The terms whose sum, within a plate, is a row's log-likelihood. By default they are the observed
            sites, and each ``pyro.factor`` in a plate of the data.
        :param effort: As in :func:`fit`, for each refit.
        """
        with self._validating("loo()", sites, num_samples, effort, progress, seed) as validation:
            return validation.loo()

    def kfold(
        self,
        k: int = 10,
        groups: Any = None,
        *,
        sites: Sequence[str] | None = None,
        num_samples: int = 4000,
        effort: float = 1.0,
        progress: bool = True,
        seed: int | None = None,
    ) -> Any:
        """K-fold cross-validation, as the ``ELPDData`` that ``arviz.compare`` takes. See :meth:`loo`.

        Each fold is masked in turn, so the model needs no change. The folds are random, but depend only on the rows,
        ``groups`` and ``seed``, so that models are compared on the same ones.

        :param k: The number of folds, or of rows or groups if there are fewer.
        :param groups: A label of any type for each row. Rows with the same label share a fold, and are still scored
            one by one.
        """
        with self._validating("kfold()", sites, num_samples, effort, progress, seed) as validation:
            return validation.kfold(k, groups, seed or 0)

    def summary(
        self,
        sites: Sequence[str] | None = None,
        *,
        num_samples: int = 4000,
        coords: dict[str, Any] | None = None,
        dims: dict[str, list[str]] | None = None,
        refine: bool | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """ArviZ's table of means, SDs and intervals, with R-hat and ESS if the draws are chains.

        ``coords`` and ``dims`` label the rows, as in :func:`to_arviz`. ``options`` go to ``arviz.summary``.
        """
        with self._drawing("summary()", sites, refine, seed) as source:
            groups = draws.by_chain(source, num_samples, sites)
        messages, coords = source.target.program.prototype.sites, dict(coords or {})
        choose_sites(list(dims or {}), list(messages), "dims")
        shapes = {name: value.shape[2:] for name, value in groups["posterior"].items()}
        dims = site_dims(messages, shapes, dims)
        # As in arviz.summary, positions under a name such as "x_dim_0" select entries.
        for name, shape in shapes.items():
            for axis in range(len(shape)):
                positions = coords.get(default := f"{name}_dim_{axis}")
                if positions is not None and np.asarray(positions).dtype.kind == "i":
                    options.setdefault("coords", {})[dims[name][axis]] = coords.pop(default)
        return summarise(from_groups(groups, coords, dims), **options)

    def to_arviz(
        self,
        num_samples: int = 4000,
        *,
        coords: dict[str, Any] | None = None,
        dims: dict[str, list[str]] | None = None,
        log_likelihood: bool | Sequence[str] | None = None,
        posterior_predictive: bool | None = None,
        prior: bool = False,
        refine: bool | None = None,
        seed: int | None = None,
    ) -> Any:
        """As :func:`to_arviz`, on the training data. A corrected fit gives all its chains, and ``sample_stats``."""
        with self._as_fitted("to_arviz()", seed, is_collective=False):
            source = self._source(refine)
            return convert(source, num_samples, coords, dims, log_likelihood, posterior_predictive, prior)

    def check(
        self,
        *,
        chains: int | None = None,
        gradients: int | None = None,
        num_samples: int | None = None,
        effort: float = 1.0,
        seed: int | None = None,
    ) -> Diagnosis:
        """As :func:`check`, and the fit takes the verdict. Corrected draws stay, unless MCMC shares the error."""
        plan, earlier = Plan(False, effort, chains, gradients, num_samples), self._current().verdict
        with self._as_fitted("check()", seed):
            verdict = judge(Proposal.of(self.guide.approximation()), self._state.target, plan)
        verdict = verdict.with_correction(earlier)
        self._record(verdict)
        warn_unless_ok(verdict.diagnosis)
        return verdict.diagnosis

    def refine(self, *, effort: float = 1.0, progress: bool = True, seed: int | None = None) -> "Fit":
        """Run the chains on from where they stopped, or start some, until they converge. Returns this fit, changed.

        :param effort: Multiplies the further budget, which is about two minutes.
        """
        plan, earlier = Plan(True, effort), self._current().verdict.chains
        is_shown = progress and self._state.target.joint.shards.rank == 0
        with self._as_fitted("refine()", seed), Progress(is_shown) as bar:
            proposal = Proposal.of(self.guide.approximation())
            self._record(judge(proposal, self._state.target, plan, earlier, bar.chain_step))
        warn_unless_ok(self.diagnosis)
        return self

    def log_evidence(self, num_samples: int = 10_000, *, seed: int | None = None) -> float:
        """The log marginal likelihood, over every mode and labelling that the verdict found.

        It comes from importance sampling, and warns if the weights are unreliable: that is, if k̂ is over 0.7.
        """
        num_samples = require_count("num_samples", num_samples)
        with self._as_fitted("log_evidence()", seed):
            if reason := self._state.target.obstacle():
                raise ModelError(f"The evidence cannot be estimated: {reason}.")
            estimate, doubt = log_evidence(
                self.guide.approximation(), self._state.target.density, self._current().verdict, num_samples
            )
        if doubt:
            warnings.warn(f"The log evidence may be too low: {doubt}.", PosteriorWarning, stacklevel=2)
        return estimate

    def plot_elbo(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the ELBO at each step."""
        return plots.plot_elbo(self.elbo, ax)

    def plot_marginals(
        self,
        sites: Sequence[str] | None = None,
        *,
        reference: Mapping[str, Any] | None = None,
        max_panels: int = 12,
        refine: bool | None = None,
    ) -> "Figure":
        """Plot the guide's marginals, each against its Gaussian counterpart, and against the corrected draws if any.

        :param sites: The latent or deterministic sites to plot. By default the latent ones, smallest first.
        :param reference: Draws by site to show as histograms, such as ``MCMC.get_samples()``.
        :param max_panels: The most scalars to plot.
        """
        with self._drawing("plot_marginals()", sites or [], refine, seed=0) as source:
            return plots.plot_marginals(source, sites, reference, max_panels)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit to one file, atomically, with its verdict and chains. The model and its data are not in it."""
        write_archive(path, self._content())

    def __reduce__(self) -> tuple:
        program = self._state.target.program
        return _unpickle, (self._content(), program.model, program.args, program.kwargs)

    def __repr__(self) -> str:
        return "\n".join(describe(self._current()))

    def _repr_html_(self) -> str:
        sites = sorted(self._state.target.program.sites, key=lambda site: site.size)
        totals = accumulate(site.size for site in sites)
        shown = [site.name for site, total in zip(sites, totals) if total <= _NOTEBOOK_SCALARS]
        lines = describe(self._current())
        if left_out := [site.name for site in sites[len(shown) :]]:
            lines.append(f"Left to summary(): {textwrap.shorten(', '.join(left_out), _NOTEBOOK_WIDTH)}.")
        words = f"<p><b>{self.status}</b><br>{'<br>'.join(map(html.escape, lines))}</p>"
        if not shown:
            return words
        table = self.summary(shown, num_samples=_NOTEBOOK_DRAWS, seed=0)
        return words + table.to_html(max_rows=_NOTEBOOK_ROWS, float_format="{:.4g}".format)

    def _current(self) -> FitState:
        """The fit's state, without its verdict if the guide has been trained further since."""
        now = self.guide.approximation()
        if now.setup is self._judged.setup and torch.equal(now.weights, self._judged.weights):
            return self._state
        lapsed = Diagnosis(skipped=["The guide has changed since this fit was checked."])
        return self._state._replace(verdict=Verdict(lapsed))

    def _record(self, verdict: Verdict) -> None:
        self._state, self._judged = self._state._replace(verdict=verdict), self.guide.approximation()

    def _source(self, refine: bool | None) -> Source:
        if refine not in (None, True, False):
            raise ValueError(f"refine must be True, False or None, but got {refine!r}.")
        state = self._current()
        source = state.source()
        if refine is None or (refine and source.history is not None):
            return source
        if not refine:
            return source._replace(history=None)
        self._require_as_fitted()
        with seeded(common_seed(state.target.joint.shards, None)):
            return corrected_source(source, Proposal.of(source.approximation), state.verdict.chains)

    @contextmanager
    def _validating(
        self, caller: str, sites: Sequence[str] | None, count: int, effort: float, progress: bool, seed: int | None
    ) -> Iterator[CrossValidation]:
        """The refits have param stores of their own, so this fit's is not left active."""
        refuse_handlers(caller)
        with exclusive(), seeded(seed), torch.inference_mode(False):
            with self._state.params.active():
                self._require_as_fitted()
            yield CrossValidation(self._current(), sites, count, Plan("auto", effort), progress)

    def _content(self) -> dict[str, Any]:
        with self._as_fitted("save()", 0, is_collective=False):
            return to_content(saving.to_stored(self._current()))

    @contextmanager
    def _drawing(
        self, caller: str, sites: Sequence[str] | None, refine: bool | None, seed: int | None
    ) -> Iterator[Source]:
        """For a method that needs only as much of the model as these sites do."""
        refuse_handlers(caller, uses_density=bool(refine))
        with self._private(seed):
            draws.require_drawable(self._state.target, self._description, sites)
            yield self._source(refine)

    @contextmanager
    def _as_fitted(self, caller: str, seed: int | None, is_collective: bool = True) -> Iterator[None]:
        """For a method that needs the model and its data.

        :param is_collective: Whether every process of a sharded fit calls the method, so that they need one seed.
        """
        refuse_handlers(caller)
        with self._private(common_seed(self._state.target.joint.shards, seed) if is_collective else seed):
            self._require_as_fitted()
            yield

    def _require_as_fitted(self) -> None:
        """Refuse a model that has changed, and a guide that was started afresh for one with other supports."""
        joint, now = self._state.target.joint, self.guide.approximation()
        require_unchanged(joint, self._description)
        if now.setup is self._judged.setup:
            return
        if change_in(joint, now.supports()) or not same_layout(joint.program.sites, now.setup.sites):
            raise ModelError("This fit's guide has since been fitted to another model. Fit again, with a new guide.")

    @contextmanager
    def _private(self, seed: int | None) -> Iterator[None]:
        """Run in the fit's own param store."""
        with exclusive(), seeded(seed), torch.inference_mode(False), self._state.params.active():
            yield


def load(path: str | os.PathLike, model: Callable, *args: Any, model_kwargs: dict[str, Any] | None = None) -> Fit:
    """Open a file from :meth:`Fit.save`, given the model and the arguments that it was fitted with.

    >>> import pathlib, tempfile, pyro, pyro.distributions as dist
    >>> from pyro_wavecopula import fit, load
    >>> def model():
    ...     pyro.sample("x", dist.Normal(0.0, 1.0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit(model, seed=0, progress=False).save(pathlib.Path(folder, "fit.pt"))
    ...     load(pathlib.Path(folder, "fit.pt"), model).ok
    True
    """
    return _restore(read_fit(path), model, args, model_kwargs, f"'{path}'")


def _unpickle(content: dict[str, Any], model: Callable, args: tuple, kwargs: dict[str, Any]) -> Fit:
    """Pickles name this function, so it keeps its name and its place."""
    return _restore(from_content(content, "The pickled fit"), model, args, kwargs, "The pickled fit")


def _restore(stored: StoredFit, model: Callable, args: tuple, kwargs: dict[str, Any] | None, name: str) -> Fit:
    with exclusive(), seeded(0):
        return Fit(saving.from_stored(stored, model, args, kwargs, name))
