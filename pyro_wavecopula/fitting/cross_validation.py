"""Leave-one-out and K-fold cross-validation (Vehtari, Gelman and Gabry, arXiv 1507.04544), with refits by masking."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro.infer.autoguide import init_to_sample, init_to_value
from torch import Tensor
from tqdm.auto import tqdm

from ..arguments import plain, require_count
from ..arviz_api import elpd_data, pareto_smoothed
from ..correction.importance import KHAT_LIMIT, weigh
from ..errors import ModelError, PosteriorWarning
from ..guide.auto import AutoWaveletCopula
from ..output.likelihood import Likelihood
from ..output.rows import hold_out, likelihood_terms
from ..output.source import collect
from ..verdict.plan import MIN_DRAWS, Plan
from .pipeline import run_fit
from .progress import Progress
from .state import FitState

#: The Monte Carlo standard error allowed in a held-out row's log predictive density.
_MAX_ERROR = 0.1
#: Rows with a larger error are scored again with this many times the draws.
_MORE_DRAWS = 10


class CrossValidation:
    """One cross-validation of a fit. Rows are numbered across all the blocks of its :class:`Likelihood`."""

    def __init__(self, state: FitState, sites: Sequence[str] | None, count: int, plan: Plan, progress: bool) -> None:
        self._state, self._count, self._plan = state, require_count("num_samples", count), plan
        self._program, self._is_shown = state.target.program, progress
        self._problems: list[str] = []
        if self._count < MIN_DRAWS:
            raise ValueError(f"num_samples must be at least {MIN_DRAWS}, but got {count}.")
        if state.target.joint.shards.plate:
            raise ModelError("A sharded fit cannot be cross-validated. Fit the model in one process.")
        with state.params.active():
            if reason := state.target.obstacle():
                raise ModelError(f"This fit cannot be cross-validated: {reason}.")
            self._start = next(state.source().chunks(1))
            self._likelihood = Likelihood(self._program, likelihood_terms(self._program, sites), self._start)

    def loo(self) -> Any:
        rows, within, draws = self._in_sample()
        if not self._state.verdict.diagnosis.ok:
            self._problems.append(f"The fit itself is {self._state.verdict.diagnosis.status}: call refine().")
        if self._program.params:
            self._problems.append(
                f"The point estimates {list(self._program.params)} were fitted to every row, so the score is too "
                "hopeful. Use kfold(), which fits them again."
            )
        scores, khat = torch.zeros_like(within), np.zeros(len(within))
        good_k = min(1 - 1 / math.log10(self._count), KHAT_LIMIT)
        for row in tqdm(rows.nonzero()[:, 0].tolist(), "Leaving out", unit=" rows", disable=not self._is_shown):
            term, removed = draws["rows"][:, row].double(), draws.get("weighted", draws["rows"])[:, row].double()
            # A draw under which the row is impossible shows that the weights are unbounded.
            log_weights, shape = pareto_smoothed(-removed.numpy()) if removed.isfinite().all() else (0, math.inf)
            if shape <= good_k:
                scores[row], khat[row] = (term + torch.as_tensor(log_weights)).logsumexp(0), shape
            else:
                scores[row] = self._held_out(torch.arange(len(rows)) == row, f"row {row}")[0]
        return self._result(rows, scores, within, khat[rows.numpy()], good_k, int(rows.sum()))

    def kfold(self, k: int, groups: Any, seed: int) -> Any:
        if (k := require_count("k", k)) < 2:
            raise ValueError("k must be at least 2.")
        labels = self._group_numbers(groups)
        rows, within, _ = self._in_sample()
        present, group = labels[rows].unique(return_inverse=True)
        if len(present) < 2:
            raise ValueError("groups must have at least two different labels.")
        k, folds = min(k, len(present)), torch.full(rows.shape, -1)
        folds[rows] = torch.as_tensor(np.random.default_rng(seed).permutation(len(present)) % k)[group]

        scores = torch.zeros_like(within)
        for fold in tqdm(range(k), "Refitting", unit=" folds", disable=not self._is_shown):
            scores[folds == fold] = self._held_out(folds == fold, f"fold {fold}")
        return self._result(rows, scores, within, None, math.nan, k)

    def _in_sample(self) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """Which rows are data, their log predictive densities under the fit, and their log-likelihood by draw."""
        wanted = ["rows", "weighted"] if self._likelihood.is_weighted else ["rows"]
        with self._state.params.active():
            chunks = self._likelihood.by_row(self._state.source().chunks(self._count), integrate=True)
            draws = {name: value.cpu() for name, value in collect(chunks, self._count, wanted, self._is_shown).items()}
        rows = self._likelihood.unmasked() | (draws["rows"] != 0).any(0)  # A mask may depend on the latents.
        if rows.sum() < 2:
            raise ModelError(
                "Cross-validation needs at least two rows whose likelihoods are separate terms. Write the data as "
                "a site in a pyro.plate."
            )
        return rows, draws["rows"].logsumexp(0).double() - math.log(self._count), draws

    def _group_numbers(self, groups: Any) -> Tensor:
        """A number for each row, from labels for all the rows in order, or from an array that broadcasts to them."""
        shapes = [tuple(block.shape) for block in self._likelihood.blocks]
        total = sum(map(math.prod, shapes))
        if groups is None:
            return torch.arange(total)
        if isinstance(groups, Tensor):
            groups = groups.detach().cpu().numpy()
        elif isinstance(groups, list | tuple) and not any(isinstance(label, list) for label in groups):
            groups = pd.Series([plain(label) for label in groups], dtype=object)  # A tuple is one label.
        labels = np.asarray(groups, dtype=object)
        numbers = torch.as_tensor(pd.factorize(labels.ravel())[0]).reshape(labels.shape)
        if (numbers < 0).any():
            raise ValueError("groups has a missing label. Give every row one.")
        if numbers.numel() == total and (numbers.dim() == 1 or [labels.shape] == shapes):
            return numbers.flatten()
        for shape in shapes:
            if numbers.dim() != len(shape) or any(size not in (1, full) for size, full in zip(labels.shape, shape)):
                raise ValueError(
                    f"groups must have one label for each of the {total} rows, but has shape {labels.shape}. "
                    f"The rows have shape {' and '.join(map(str, dict.fromkeys(shapes)))}."
                )
        return torch.cat([numbers.expand(shape).flatten() for shape in shapes])

    def _held_out(self, held: Tensor, label: str) -> Tensor:
        """log p(row | the rows that are not held out), for each row that is.

        That is the mean of the row's likelihood over the refit's draws, which is imprecise if the likelihood is much
        narrower than they are. For such rows it tries in turn to integrate out their own latent, to take more draws,
        and :meth:`_by_evidence`.
        """
        refit = self._refit(held, self._plan)
        if not refit.verdict.diagnosis.ok:
            self._problems.append(f"The refit without {label} is {refit.verdict.diagnosis.status}: raise effort.")
        scores, errors = self._mean_likelihood(refit, held, self._count, integrate=False)
        for count, integrate in [(self._count, True), (_MORE_DRAWS * self._count, False)]:
            if errors.max() > _MAX_ERROR:
                again, smaller = self._mean_likelihood(refit, held, count, integrate)
                is_better = (smaller < errors) | (errors > _MAX_ERROR)
                scores, errors = torch.where(is_better, again, scores), torch.where(is_better, smaller, errors)

        rows, imprecise = held.nonzero()[:, 0].tolist(), []
        for index in (errors > _MAX_ERROR).nonzero()[:, 0].tolist():
            if (score := self._by_evidence(refit, held, rows[index])) is None:
                imprecise.append(rows[index])
            else:
                scores[index] = score
        if imprecise:
            self._problems.append(f"Rows {imprecise} have a Monte Carlo error over {_MAX_ERROR}: raise num_samples.")
        return scores

    def _mean_likelihood(self, refit: FitState, held: Tensor, count: int, integrate: bool) -> tuple[Tensor, Tensor]:
        """The log of each held-out row's mean likelihood, and its standard error."""
        total = squares = torch.full((int(held.sum()),), -math.inf, dtype=torch.float64)
        with refit.params.active():
            for chunk in self._likelihood.by_row(refit.source().chunks(count), integrate, refit.target.program):
                terms = chunk["rows"].cpu()[:, held].double()
                total, squares = total.logaddexp(terms.logsumexp(0)), squares.logaddexp((2 * terms).logsumexp(0))
        errors = ((squares - 2 * total).exp() - 1 / count).clamp(min=0).sqrt()
        return total - math.log(count), errors.nan_to_num(math.inf)

    def _by_evidence(self, refit: FitState, held: Tensor, row: int) -> float | None:
        """log p(row, the rest) - log p(the rest), each by importance sampling; or ``None`` if that is imprecise."""
        if self._likelihood.is_weighted or self._program.params:  # The two would differ by more than the row.
            return None
        others = held & (torch.arange(len(held)) != row)
        log_evidences, variance = [], 0.0
        for state in (refit, self._refit(others, None) if others.any() else self._state):
            with state.params.active():
                weights = weigh(state.guide.approximation(), state.target.density, self._count)
            if not (weights.khat <= KHAT_LIMIT and weights.efficiency):
                return None
            log_evidences.append(weights.log_evidence)
            variance += (1 / weights.efficiency - 1) / self._count
        return log_evidences[1] - log_evidences[0] if variance <= _MAX_ERROR**2 else None

    def _refit(self, held: Tensor, plan: Plan | None) -> FitState:
        """A fit without these rows, with the same kind of guide, whose warm start begins at a draw from this fit."""
        program = self._program
        model = hold_out(program, self._likelihood.split(~held.to(program.device)))
        start = init_to_value(values={name: value[0] for name, value in self._start.items()}, fallback=init_to_sample)
        options = vars(replace(self._state.guide.options, init_loc_fn=start, init_scale=None, warm_start=True))
        with Progress(False) as bar:
            refit = run_fit(model, program.args, program.kwargs, AutoWaveletCopula(model, **options), plan, bar)
        if refit.history.ending == "interrupted":
            raise KeyboardInterrupt
        return refit

    def _result(
        self, rows: Tensor, scores: Tensor, within: Tensor, khat: np.ndarray | None, good_k: float, folds: int
    ) -> Any:
        """The pointwise scores keep the plates' names and shape if they can, and are otherwise numbered as rows."""
        block, *others = self._likelihood.blocks
        plates = sorted((dim, name) for name, dim, _ in block.plates if dim is not None)
        if not others and rows.all() and len(plates) == len(block.shape):
            coords = {name: np.arange(size) for (_, name), size in zip(plates, block.shape)}
        else:
            coords = {"row": rows.nonzero()[:, 0].numpy()}
        if self._problems:
            warnings.warn(
                f"The cross-validation may be wrong. {' '.join(self._problems)}",
                PosteriorWarning,
                stacklevel=4,
            )
        p = float((within - scores)[rows].sum())
        return elpd_data(scores[rows].numpy(), coords, p, self._count, bool(self._problems), khat, good_k, folds)
