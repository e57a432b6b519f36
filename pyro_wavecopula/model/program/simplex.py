"""torch's map onto a simplex, computed in logs so that very small shares keep their precision."""

import torch
from torch import Tensor
from torch.distributions import StickBreakingTransform
from torch.nn.functional import logsigmoid, pad


class LogStickBreaking(StickBreakingTransform):
    """torch finds what is left of the stick as 1 - sigmoid(x), and so cannot leave less than the machine's epsilon.

    That cuts off a large part of a sparse Dirichlet. Here it is sigmoid(-x), which lasts until it underflows.
    """

    def _call(self, x: Tensor) -> Tensor:
        return _log_shares(x).exp()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return _log_shares(x).sum(-1)


def _log_shares(x: Tensor) -> Tensor:
    logits = x - torch.arange(x.shape[-1], 0, -1, dtype=x.dtype, device=x.device).log()
    return pad(logsigmoid(logits), (0, 1)) + pad(logsigmoid(-logits).cumsum(-1), (1, 0))
