"""Turns a fit into what its file stores, and back again for the model that it was fitted to."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..approximation import Approximation
from ..errors import ModelError
from ..guide.auto import AutoWaveletCopula
from ..model.joint import Joint
from ..model.params import OwnParams
from ..model.program import Program
from ..model.shards import Shards
from ..model.sites import difference
from ..model.target import Target
from ..storage import records
from ..storage.fit_file import StoredFit, read_fit, write_fit
from ..verdict.diagnosis import Diagnosis
from ..verdict.drift import Drift
from .loop import History

_OPTIONS = ["copula", "rank", "base", "wavelet", "knots", "conditional", "path_gradient"]


def write(
    path: str | os.PathLike,
    guide: AutoWaveletCopula,
    target: Target,
    params: OwnParams,
    history: History,
    diagnosis: Diagnosis,
) -> None:
    approximation = guide.approximation()
    setup = approximation.setup
    point = approximation.draw(setup.noise(1))[0][0].to(setup.dtype)
    stored = StoredFit(
        options={name: getattr(guide.options, name) for name in _OPTIONS},
        setup=records.encode(setup),
        weights=approximation.weights,
        params=params.unconstrained(),
        history=dataclasses.asdict(history),
        diagnosis=vars(diagnosis) | {"drifts": [list(drift) for drift in diagnosis.drifts]},
        point=point,
        terms=None if target.joint.shards.plate or target.obstacle() else _terms(target.joint, point),
    )
    write_fit(path, stored)


def read(
    path: str | os.PathLike, model: Callable, args: tuple, kwargs: dict[str, Any] | None
) -> tuple[AutoWaveletCopula, Target, OwnParams, History, Diagnosis]:
    stored, params = read_fit(path), OwnParams()
    with params.active():
        program = Program(model, args, kwargs, [params])
        params.adopt(program.params)
        setup = records.decode(stored.setup, program.device)
        mismatch = f"'{path}' was fitted to a different model, or to different data"
        if change := difference(setup.sites, program.sites):
            raise ModelError(f"{mismatch}: here, {change}.")
        if setup.dtype != program.dtype:
            raise ModelError(f"'{path}' was fitted in {setup.dtype}, but this model runs in {program.dtype}.")
        shapes = [{name: value.shape for name, value in own.items()} for own in (stored.params, params.unconstrained())]
        for name, _ in shapes[0].items() ^ shapes[1].items():
            raise ModelError(f"{mismatch}: the parameter '{name}' differs.")
        params.restore(stored.params)

        target = setup.target(Joint(program, Shards()))
        if stored.terms is not None:
            terms = _terms(target.joint, stored.point.to(program.device))
            tolerance = 1e-4 if setup.dtype == torch.float32 else 1e-7
            for name in {**stored.terms, **terms}:
                pair = stored.terms.get(name, math.nan), terms.get(name, math.nan)
                if not math.isclose(*pair, rel_tol=tolerance, abs_tol=10 * tolerance):
                    raise ModelError(
                        f"{mismatch}: the density of site '{name}' has changed. Load it with the model and arguments "
                        "that it was fitted with; predict() takes new data."
                    )
    guide = AutoWaveletCopula(model, **stored.options)
    guide.install(Approximation(setup, stored.weights.to(program.device)))
    diagnosis = Diagnosis(**stored.diagnosis)
    diagnosis.drifts = [Drift(*row) for row in diagnosis.drifts]
    return guide, target, params, History(**stored.history), diagnosis


@torch.no_grad()
def _terms(joint: Joint, point: Tensor) -> dict[str, float]:
    """Each site's log density at a point, by which to know the model and its data again."""
    terms: dict[str, float] = {}
    for weight, rows in joint.program.parts:
        for name, term in joint.by_site(point, rows).items():
            terms[name] = terms.get(name, 0.0) + weight * term.item()
    return terms
