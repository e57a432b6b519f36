"""Turns a fit into what its file stores, and back again for the model that it was fitted to."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..approximation import Approximation
from ..errors import ModelError
from ..guide.auto import AutoWaveletCopula
from ..model.density.joint import Joint
from ..model.program.program import Program
from ..model.program.shards import Shards
from ..model.program.sites import difference
from ..model.sandbox.params import OwnParams
from ..scouting.modes import Mode
from ..storage import records
from ..storage.fit_file import StoredFit, decode_chains, encode_chains
from ..verdict.decide import Verdict
from ..verdict.diagnosis import Diagnosis, SiteEvidence
from ..verdict.drift import Drift
from .loop import History
from .state import FitState

_OPTIONS = ["copula", "rank", "base", "wavelet", "knots", "conditional", "path_gradient"]
#: A site's log density may differ by this share on another machine, in float32 and in float64.
_SINGLE_TOLERANCE, _DOUBLE_TOLERANCE = 1e-4, 1e-7


def to_stored(state: FitState) -> StoredFit:
    approximation, target = state.guide.approximation(), state.target
    setup, diagnosis, chains = approximation.setup, state.verdict.diagnosis, state.verdict.chains
    # The guide's draws may be impossible under the model, but the chains' are not.
    points = approximation.draw(setup.noise(1))[0] if chains is None else chains.latest
    point = points[0].to(setup.dtype, copy=True)
    rows = {"drifts": list(map(list, diagnosis.drifts)), "evidence": list(map(list, diagnosis.evidence))}
    rows["modes"] = list(map(list, diagnosis.modes))
    return StoredFit(
        options={name: getattr(state.guide.options, name) for name in _OPTIONS},
        setup=records.encode(setup),
        weights=approximation.weights,
        params=state.params.unconstrained(),
        history=dataclasses.asdict(state.history),
        diagnosis=vars(diagnosis) | rows,
        point=point,
        terms=None if target.joint.shards.plate or target.obstacle() else _terms(target.joint, point),
        chains=None if chains is None else encode_chains(chains),
    )


def from_stored(stored: StoredFit, model: Callable, args: tuple, kwargs: dict[str, Any] | None, name: str) -> FitState:
    """:param name: What to call the stored fit in an error."""
    params, mismatch = OwnParams(), f"{name} was fitted to a different model, or to different data"
    with params.active():
        program = Program(model, args, kwargs, [params])
        params.adopt(program.params)
        setup = records.decode(stored.setup, program.device)
        if change := difference(setup.sites, program.sites) or _parameter_change(stored, params):
            raise ModelError(f"{mismatch}: here, {change}.")
        if setup.dtype != program.dtype:
            raise ModelError(f"{name} was fitted in {setup.dtype}, but this model runs in {program.dtype}.")
        params.restore(stored.params)

        guide = AutoWaveletCopula(model, **stored.options)
        guide.install(Approximation(setup, stored.weights.to(program.device)))
        target = setup.target(Joint(program, Shards()))
        if change := guide.misfit(target.joint):
            raise ModelError(f"{mismatch}: here, {change}.")
        if site := _changed_site(stored, target.joint):
            raise ModelError(
                f"{mismatch}: the density of site '{site}' has changed. Load it with the model and arguments that it "
                "was fitted with; predict() takes new data."
            )

    diagnosis = Diagnosis(**stored.diagnosis)
    diagnosis.drifts = [Drift(*row) for row in diagnosis.drifts]
    diagnosis.evidence = [SiteEvidence(*row) for row in diagnosis.evidence]
    diagnosis.modes = [Mode(*row) for row in diagnosis.modes]
    chains = None if stored.chains is None else decode_chains(stored.chains, program.device)
    return FitState(guide, target, params, History(**stored.history), Verdict(diagnosis, chains))


def _parameter_change(stored: StoredFit, params: OwnParams) -> str | None:
    before = {name: value.shape for name, value in stored.params.items()}
    now = {name: value.shape for name, value in params.unconstrained().items()}
    return next((f"the parameter '{name}' differs" for name, _ in before.items() ^ now.items()), None)


def _changed_site(stored: StoredFit, joint: Joint) -> str | None:
    if stored.terms is None:
        return None
    terms = _terms(joint, stored.point.to(joint.program.device))
    tolerance = _SINGLE_TOLERANCE if joint.program.dtype == torch.float32 else _DOUBLE_TOLERANCE
    for name in stored.terms | terms:
        before, now = stored.terms.get(name, math.nan), terms.get(name, math.nan)
        if not math.isclose(before, now, rel_tol=tolerance, abs_tol=10 * tolerance):
            return name
    return None


@torch.no_grad()
def _terms(joint: Joint, point: Tensor) -> dict[str, float]:
    """Each site's log density at a point, by which to know the model and its data again."""
    terms: dict[str, float] = {}
    for weight, rows in joint.program.parts:
        for name, term in joint.by_site(point, rows).items():
            terms[name] = terms.get(name, 0.0) + weight * term.item()
    return terms
