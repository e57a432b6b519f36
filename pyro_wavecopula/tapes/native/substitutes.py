"""Cheaper forms of functions that ``torch.vmap`` takes apart before a recorder can see them."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class Substitutes(TorchFunctionMode):
    """Within it, a Bernoulli log likelihood and its gradient take one exponential and one logarithm between them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.nn.functional.binary_cross_entropy_with_logits:
            options = {name: value for name, value in kwargs.items() if value is not None}
            if options == {"reduction": "none"}:
                return _CrossEntropy.apply(*args)
        return func(*args, **kwargs)


class _CrossEntropy(torch.autograd.Function):
    """(1 - y) x - log σ(x), where -log σ(x) = log(1 + exp(-|x|)) - min(x, 0)."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, y: Tensor) -> Tensor:
        return (1 - y) * x - x.clamp(max=0) + (-x.abs()).exp().log1p()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        x, y = ctx.saved_tensors
        return gradient * (x.sigmoid() - y), -gradient * x
