"""A guide's posterior in ArviZ's format."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..approximation import gather
from ..arguments import choose_sites
from ..arviz_api import from_groups
from ..guide.auto import AutoWaveletCopula, require_guide
from ..model.program.derived import with_derived
from ..model.program.replay import run_at, with_discrete
from ..model.sandbox.handlers import Message
from ..model.sandbox.isolation import seeded
from ..model.sandbox.open_handlers import refuse_handlers
from . import draws, prediction
from .source import Source, corrected_source

#: Unless asked for, a group with one value for each draw and row is left out beyond this many values.
_MAX_VALUES = 100_000_000


def to_arviz(
    guide: AutoWaveletCopula,
    *args: Any,
    model_kwargs: dict[str, Any] | None = None,
    num_samples: int = 4000,
    coords: dict[str, Any] | None = None,
    dims: dict[str, list[str]] | None = None,
    log_likelihood: bool | Sequence[str] | None = None,
    posterior_predictive: bool | None = None,
    refine: bool = False,
    seed: int | None = None,
) -> Any:
    """Draws from a trained guide, as an ``InferenceData`` (ArviZ 0.23) or a ``DataTree`` (ArviZ 1.x).

    ``posterior`` has the latent and deterministic sites, and ``observed_data`` the data. Plates name the dimensions.

    :param args: The model's arguments.
    :param coords: Labels by dimension.
    :param dims: Names of dimensions by site, in place of the plates' names.
    :param log_likelihood: Whether to add each observed site's pointwise log-likelihood; or the sites for which to,
        which may include a ``pyro.factor``. By default it is added unless it would take over 10⁸ values.
    :param posterior_predictive: Whether to add new draws of the observed sites, with the same default.
    :param refine: Whether to give Hamiltonian Monte Carlo chains, run from the guide until they converge, with their
        ``sample_stats``. Otherwise the guide's independent draws make one chain.
    """
    require_guide(guide)
    refuse_handlers("to_arviz()")
    with guide.probing(), seeded(seed):
        approximation, target = guide.approximation(), guide.target(args, model_kwargs)
        source = corrected_source(approximation, target) if refine else Source(approximation, target)
        return convert(source, num_samples, coords, dims, log_likelihood, posterior_predictive)


def convert(
    source: Source,
    count: int,
    coords: dict[str, Any] | None,
    dims: dict[str, list[str]] | None,
    log_likelihood: bool | Sequence[str] | None,
    predictive: bool | None,
) -> Any:
    program = source.target.program
    draws.require_all_latents(source.target)
    sites = run_at(program, {name: value[0] for name, value in next(source.chunks(1)).items()}).sites
    observed = program.names("observed")
    posterior = [site.name for site in program.sites] + program.names("deterministic")

    chained = source.chained(count)
    is_large = count * sum(sites[name]["value"].numel() for name in observed) > _MAX_VALUES
    if is_large and (log_likelihood is None or predictive is None):
        warnings.warn(
            "The data have too many rows: log_likelihood and posterior_predictive are left out unless True.",
            stacklevel=3,
        )
        log_likelihood, predictive = log_likelihood or False, predictive or False
    if log_likelihood is None or isinstance(log_likelihood, bool):
        scored = [] if log_likelihood is False else observed
    else:
        scored = choose_sites(log_likelihood, observed + program.names("factor"), "log_likelihood")
    predicted = [] if predictive is False else [name for name in observed if predictive or _can_draw(sites[name])]

    chunks = chained.chunks
    if predicted and program.enumerated:
        chunks = with_discrete(program, chunks)
    chunks = with_derived(program, chunks, posterior)
    if scored:
        chunks = draws.with_log_likelihood(program, chunks, scored)
    if predicted:
        chunks = prediction.with_predictions(program, chunks, predicted)
    values = {name: draws.as_chains(value, chained.chains) for name, value in gather(chunks, chained.total).items()}

    groups = {
        "posterior": {name: values[name] for name in posterior},
        "log_likelihood": {name: values[f"log_likelihood/{name}"] for name in scored},
        "posterior_predictive": {name: values[f"predicted/{name}"] for name in predicted},
        "observed_data": {name: _array(sites[name]["value"]) for name in observed},
    }
    choose_sites(list(dims or {}), list(sites), "dims")
    dims = _plate_dims(sites, groups) | (dims or {})
    # ArviZ looks dimensions up by name, in whichever group, so a statistic must not be named as a site is.
    statistics = {name: _array(value) for name, value in chained.statistics.items() if not dims.get(name)}
    return from_groups(groups | {"sample_stats": statistics}, coords or {}, dims)


def _can_draw(msg: Message) -> bool:
    try:
        msg["fn"].sample()
    except NotImplementedError:
        warnings.warn(f"Site '{msg['name']}' cannot be sampled, so posterior_predictive leaves it out.", stacklevel=5)
        return False
    return True


def _array(value: Tensor) -> np.ndarray:
    return value.detach().cpu().numpy()


def _plate_dims(sites: dict[str, Message], groups: dict[str, dict[str, np.ndarray]]) -> dict[str, list[str]]:
    """Each site's dimensions, named for its plates where their sizes match."""
    dims: dict[str, list[str]] = {}
    sizes: dict[str, int] = {}
    for name, msg in sites.items():
        shapes = [group[name].shape[2 * (key != "observed_data") :] for key, group in groups.items() if name in group]
        if not shapes:
            continue
        shape = max(shapes, key=len)
        names = [f"{name}_dim_{axis}" for axis in range(len(shape))]
        for frame in msg["cond_indep_stack"]:
            # By default pyro.deterministic counts every dimension as an event's, plates included.
            for axis in (frame.dim - msg["fn"].event_dim, frame.dim) if frame.vectorized else ():
                if -axis <= len(shape) and frame.size in (shape[axis], -1):
                    if (
                        frame.name not in (*sites, "chain", "draw")
                        and sizes.setdefault(frame.name, shape[axis]) == shape[axis]
                    ):
                        names[axis] = frame.name
                    break
        # Data that only broadcast to their plates cannot share the names.
        if all(other == shape[: len(other)] for other in shapes):
            dims[name] = names
    return dims
