"""Pictures of a fit."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..approximation import Approximation
from ..arguments import choose_sites, require_count
from ..model.sites import Site, columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A large model gets fewer draws, so that they hold about this many numbers.
_DRAWS, _ELEMENTS = 10_000, 20_000_000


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
    approximation: Approximation,
    sites: Sequence[str] | None,
    reference: Mapping[str, Any] | None,
    limit: int,
) -> "Figure":
    from matplotlib import pyplot

    require_count("max_panels", limit)
    known = {site.name: site for site in approximation.setup.sites}
    chosen = [known[name] for name in choose_sites(sites, list(known))]
    if sites is None:
        chosen.sort(key=lambda site: site.size)
    panels = [(site, index) for site in chosen for index in range(min(limit, math.prod(site.shape)))][:limit]
    count = min(_DRAWS, max(500, _ELEMENTS // approximation.setup.dim))
    free = torch.cat(
        [
            approximation.draw(approximation.setup.noise(len(part)))[0]
            for part in torch.arange(count).split(approximation.setup.chunk)
        ]
    )
    gaussian = free.mean(0) + torch.randn_like(free) * free.std(0)
    learned, counterpart = approximation.setup.values(free), approximation.setup.values(gaussian)

    width = min(4, len(panels))
    figure, axes = pyplot.subplots(-(-len(panels) // width), width, squeeze=False, layout="constrained")
    figure.set_size_inches(max(5.0, 3.0 * width), 2.2 * len(axes) + 0.5)
    for ax, (site, index) in zip(axes.flat, panels):
        values = _column(learned[site.name], index)
        ends = np.quantile(values, [0.001, 0.995])
        if reference is not None and site.name in reference:
            given = torch.as_tensor(np.asarray(reference[site.name]))
            if list(given.shape[given.dim() - len(site.shape) :]) != site.shape:
                raise ValueError(f"reference['{site.name}'] must end with the site's shape, {tuple(site.shape)}.")
            given_values = _column(given.reshape(-1, *site.shape), index)
            ends = np.quantile(np.concatenate([np.resize(given_values, len(values)), values]), [0.001, 0.995])
            _histogram(ax, given_values, ends, fill=True, color="0.82", label="reference")
        curves = _exact_curves(approximation, site, index, free) or [
            _smooth(v, ends) for v in (values, _column(counterpart[site.name], index))
        ]
        ax.plot(*curves[0], color="C0", label="learned")
        ax.plot(*curves[1], color="C1", linestyle="--", label="Gaussian")
        label = ", ".join(map(str, np.unravel_index(index, site.shape))) if site.shape else ""
        ax.set(title=f"{site.name}[{label}]" if label else site.name, yticks=[], ylim=(0, None))
        if ends[1] > ends[0]:
            ax.set_xlim(*ends)
    for ax in axes.flat[len(panels) :]:
        ax.remove()
    entries = {label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels())}
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def _exact_curves(approximation: Approximation, site: Site, index: int, free: Tensor) -> list | None:
    """The learned and Gaussian densities, for a scalar that is a fixed function of one wavelet marginal."""
    if site.dependent or not site.rising or approximation.setup.is_conditioned(site):
        return None
    at = columns(approximation.setup.sites, [site.name])[index : index + 1]
    marginal = approximation.marginals(approximation.setup.places(at))
    scores = torch.linspace(-3.6, 3.6, 145, dtype=torch.float64)
    curves = []
    for line in (marginal.from_normal(scores[:, None])[:, 0], free[:, at].mean() + scores * free[:, at].std()):
        z = free.mean(0).repeat(len(scores), 1)
        z[:, at] = line[:, None]
        x = _column(approximation.setup.values(z)[site.name], index)
        with np.errstate(divide="ignore"):
            curves.append(((x[1:] + x[:-1]) / 2, np.diff(stats.norm.cdf(scores)) / np.diff(x)))
    return curves


def _smooth(values: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    grid = np.linspace(ends[0], ends[1], 120)
    inside = values[np.abs(values - ends.mean()) <= np.ptp(ends)]
    if len(inside) < 2 or not np.ptp(inside):
        return grid[:0], grid[:0]  # A constant, such as the corner of a correlation factor.
    return grid, stats.gaussian_kde(inside)(grid) * len(inside) / len(values)


def _histogram(ax: "Axes", values: np.ndarray, ends: np.ndarray, **style: Any) -> None:
    counts, edges = np.histogram(values, 40, (ends[0], ends[1]))
    ax.stairs(counts / len(values) / np.diff(edges), edges, **style)


def _column(draws: Tensor, index: int) -> np.ndarray:
    return draws.reshape(len(draws), -1)[:, index].double().cpu().numpy()
