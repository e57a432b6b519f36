"""The look that the studies' figures share. Sizes are in inches."""

import math

from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = {
    "paper-independent": "#E69F00",
    "paper": "#D55E00",
    "paper-narrow": "#CC79A7",
    "defaults": "#0072B2",
    "gaussian": "#009E73",
    "nuts": "#777777",
    "reference": "#000000",
}
LEGEND_WIDTH = 6.0
LEGEND_HEIGHT = 0.6
LEGEND_COLUMNS = 6


def panels(count, columns, width=3.0, height=2.8, **options):
    """A figure and a flat list of ``count`` axes, each ``width`` by ``height``."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    size = (max(columns * width, LEGEND_WIDTH), rows * height + LEGEND_HEIGHT)
    figure = Figure(size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend(figure):
    """One legend above all the panels."""
    by_label = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        by_label.update(zip(labels, handles))
    columns = min(len(by_label), LEGEND_COLUMNS)
    figure.legend(by_label.values(), by_label, loc="outside upper center", ncols=columns, frameon=False)
