"""Pictures of a fit."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..approximation import Approximation, affordable_draws, gather
from ..arguments import choose_sites, require_count
from ..correction.proposal import Proposal
from ..model.program.derived import with_derived
from ..model.program.sites import Site, columns
from .draws import sample
from .source import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = 4
#: The quantiles between which a panel is drawn. Long tails are mostly on the right.
_SHOWN = [0.001, 0.995]
#: A quantity with no more values than this, such as an indicator or a constant, has probabilities and no density.
_MAX_LEVELS = 20
_CURVE_STYLES: list[dict[str, Any]] = [
    {"color": "C0", "label": "learned"},
    {"color": "C1", "linestyle": "--", "label": "Gaussian"},
]
_HISTOGRAM_STYLES: dict[str, dict[str, Any]] = {
    "reference": {"fill": True, "color": "0.82"},
    "corrected": {"color": "C2", "linewidth": 1.5},
}


def plot_elbo(history: Sequence[float], ax: "Axes | None" = None) -> "Axes":
    from matplotlib import pyplot

    ax = ax or pyplot.subplots(figsize=(6, 3.2), layout="constrained")[1]
    values, window = np.asarray(history, float), max(1, len(history) // 20)
    ax.plot(np.arange(1, len(values) + 1), values, color="0.75", linewidth=0.8, label="each step")
    if len(values):
        smooth = np.convolve(values, np.ones(window) / window, "valid")
        ax.plot(np.arange(len(smooth)) + (window + 1) / 2, smooth, color="C0", label=f"mean of {window}")
    ax.set(xlabel="step", ylabel="ELBO")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(frameon=False, loc="lower right")
    return ax


@torch.no_grad()
def plot_marginals(
    source: Source, sites: Sequence[str] | None, reference: Mapping[str, Any] | None, limit: int
) -> "Figure":
    from matplotlib import pyplot

    require_count("max_panels", limit)
    approximation, setup, program = source.approximation, source.approximation.setup, source.target.program
    latent = {site.name: site for site in setup.sites}
    if sites is None:
        names = sorted(latent, key=lambda name: latent[name].size)[:limit]
    else:
        names = choose_sites(sites, [*latent, *program.names("deterministic")])

    count = affordable_draws(2 * setup.dim)  # The guide's draws, and a Gaussian's.
    z = torch.cat([z for z, _ in Proposal.of(approximation).batches(count)])
    learned = _values(source, z, names)
    gaussian = _values(source, z.mean(0) + torch.randn_like(z) * z.std(0), [name for name in names if name in latent])
    histograms = {"reference": _read_reference(reference or {}, learned)}
    if source.history is not None:
        kept = len(source.history.draws) * source.history.chains
        histograms["corrected"] = sample(source, min(count, kept), names)

    panels = [(name, index) for name in names for index in range(min(limit, learned[name][0].numel()))][:limit]
    width = min(_COLUMNS, len(panels))
    figure, axes = pyplot.subplots(math.ceil(len(panels) / width), width, squeeze=False, layout="constrained")
    figure.set_size_inches(max(5.0, 3.0 * width), 2.2 * len(axes) + 0.5)
    for ax, (name, index) in zip(axes.flat, panels):
        others = {label: _column(found[name], index) for label, found in histograms.items() if name in found}
        own = _column(learned[name], index)
        levels = np.unique(np.concatenate([own, *others.values()]))
        if len(levels) <= _MAX_LEVELS:
            _shares(ax, levels, others | {"learned": own})
        else:
            pooled = [own, *(np.resize(values, count) for values in others.values())]
            ends = np.quantile(np.concatenate(pooled), _SHOWN)
            for label, values in others.items():
                _histogram(ax, values, ends, label=label, **_HISTOGRAM_STYLES[label])
            curves = _exact_curves(approximation, latent[name], index, z) if name in latent else None
            if curves is None:
                curves = [_smooth(_column(found[name], index), ends) for found in (learned, gaussian) if name in found]
            for curve, style in zip(curves, _CURVE_STYLES):
                ax.plot(*curve, **style)
            ax.set(yticks=[], xlim=ends if ends[1] > ends[0] else None)
        position = ", ".join(map(str, np.unravel_index(index, learned[name].shape[1:])))
        ax.set(title=f"{name}[{position}]" if position else name, ylim=(0, None))

    for ax in axes.flat[len(panels) :]:
        ax.remove()
    entries = {label: handle for ax in figure.axes[::-1] for handle, label in zip(*ax.get_legend_handles_labels())}
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=_COLUMNS, frameon=False)
    return figure


def _values(source: Source, z: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
    setup = source.approximation.setup
    chunks = with_derived(source.target.program, map(setup.values, z.split(setup.chunk)), names)
    return gather(({name: chunk[name] for name in names} for chunk in chunks), len(z))


def _read_reference(reference: Mapping[str, Any], learned: dict[str, Tensor]) -> dict[str, Tensor]:
    """The reference's draws of the plotted sites, with any chains joined."""
    found = {}
    for name in learned.keys() & reference.keys():
        given, shape = reference[name], learned[name].shape[1:]
        given = given.detach() if isinstance(given, Tensor) else torch.tensor(np.asarray(given))
        if given.shape[given.dim() - len(shape) :] != shape:
            raise ValueError(f"reference['{name}'] must end with the site's shape, {tuple(shape)}.")
        found[name] = given.reshape(-1, *shape)
    return found


def _exact_curves(approximation: Approximation, site: Site, index: int, draws: Tensor) -> list | None:
    """The learned and Gaussian densities, for a scalar that is a fixed function of one wavelet marginal."""
    if site.dependent or not site.rising or not approximation.setup.has_own_marginals(site):
        return None
    at = columns(approximation.setup.sites, [site.name])[index : index + 1]
    marginal = approximation.marginals(approximation.setup.places(at))
    scores = torch.linspace(-3.6, 3.6, 145, dtype=torch.float64, device=draws.device)
    curves = []
    for line in (marginal.from_normal(scores[:, None])[:, 0], draws[:, at].mean() + scores * draws[:, at].std()):
        z = draws.mean(0).repeat(len(scores), 1)
        z[:, at] = line[:, None]
        x = _column(approximation.setup.values(z)[site.name], index)
        with np.errstate(divide="ignore"):
            curves.append(((x[1:] + x[:-1]) / 2, np.diff(stats.norm.cdf(scores.cpu())) / np.diff(x)))
    return curves


def _smooth(values: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    grid = np.linspace(ends[0], ends[1], 120)
    inside = values[np.abs(values - ends.mean()) <= np.ptp(ends)]
    if len(inside) < 2 or not np.ptp(inside):
        return grid[:0], grid[:0]
    return grid, stats.gaussian_kde(inside)(grid) * len(inside) / len(values)


def _shares(ax: "Axes", levels: np.ndarray, draws: dict[str, np.ndarray]) -> None:
    for label, values in draws.items():
        style = {"color": _CURVE_STYLES[0]["color"], "marker": "o"}
        if label in _HISTOGRAM_STYLES:
            style = {"color": _HISTOGRAM_STYLES[label]["color"], "marker": "_", "markersize": 14, "markeredgewidth": 2}
        ax.plot(levels, (values == levels[:, None]).mean(1), linestyle="", label=label, **style)
    ax.margins(0.15)


def _histogram(ax: "Axes", values: np.ndarray, ends: np.ndarray, **style: Any) -> None:
    counts, edges = np.histogram(values, 40, (ends[0], ends[1]))
    ax.stairs(counts / len(values) / np.diff(edges), edges, **style)


def _column(draws: Tensor, index: int) -> np.ndarray:
    return draws.reshape(len(draws), -1)[:, index].double().cpu().numpy()
