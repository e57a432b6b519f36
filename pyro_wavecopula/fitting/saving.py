"""Turns a fit into what its file stores, and back again for the model that it was fitted to."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ..approximation import Approximation
from ..errors import ModelError
from ..guide.auto import AutoWaveletCopula
from ..model.changes import change_in, parameter_shapes, saved_density, shapes, terms
from ..model.density.joint import Joint
from ..model.program.program import Program
from ..model.program.shards import Shards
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
        terms=None if target.joint.shards.plate or target.obstacle() else terms(target.joint, point),
        chains=None if chains is None else encode_chains(chains),
    )


def from_stored(stored: StoredFit, model: Callable, args: tuple, kwargs: dict[str, Any] | None, name: str) -> FitState:
    """:param name: What to call the stored fit in an error."""
    params = OwnParams()
    with params.active():
        program = Program(model, args, kwargs, [params])
        params.adopt(program.params)
        joint, setup = Joint(program, Shards()), records.decode(stored.setup, program.device)
        guide = AutoWaveletCopula(model, **stored.options)
        guide.install(Approximation(setup, stored.weights.to(program.device)))

        change = change_in(joint, shapes(setup.sites) + parameter_shapes(stored.params))
        if not change:
            params.restore(stored.params)
            density = saved_density(setup.sites, stored.point.to(program.device), stored.terms)
            change = change_in(joint, guide.approximation().supports() + density)
        if change:
            raise ModelError(
                f"{name} was fitted to a different model, or to different data: {change}. Load it with the model and "
                "arguments that it was fitted with; predict() takes new data."
            )

    diagnosis = Diagnosis(**stored.diagnosis)
    diagnosis.drifts = [Drift(*row) for row in diagnosis.drifts]
    diagnosis.evidence = [SiteEvidence(*row) for row in diagnosis.evidence]
    diagnosis.modes = [Mode(*row) for row in diagnosis.modes]
    chains = None if stored.chains is None else decode_chains(stored.chains, program.device)
    return FitState(guide, setup.target(joint), params, History(**stored.history), Verdict(diagnosis, chains))
