"""Interval arithmetic over a tape, to prove that a constraint holds for every input.

One interval bounds all the elements of a tensor, and a truth value is 0 or 1. An operation with no rule may give
anything. A constraint that is proved is not tested. So a scale that underflows to zero gives NaN, which stands for a
numerical failure, and not -inf, which stands for a boundary of the model. Open and closed ends are treated alike.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...tapes.tape import Slot, Step, Tape


class Interval(NamedTuple):
    low: float
    high: float


ANYTHING = Interval(-math.inf, math.inf)
NONNEGATIVE = Interval(0.0, math.inf)
UNIT = Interval(0.0, 1.0)
ZERO = Interval(0.0, 0.0)
TRUE = Interval(1.0, 1.0)

#: Each element of their result is an element of their first argument, or lies between two of them.
_REARRANGING = {
    *("alias", "clone", "detach", "expand", "view", "_unsafe_view", "reshape", "squeeze", "unsqueeze", "t"),
    *("transpose", "permute", "select", "slice", "split", "split_with_sizes", "unbind", "diagonal", "index"),
    *("index_select", "gather", "flip", "roll", "repeat", "mean", "amax", "amin", "all"),
}
_RANGES = {
    "sigmoid": UNIT,
    "_softmax": UNIT,
    "tanh": Interval(-1.0, 1.0),
    "erf": Interval(-1.0, 1.0),
    **dict.fromkeys(["exp", "abs", "sqrt", "rsqrt", "relu", "hypot", "linalg_vector_norm"], NONNEGATIVE),
}


def output_intervals(tape: Tape) -> list[Interval]:
    """Bounds on each output of a tape that writes nothing in place, whatever its inputs are."""
    known = {slot: _of_tensor(constant) for slot, constant in tape.constants.items()}

    def interval(arg: Any) -> Any:
        if isinstance(arg, Slot):
            return known.get(arg.index, ANYTHING)
        if isinstance(arg, list):
            return [interval(item) for item in arg]
        return Interval(arg, arg) if isinstance(arg, int | float) else arg

    for step in tape.steps:
        result = _apply(step, [interval(arg) for arg in step.args])
        known.update(dict.fromkeys(step.results, result if result.low <= result.high else ANYTHING))
    return [known.get(slot, ANYTHING) for slot in tape.outputs]


def _apply(step: Step, args: list[Any]) -> Interval:
    if step.name in _RANGES:
        return _RANGES[step.name]
    if step.name in _REARRANGING:
        return args[0]
    if step.name == "_to_copy":
        dtype = step.kwargs.get("dtype")
        return args[0] if dtype is None or dtype.is_floating_point else ANYTHING
    if step.name in _RULES and not step.kwargs:
        return _RULES[step.name](*args)
    return ANYTHING


def _of_tensor(tensor: Tensor) -> Interval:
    if not tensor.numel() or tensor.layout != torch.strided or tensor.is_complex():
        return ANYTHING
    low, high = float(tensor.min()), float(tensor.max())
    return Interval(low, high) if low <= high else ANYTHING


def _hull(*parts: Interval) -> Interval:
    return Interval(min(part.low for part in parts), max(part.high for part in parts))


def _neg(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def _add(a: Interval, b: Interval, alpha: Interval = TRUE) -> Interval:
    b = _mul(b, alpha)
    return Interval(a.low + b.low, a.high + b.high)


def _mul(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return Interval(min(corners), max(corners))


def _reciprocal(a: Interval) -> Interval:
    if a.low < 0 or a.high == 0:
        return ANYTHING
    return Interval(1 / a.high, 1 / a.low if a.low else math.inf)


def _pow(base: Interval, exponent: Interval) -> Interval:
    even = exponent.low == exponent.high and exponent.low % 2 == 0
    return NONNEGATIVE if even or base.low >= 0 else ANYTHING


def _clamp(a: Interval, low: Interval | None = None, high: Interval | None = None) -> Interval:
    if low is not None:
        a = Interval(max(a.low, low.low), max(a.high, low.high))
    if high is not None:
        a = Interval(min(a.low, high.low), min(a.high, high.high))
    return a


def _keeps_sign(a: Interval, *_: Any) -> Interval:
    return NONNEGATIVE if a.low >= 0 else ANYTHING


def _at_least(a: Interval, b: Interval) -> Interval:
    return TRUE if a.low >= b.high else UNIT


def _both(a: Interval, b: Interval) -> Interval:
    return TRUE if a == b == TRUE else ANYTHING


_RULES: dict[str, Callable[..., Interval]] = {
    "neg": _neg,
    "add": _add,
    "sub": lambda a, b, alpha=TRUE: _add(a, _neg(b), alpha),
    "rsub": lambda a, b, alpha=TRUE: _add(b, _neg(a), alpha),
    "mul": _mul,
    "div": lambda a, b: _mul(a, _reciprocal(b)),
    "reciprocal": _reciprocal,
    "pow": _pow,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "softplus": lambda a, beta=TRUE, *_: NONNEGATIVE if beta.low > 0 else ANYTHING,
    "sum": _keeps_sign,
    "cumsum": _keeps_sign,
    "cumprod": _keeps_sign,
    "cat": lambda parts, *_: _hull(*parts),
    "stack": lambda parts, *_: _hull(*parts),
    "where": lambda _, a, b: _hull(a, b),
    "constant_pad_nd": lambda a, _, fill=ZERO: _hull(a, fill),
    "ge": _at_least,
    "gt": _at_least,
    "le": lambda a, b: _at_least(b, a),
    "lt": lambda a, b: _at_least(b, a),
    "bitwise_and": _both,
}
