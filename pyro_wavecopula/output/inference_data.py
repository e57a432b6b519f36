"""A guide's posterior in ArviZ's format."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch

from ..arguments import choose_sites
from ..arviz_api import from_groups
from ..model.program.derived import with_derived
from ..model.program.replay import key, run_at, with_discrete
from ..model.sandbox.handlers import Message
from ..model.sandbox.isolation import seeded
from ..model.sandbox.open_handlers import refuse_handlers
from ..verdict.any_guide import read_guide
from . import draws, prediction
from .labels import site_dims
from .likelihood import Likelihood
from .prior import draw_prior, with_log_prior
from .rows import likelihood_factors
from .source import Source, collect, corrected_source

#: Unless asked for, a group with one value for each draw and row is left out beyond this many values.
_MAX_VALUES = 100_000_000


def to_arviz(
    guide: Callable,
    *args: Any,
    model: Callable | None = None,
    model_kwargs: dict[str, Any] | None = None,
    num_samples: int = 4000,
    coords: dict[str, Any] | None = None,
    dims: dict[str, list[str]] | None = None,
    log_likelihood: bool | Sequence[str] | None = None,
    posterior_predictive: bool | None = None,
    prior: bool = False,
    refine: bool = False,
    seed: int | None = None,
) -> Any:
    """Draws from a trained guide, as an ``InferenceData`` (ArviZ 0.23) or a ``DataTree`` (ArviZ 1.x).

    ``posterior`` has the latent and deterministic sites, and ``observed_data`` the data. Plates name the dimensions.

    :param guide: An :class:`AutoWaveletCopula`, one of Pyro's autoguides, or a hand-written guide.
    :param args: The model's arguments.
    :param model: The model, for a guide that does not know its own.
    :param coords: Labels by dimension.
    :param dims: Names of dimensions by site, in place of the plates' names.
    :param log_likelihood: Whether to add each observed site's pointwise log-likelihood; or the sites for which to,
        which may include a ``pyro.factor``. By default it is added unless it would take over 10⁸ values.
    :param posterior_predictive: Whether to add new draws of the observed sites, with the same default.
    :param prior: Whether to add ``prior`` and ``prior_predictive``, which are drawn from the model, and ``log_prior``,
        which is evaluated at the posterior's draws. A prior that cannot be drawn from is left out with a warning.
    :param refine: Whether to give Hamiltonian Monte Carlo chains, run from the guide until they converge, with their
        ``sample_stats``. Otherwise the guide's independent draws make one chain. Every chain is kept, so
        ``num_samples`` is rounded up to a multiple of their number.

    >>> import pyro, pyro.distributions as dist, torch
    >>> from pyro_wavecopula import AutoWaveletCopula, to_arviz
    >>> def model(y):
    ...     mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    ...     with pyro.plate("rows", len(y)):
    ...         pyro.sample("y", dist.Normal(mean, 1.0), obs=y)
    >>> guide, y = AutoWaveletCopula(model), torch.tensor([0.5, 1.5])
    >>> loss = pyro.infer.SVI(model, guide, pyro.optim.Adam({}), pyro.infer.Trace_ELBO()).step(y)
    >>> to_arviz(guide, y, num_samples=100).log_likelihood["y"].dims
    ('chain', 'draw', 'rows')
    """
    refuse_handlers("to_arviz()")
    with seeded(seed), read_guide(guide, model, args, model_kwargs, needs_density=refine) as subject:
        source = Source(subject.approximation, subject.target, guide_chunks=subject.chunks)
        source = corrected_source(source, subject.proposal) if refine else source
        return convert(source, num_samples, coords, dims, log_likelihood, posterior_predictive, prior)


def convert(
    source: Source,
    count: int,
    coords: dict[str, Any] | None,
    dims: dict[str, list[str]] | None,
    log_likelihood: bool | Sequence[str] | None,
    predictive: bool | None,
    prior: bool,
) -> Any:
    """ArviZ's groups from any source of draws. :func:`to_arviz` describes the arguments."""
    program = source.target.program
    draws.require_all_latents(source.target)
    example = next(source.chunks(1))
    sites = run_at(program, {name: value[0] for name, value in example.items()}).sites
    choose_sites(list(dims or {}), list(sites), "dims")
    observed = program.names("observed")
    posterior = [site.name for site in program.sites] + program.names("deterministic")

    chained = source.by_chain(count)
    is_large = count * sum(sites[name]["value"].numel() for name in observed) > _MAX_VALUES
    if is_large and (log_likelihood is None or predictive is None):
        warnings.warn(
            "The data have too many rows: log_likelihood and posterior_predictive are left out unless True.",
            stacklevel=3,
        )
        log_likelihood, predictive = log_likelihood or False, predictive or False
    factors = likelihood_factors(program)
    if log_likelihood is None or isinstance(log_likelihood, bool):
        scored = [] if log_likelihood is False else observed
        if log_likelihood is not False and factors:
            warnings.warn(
                f"log_likelihood leaves out the pyro.factor sites {factors}, so az.loo would not count them. Use "
                f"Fit.loo(), which sums all the terms of each row, or pass log_likelihood={observed + factors}.",
                stacklevel=3,
            )
    else:
        scored = choose_sites(log_likelihood, observed + program.names("factor"), "log_likelihood")
    is_wanted = predictive is not False or (prior and not is_large)
    drawable = [name for name in observed if is_wanted and (predictive or _can_draw(sites[name]))]
    predicted = [] if predictive is False else drawable

    # Each group's sites, and where the chunks hold them.
    layout = {
        "posterior": {name: name for name in posterior},
        "log_likelihood": {name: key("log_likelihood", name) for name in scored},
        "posterior_predictive": {name: key("predicted", name) for name in predicted},
    }
    chunks = chained.chunks
    if (predicted or prior) and program.enumerated:
        chunks = with_discrete(program, chunks)
    chunks = with_derived(program, chunks, posterior)
    if scored:
        chunks = Likelihood(program, scored, example, for_arviz=True).with_terms(chunks)
    if predicted:
        chunks = prediction.with_predictions(program, chunks, predicted)
    groups = {}
    if prior:
        priors = [site.name for site in program.sites]
        priors += [name for name in program.names("factor") if name not in factors + scored]
        layout["log_prior"] = {name: key("log_prior", name) for name in priors}
        chunks = with_log_prior(program, chunks, priors)
        groups = draw_prior(source, count, priors, drawable)

    values = collect(chunks, chained.total, [place for group in layout.values() for place in group.values()])
    for group, places in layout.items():
        groups[group] = {name: draws.as_chains(values[place], chained.chains) for name, place in places.items()}
    groups["observed_data"] = {name: _data(sites[name]).detach().cpu().numpy() for name in observed}
    groups["sample_stats"] = chained.statistics
    shapes = {name: value.shape for name, value in groups["observed_data"].items()}
    for group in ("log_likelihood", "log_prior"):  # For the factors.
        shapes = {name: value.shape[2:] for name, value in groups.get(group, {}).items()} | shapes
    shapes |= {name: value.shape[2:] for name, value in groups["posterior"].items()}
    return from_groups(groups, coords or {}, site_dims(sites, shapes, dims))


def _can_draw(msg: Message) -> bool:
    try:
        msg["fn"].sample()
    except NotImplementedError:
        warnings.warn(f"Site '{msg['name']}' cannot be sampled, so the predictive groups leave it out.", stacklevel=5)
        return False
    return True


def _data(msg: Message) -> torch.Tensor:
    """An observed site's data, broadcast to the shape of its predictions."""
    value, batch = msg["value"], msg["fn"].batch_shape
    return value.expand(torch.broadcast_shapes(value.shape, (*batch, *[1] * msg["fn"].event_dim))).contiguous()
