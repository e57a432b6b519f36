"""Arithmetic on single numbers, simplified as it is written down.

A *code* is 64 bits that stand for one number of the program. A constant is its own float64. A *cell*, which varies
from row to row, is a NaN whose spare bits say which instruction makes it, and where among that instruction's results.
So any operation that only moves numbers can be applied to the codes themselves, and leaves nothing to run.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .library import STRIP

_CELL_TAG = 0x7FFD
_FIELD_BITS = 24
_FIELD = (1 << _FIELD_BITS) - 1
ZERO, _ONE, _MINUS_ONE = np.array([0.0, 1.0, -1.0]).view(np.int64)
_ARITHMETIC = ("add", "sub", "mul", "div")
#: For each operation, the operands (by position) and values that leave its other operand as it is.
_NEUTRAL = {"add": [(0, ZERO), (1, ZERO)], "sub": [(1, ZERO)], "mul": [(0, _ONE), (1, _ONE)], "div": [(1, _ONE)]}
#: For each operation, where finite operands give exactly zero.
_VANISHING = {
    "mul": lambda x, y: (x == ZERO) | (y == ZERO),
    "div": lambda x, y: (x == ZERO) & is_cell(y),
    "sub": lambda x, y: (x == y) & is_cell(y),
}
#: Repeated columns are dropped from a long instruction only if this share or less is left, since a shorter
#: instruction can no longer run in one chain with its neighbours.
_WORTH_SHORTENING = 0.6


def is_cell(codes: np.ndarray) -> np.ndarray:
    return codes >> 2 * _FIELD_BITS == _CELL_TAG


def maker(cells: np.ndarray) -> np.ndarray:
    """The number of the instruction that makes each cell."""
    return cells >> _FIELD_BITS & _FIELD


def position(cells: np.ndarray) -> np.ndarray:
    """Each cell's place among its maker's results."""
    return cells & _FIELD


def results_of(instruction: int, size: int) -> np.ndarray:
    first = (_CELL_TAG << _FIELD_BITS | instruction) << _FIELD_BITS
    return np.arange(first, first + size)


@dataclass
class Instruction:
    operation: str
    operands: np.ndarray  # Codes, with one row for each operand.
    size: int  # How many cells it makes.
    segment: int  # How many calls to torch come before it.
    #: The port of "load" and "store", the matrix of "linear", the sizes (m, n, k) of "dot", or the result that each
    #: term of "accumulate" goes to.
    detail: Any = None


class Circuit:
    """A list of instructions, in the order in which they were added. Each cell is written once.

    :param assumes_finite: Whether 0 x, 0 / x and x - x may be taken as zero, as they are unless x overflows or is NaN.
    """

    def __init__(self, assumes_finite: bool = False) -> None:
        self.assumes_finite = assumes_finite
        self.instructions: list[Instruction] = []
        self.segment = 0
        self.has_float32 = False  # Whether any of it stands for arithmetic that the tape does in float32.
        self.terms = 0  # How many terms its matrix products have.
        self._known: dict[tuple[str, bytes], np.ndarray] = {}

    def array(self, value: Any) -> "Array":
        """An array as it is, or numbers as constants."""
        return value if isinstance(value, Array) else Array(self, np.asarray(value, np.float64).view(np.int64))

    def load(self, port: int, shape: tuple[int, ...]) -> "Array":
        cells = self.write("load", np.empty((0, 0), np.int64), int(np.prod(shape)), port)
        return Array(self, cells.reshape(shape))

    def store(self, port: int, values: "Array") -> None:
        self.write("store", values.codes.reshape(1, -1).copy(), 0, port)

    def apply(self, operation: str, *operands: Any) -> "Array":
        """An elementwise operation, with broadcasting."""
        arrays = [self.array(operand).codes for operand in operands]
        shape = np.broadcast(*arrays).shape
        table = np.empty((len(arrays), *shape), np.int64)
        for row, codes in enumerate(arrays):
            table[row] = codes
        table = table.reshape(len(arrays), -1)
        if self.assumes_finite and operation in _VANISHING and (is_zero := _VANISHING[operation](*table)).any():
            results = np.full(len(is_zero), ZERO)
            results[~is_zero] = self._elementwise(operation, table[:, ~is_zero])
            return Array(self, results.reshape(shape))
        return Array(self, self._elementwise(operation, table).reshape(shape))

    def accumulate(self, terms: np.ndarray, targets: np.ndarray, size: int) -> np.ndarray:
        """``sums[j] = Σ terms[targets == j]`` for j below ``size``. The terms and the sums are flat codes."""
        rest, factor = self._factored(terms)
        if factor != _ONE and size < len(terms):
            return self._times(self.accumulate(rest, targets, size), factor, np.bincount(targets, minlength=size) > 0)

        varies = is_cell(terms)
        constant = np.bincount(targets[~varies], terms[~varies].view(np.float64), size)
        terms, targets = terms[varies], targets[varies]

        if repeats := repeated_columns(np.stack([terms, targets])):
            first, groups = repeats
            terms, targets = (Array(self, terms[first]) * np.bincount(groups)).codes, targets[first]

        sums = np.zeros(size, np.int64)
        counts = np.bincount(targets, minlength=size)
        if counts.max(initial=0) <= 1:
            sums[targets] = terms
        else:
            used = counts > 0
            sums[used] = self.write("accumulate", terms[None], int(used.sum()), (used.cumsum() - 1)[targets])
        return (Array(self, sums) + constant).codes if constant.any() else sums

    def write(self, operation: str, operands: np.ndarray, size: int, detail: Any = None) -> np.ndarray:
        """Add an instruction as it is, and give its cells."""
        self.instructions.append(Instruction(operation, operands, size, self.segment, detail))
        return results_of(len(self.instructions) - 1, size)

    def _elementwise(self, operation: str, table: np.ndarray) -> np.ndarray:
        if not table.size:
            return table[0]
        results = self._by_factors(operation, table) if operation in _ARITHMETIC and table.shape[1] > STRIP else None
        return self._simplify(operation, table) if results is None else results

    def _factored(self, codes: np.ndarray) -> tuple[np.ndarray, np.int64]:
        """Split flat codes into ``rest * factor``, with one factor for them all. It is 1 if none is known."""
        if len(codes) > STRIP and (codes == codes[0]).all():
            return np.full_like(codes, _ONE), codes[0]
        if len(codes) > STRIP and is_cell(codes).all() and (maker(codes) == maker(codes[0])).all():
            source = self.instructions[maker(codes[0])]
            if source.operation == "mul" and (source.operands[1] == source.operands[1, 0]).all():
                return source.operands[0, position(codes)], source.operands[1, 0]
        return codes, _ONE

    def _by_factors(self, operation: str, table: np.ndarray) -> np.ndarray | None:
        """Factor out a multiplier that all of an operand's elements share, as is common in a backward pass.

        Such factors are then multiplied together once, and applied after a sum and not to each of its terms.
        """
        (left, left_factor), (right, right_factor) = self._factored(table[0]), self._factored(table[1])
        if left_factor == right_factor == _ONE:
            return None
        factors = np.array([[left_factor], [right_factor]])
        if operation in ("mul", "div"):
            return self._times(
                self._simplify(operation, np.stack([left, right])), self._simplify(operation, factors)[0]
            )
        if np.array_equal(left, right):
            return self._times(left, self._simplify(operation, factors)[0])
        if right_factor == _MINUS_ONE:
            return self._simplify("sub" if operation == "add" else "add", np.stack([table[0], right]))
        return None

    def _times(self, codes: np.ndarray, factor: np.int64, where: Any = slice(None)) -> np.ndarray:
        results = codes.copy()
        results[where] = self._simplify("mul", np.stack([codes[where], np.full_like(codes[where], factor)]))
        return results

    def _simplify(self, operation: str, table: np.ndarray) -> np.ndarray:
        """Settle the columns of ``table`` that need no work at run time, and compute the others."""
        varies = is_cell(table)
        if np.count_nonzero(varies) == varies.size:
            return self._compute(operation, table)

        results, needed = np.empty(table.shape[1], np.int64), varies.any(0)
        if np.count_nonzero(needed) < needed.size:
            results[~needed] = _fold(operation, table[:, ~needed])
        for operand, neutral in _NEUTRAL.get(operation, ()):
            unchanged = table[operand] == neutral
            if np.count_nonzero(unchanged):
                results[unchanged] = table[1 - operand, unchanged]
                needed &= ~unchanged
        if operation == "where":
            decided = ~varies[0]
            results[decided] = np.where(table[0].view(np.float64) != 0, table[1], table[2])[decided]
            needed &= ~decided

        count = np.count_nonzero(needed)
        if count == needed.size or count > max(STRIP, _WORTH_SHORTENING**2 * needed.size):
            return self._compute(operation, table)
        if count:
            results[needed] = self._compute(operation, table[:, needed])
        return results

    def _compute(self, operation: str, table: np.ndarray) -> np.ndarray:
        """Compute each distinct column once. This is what undoes broadcasting, and collapses repeated rows of data."""
        key = (operation, table.tobytes())
        if key not in self._known:
            if repeats := repeated_columns(table):
                first, groups = repeats
                self._known[key] = self._compute(operation, table[:, first])[groups]
            else:
                self._known[key] = self.write(operation, table, table.shape[1])
        return self._known[key]


def _operator(operation: str, swap: bool = False) -> Callable[["Array", Any], "Array"]:
    def method(self: "Array", other: Any) -> "Array":
        return self.circuit.apply(operation, *((other, self) if swap else (self, other)))

    return method


class Array:
    """Codes with a shape, and arithmetic that writes to their circuit. Truth values are 0 and 1."""

    __array_ufunc__ = None  # NumPy's operators then give way to these.

    def __init__(self, circuit: Circuit, codes: np.ndarray) -> None:
        self.circuit, self.codes = circuit, np.asarray(codes)
        self.shape, self.ndim = self.codes.shape, self.codes.ndim

    __add__, __radd__ = _operator("add"), _operator("add", swap=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swap=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swap=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swap=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", swap=True)
    __le__, __ge__ = _operator("le"), _operator("le", swap=True)
    equals = _operator("eq")

    def __neg__(self) -> "Array":
        return self * -1

    def __getitem__(self, index: Any) -> "Array":
        return Array(self.circuit, self.codes[index])

    def apply(self, operation: str, *others: Any) -> "Array":
        return self.circuit.apply(operation, self, *others)

    def moved(self, move: Callable[..., np.ndarray], *args: Any) -> "Array":
        """The result of a NumPy function that only rearranges."""
        return Array(self.circuit, move(self.codes, *args))

    def numbers(self) -> np.ndarray | None:
        """Its values, if they are all constant."""
        return None if is_cell(self.codes).any() else self.codes.view(np.float64)


def _fold(operation: str, table: np.ndarray) -> np.ndarray:
    operands = list(torch.from_numpy(table.view(np.float64)))
    if operation == "to_float32":
        return operands[0].float().double().numpy().view(np.int64)
    if operation == "where":
        operands[0] = operands[0] != 0
    function = getattr(torch, operation, None) or getattr(torch.special, operation)
    return function(*operands).double().numpy().view(np.int64)


def repeated_columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """If enough columns repeat: the first column of each group, in order, and each column's group."""
    count = table.shape[1]
    if count <= STRIP or any((row[1:] > row[:-1]).all() for row in table[:3]):
        return None
    mixers = np.random.default_rng(0).integers(2**62, size=len(table)) | 1
    hashes = mixers @ (table ^ table >> 29)
    ordered = np.sort(hashes)
    if np.count_nonzero(ordered[1:] != ordered[:-1]) >= _WORTH_SHORTENING * count:
        return None
    _, first, groups = np.unique(hashes, return_index=True, return_inverse=True)
    if not np.array_equal(table[:, first[groups]], table):  # Two columns shared a hash.
        return None
    order = first.argsort()
    return first[order], order.argsort()[groups]
