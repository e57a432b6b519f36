"""ATen's arithmetic in terms of the interpreter's few operations.

Each formula takes its operation's arguments, with an :class:`Array` for each tensor. It returns ``None`` for a case
that is better left to torch. Infinities and NaN come out as they do in torch.
"""

import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .circuit import Array
from .library import ELEMENTWISE
from .products import cholesky, product, solve

#: The most terms that an index which varies is written out as.
_MAX_TERMS = 300_000
#: The most instructions that one operation may become.
_MAX_INSTRUCTIONS = 256
#: An index that varies is compared with each of its possible values, if it has at most this many.
_MAX_CHOICES = 16


def where(condition: Array, yes: Any, no: Any) -> Array:
    return condition.apply("where", yes, no)


def exp(x: Array) -> Array:
    return x.apply("exp")


def log(x: Array) -> Array:
    return x.apply("log")


def _scaled(x: Any, factor: Any) -> Any:
    return x if factor == 1 else x * factor


def _power(base: Any, exponent: Any) -> Array:
    if not isinstance(base, Array):
        return exponent.circuit.apply("pow", base, exponent)
    if isinstance(exponent, Array) or exponent not in (0.5, 1, 2, 3, -0.5, -1, -2):
        return base.apply("pow", exponent)
    if exponent < 0:
        return 1 / _power(base, -exponent)
    return base.apply("sqrt") if exponent == 0.5 else math.prod([base] * int(exponent - 1), start=base)


def _clamp(x: Array, min: Any = None, max: Any = None) -> Array:
    x = x if min is None else x.apply("maximum", min)
    return x if max is None else x.apply("minimum", max)


def _decay(x: Array) -> Array:
    """exp(-|x|), which the logistic functions of one argument then share."""
    return exp(-x.apply("abs"))


def _sigmoid(x: Array) -> Array:
    return where(x < 0, _decay(x), 1) / (1 + _decay(x))


def _log_sigmoid(x: Array) -> Array:
    return x.apply("minimum", 0) - _decay(x).apply("log1p")


def _softplus(x: Array, beta: float = 1, threshold: float = 20) -> Array:
    return where(x * beta > threshold, x, exp(x * beta).apply("log1p") / beta)


def _softplus_backward(gradient: Array, x: Array, beta: float, threshold: float) -> Array:
    return where(x * beta > threshold, gradient, gradient * exp(x * beta) / (exp(x * beta) + 1))


def _cross_entropy(x: Array, y: Array, weight: Any = None, pos_weight: Any = None, reduction: int = 1) -> Array | None:
    if weight is not None or pos_weight is not None or reduction != 0:
        return None
    return (1 - y) * x - _log_sigmoid(x)


def _log_add_exp(x: Array, y: Array) -> Array:
    gap = where(x.equals(y), 0, x - y)  # Equal infinities have no difference.
    return x.apply("maximum", y) + _decay(gap).apply("log1p")


def _times_log(x: Any, y: Any, operation: str) -> Array:
    """x log(y), which is 0 where x is, unless y is NaN."""
    circuit = (x if isinstance(x, Array) else y).circuit
    x, y = circuit.array(x), circuit.array(y)
    return where(x.equals(0) * y.equals(y), 0, x * y.apply(operation))


def _lerp(start: Array, end: Array, weight: Any) -> Array:
    """From the nearer end, as torch does, so that both ends are exact."""
    is_near = start.circuit.array(weight).apply("abs") < 0.5
    return where(is_near, start, end) + where(is_near, weight, weight - 1) * (end - start)


def _nan_to_num(x: Array, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Array:
    high, low = sys.float_info.max if posinf is None else posinf, -sys.float_info.max if neginf is None else neginf
    return where(x.equals(x), where(x.equals(math.inf), high, where(x.equals(-math.inf), low, x)), nan or 0)


def _has_few_choices(x: Array, dim: int, index: Array) -> bool:
    """Whether ``index`` picks among few enough entries along ``dim``, and covers all of ``x`` in other dimensions."""
    if not x.ndim or x.ndim != index.ndim or _kept(x, _axes(x, dim)) != _kept(index, _axes(x, dim)):
        return False
    return x.shape[dim] <= _MAX_CHOICES and x.shape[dim] * index.codes.size <= _MAX_TERMS


def _gather(x: Array, dim: int, index: Array, sparse_grad: bool = False) -> Array | None:
    """For an index that varies, as in a spline. One that is out of range gives NaN, here and in a scatter."""
    if not _has_few_choices(x, dim, index):
        return None
    result = x.circuit.array(math.nan)
    for choice in range(x.shape[dim]):
        result = where(index.equals(choice), x.moved(np.take, [choice], dim), result)
    return result


def _scatter_add(start: Array, dim: int, index: Array, terms: Array) -> Array | None:
    if terms.shape != index.shape or not _has_few_choices(start, dim, index):
        return None
    otherwise = where((index >= 0) * (index < start.shape[dim]), 0, math.nan)
    sums = [_sum(where(index.equals(choice), terms, otherwise), dim).codes for choice in range(start.shape[dim])]
    return start + Array(start.circuit, np.concatenate(sums, dim))


def _axes(x: Array, dim: int | Sequence[int] | None) -> tuple[int, ...]:
    dims = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    return tuple(axis % x.ndim for axis in dims) if x.ndim else ()


def _kept(x: Array, axes: tuple[int, ...]) -> list[int]:
    return [1 if axis in axes else size for axis, size in enumerate(x.shape)]


def _sum(x: Array, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Array:
    """Like every reduction here, it keeps its dimensions. Its caller gives the result its final shape."""
    shape = _kept(x, _axes(x, dim))
    size = math.prod(shape)
    if size == x.codes.size:
        return x
    targets = np.empty(x.shape, np.int64)
    targets[...] = np.arange(size).reshape(shape)
    return Array(x.circuit, x.circuit.accumulate(x.codes.ravel(), targets.ravel(), size).reshape(shape))


def _mean(x: Array, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Array:
    return _sum(x, dim) / math.prod(x.shape[axis] for axis in _axes(x, dim))


def _extreme(operation: str, x: Array, dim: Any = None, keepdim: bool = False) -> Array:
    """The maximum or minimum, by repeatedly comparing two halves. The halves of an odd length overlap by one."""
    for axis in _axes(x, dim):
        while (size := x.shape[axis]) > 1:
            before = (slice(None),) * axis
            x = x[*before, : (size + 1) // 2].apply(operation, x[*before, size // 2 :])
    return x


def _log_sum_exp(x: Array, dim: Any, keepdim: bool = False) -> Array:
    top = _extreme("maximum", x, dim)
    top = where(top.apply("abs").equals(math.inf), 0, top)
    return log(_sum(exp(x - top), dim)) + top


def _log_softmax(x: Array, dim: int, half_to_float: bool = False) -> Array:
    shifted = x - _extreme("maximum", x, dim)
    return shifted - log(_sum(exp(shifted), dim))


def _softmax(x: Array, dim: int, half_to_float: bool = False) -> Array:
    weights = exp(x - _extreme("maximum", x, dim))
    return weights / _sum(weights, dim)


def _running(operation: str, x: Array, dim: int, dtype: Any = None) -> Array | None:
    if not x.ndim or x.shape[dim] > _MAX_INSTRUCTIONS:
        return None
    codes = np.moveaxis(x.codes, dim, 0).copy()
    for index in range(1, len(codes)):
        codes[index] = Array(x.circuit, codes[index - 1]).apply(operation, Array(x.circuit, codes[index])).codes
    return Array(x.circuit, np.moveaxis(codes, 0, dim))


def _add_product(start: Array, left: Array, right: Array, beta: float = 1, alpha: float = 1) -> Array | None:
    term = product(left, right)
    if term is None or beta == 0:
        return None
    return _scaled(start, beta) + _scaled(term, alpha)


def _unequal(x: Array, y: Any) -> Array:
    return 1 - x.equals(y)


def _elementwise(operation: str, x: Array, *others: Any) -> Array:
    return x.apply(operation, *others)


FORMULAS: dict[str, Callable[..., Any]] = {
    **{operation: partial(_elementwise, operation) for operation in ELEMENTWISE},
    "add": lambda x, y, alpha=1: x + _scaled(y, alpha),
    "sub": lambda x, y, alpha=1: x - _scaled(y, alpha),
    "rsub": lambda x, y, alpha=1: y - _scaled(x, alpha),
    "div": lambda x, y, rounding_mode=None: None if rounding_mode else x / y,
    "addcmul": lambda x, y, z, value=1: x + _scaled(y, value) * z,
    "addcdiv": lambda x, y, z, value=1: x + _scaled(y, value) / z,
    "lerp": _lerp,
    "neg": lambda x: -x,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "pow": _power,
    "ceil": lambda x: -(-x).apply("floor"),
    "sign": lambda x: (x > 0) - (x < 0),
    "sgn": lambda x: (x > 0) - (x < 0),
    # Comparisons and choices.
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: x >= y,
    "ne": _unequal,
    "isnan": lambda x: _unequal(x, x),
    "isinf": lambda x: x.apply("abs").equals(math.inf),
    "logical_not": lambda x: x.equals(0),
    "logical_and": lambda x, y: where(x, _unequal(y, 0), 0),
    "logical_or": lambda x, y: where(x, 1, _unequal(y, 0)),
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "nan_to_num": _nan_to_num,
    "gather": _gather,
    "scatter_add": _scatter_add,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "relu": lambda x: _clamp(x, 0),
    "threshold_backward": lambda gradient, x, threshold: where(x <= threshold, 0, gradient),
    # Special functions.
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda gradient, y: gradient * (1 - y) * y,
    "tanh_backward": lambda gradient, y: gradient * (1 - y * y),
    "softplus": _softplus,
    "softplus_backward": _softplus_backward,
    "log_sigmoid_forward": lambda x: (_log_sigmoid(x), _decay(x)),
    "log_sigmoid_backward": lambda gradient, x, buffer: gradient * (where(x < 0, 1, _decay(x)) / (1 + _decay(x))),
    "logit": lambda x, eps=None: log(x / (1 - x)) if eps is None else None,
    "logit_backward": lambda gradient, x, eps=None: (
        where((x < 0) + (x > 1), math.nan, gradient / (x * (1 - x))) if eps is None else None
    ),
    "binary_cross_entropy_with_logits": _cross_entropy,
    "logaddexp": _log_add_exp,
    "xlogy": lambda x, y: _times_log(x, y, "log"),
    "special_xlog1py": lambda x, y: _times_log(x, y, "log1p"),
    "special_log_ndtr": lambda x: x.apply("log_ndtr"),
    # Reductions.
    "sum": _sum,
    "mean": _mean,
    "all": lambda x, dim=None, keepdim=False: None if dim == [] else _sum(x.equals(0), dim).equals(0),
    "amax": partial(_extreme, "maximum"),
    "amin": partial(_extreme, "minimum"),
    "logsumexp": _log_sum_exp,
    "_log_softmax": _log_softmax,
    "_log_softmax_backward_data": lambda gradient, y, dim, dtype: gradient - exp(y) * _sum(gradient, dim),
    "_softmax": _softmax,
    "_softmax_backward_data": lambda gradient, y, dim, dtype: y * (gradient - _sum(gradient * y, dim)),
    "cumsum": partial(_running, "add"),
    "cumprod": partial(_running, "mul"),
    # Products.
    "dot": lambda x, y: _sum(x * y),
    "mv": lambda matrix, vector: product(matrix, vector[:, None]),
    "mm": product,
    "bmm": product,
    "addmm": _add_product,
    "baddbmm": _add_product,
    "linalg_cholesky_ex": cholesky,
    "linalg_solve_triangular": solve,
}

#: What these bitwise operations do to truth values.
LOGICAL = {"bitwise_and": "mul", "bitwise_or": "maximum", "bitwise_not": "logical_not"}
