"""What a frame adds to the cost of a gradient."""

from ..model.density import Cost
from .frame import Frame


def frame_cost(frame: Frame | None) -> Cost:
    if frame is None:
        return Cost(0.0, 0.0)
    layout, entries = frame.layout, len(frame.layout.order) * frame.layout.colours
    work = layout.work + 2 * frame.residuals * layout.colours**2
    point = 5e-11 * work + 5e-9 * (entries + 3 * frame.residuals * layout.colours) + 2e-6 * len(layout.blocks)
    return Cost(1.5e-3, point).plus(Cost.of(frame.probe))
