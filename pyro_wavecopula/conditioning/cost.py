"""What a frame adds to the cost of a gradient, in nominal seconds."""

from ..model.density import Cost
from .cholesky import TINY
from .frame import Frame

#: The overhead of the Gaussian step's tensor operations, and of the warp's.
_CALL = 6e-4
_WARP_CALL = 5e-4
#: For each multiplication in a factorisation or a product, each number in a table, and each block's call to LAPACK.
_FLOP = 6e-11
_ENTRY = 1e-8
_BLOCK = 2e-6
#: A table of residuals is differenced, whitened and grouped.
_PASSES = 3


def frame_cost(frame: Frame | None) -> Cost:
    if frame is None:
        return Cost(0.0, 0.0)
    layout = frame.layout
    flops = layout.work + 2 * frame.residuals * frame.probes**2
    entries = len(layout.order) * layout.colours + _PASSES * frame.residuals * frame.probes
    flops += 4 * frame.rank**2 * layout.size
    entries += frame.rank * layout.size
    if frame.entries is not None:
        entries += frame.residuals * frame.probes * (frame.probes + 1)
    calls = len(layout.blocks) if layout.blocks.shape[1] > TINY else 0
    cost = Cost(_CALL, _FLOP * flops + _ENTRY * entries + _BLOCK * calls + Cost.of(frame.probe).point)
    if frame.warp is None:
        return cost
    weights = frame.warp.weights
    return cost.plus(Cost(_WARP_CALL, 2 * _FLOP * weights.numel() + _ENTRY * weights[0].numel()))
