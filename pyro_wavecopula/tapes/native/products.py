"""Matrix products, Cholesky factors and triangular solves, written into a circuit.

In a circuit that assumes finite numbers, each tile of a product leaves out the rows, columns and terms that are zero
throughout it. So a banded or block matrix costs only the tiles that it reaches, with no code for any one structure.
"""

import math

import numpy as np

from .circuit import ZERO, Array, Circuit, is_cell, repeated_columns

#: Large products and factorisations go by bands of this many rows, each of which skips its own zeros.
_BAND = 16
#: A product with no more terms than this is not cut into bands.
_UNCUT_TERMS = 4 * _BAND**3
#: A product with a constant matrix that has fewer entries than this is written out term by term.
_SMALL_MATRIX = 64
#: The most terms of one product, and of all of a circuit's. The rest go to BLAS.
_MAX_TERMS, _MAX_TOTAL_TERMS = 1_000_000, 10_000_000
#: The most columns that a constant matrix may multiply, and the highest order of a triangular system.
_MAX_COLUMNS = 256


def product(left: Array, right: Array) -> Array | None:
    """``(m, k) @ (k, n)``, or a batch of such products."""
    if left.ndim == 3 and left.shape[0] == 1:
        left, right = left[0], right[0]
    if left.ndim == 2:
        if _suits_linear(left, right):
            return _linear(left, right)
        if _suits_linear(_transposed(right), _transposed(left)):
            return _transposed(_linear(_transposed(right), _transposed(left)))
    return _inner(left, _transposed(right)) if _fits(left, left.codes.size * right.shape[-1]) else None


def cholesky(matrix: Array, upper: bool = False, check_errors: bool = False) -> tuple[Array, Array] | None:
    """The factor, column by column. The second result is the order of the first minor that is not positive, or 0."""
    circuit, order = matrix.circuit, matrix.shape[-1]
    if upper or check_errors or not _fits(matrix, matrix.codes.size * order // 6):
        return None
    tril, failure = circuit.array(np.zeros(matrix.shape)), circuit.array(np.zeros(matrix.shape[:-2]))
    for first in range(0, order, _BAND):
        band = slice(first, first + _BAND)
        columns = matrix[..., first:, band] - _inner(tril[..., first:, :first], tril[..., band, :first])
        for j in range(order)[band]:
            earlier = _inner(tril[..., j:, first:j], tril[..., j : j + 1, first:j])[..., 0]
            column = columns[..., j - first :, j - first] - earlier
            failure = failure.apply("where", failure, (column[..., 0] > 0).apply("where", 0, j + 1))
            root = column[..., :1].apply("sqrt")
            tril.codes[..., j:, j] = np.concatenate([root.codes, (column[..., 1:] / root).codes], -1)
    return tril, failure


def solve(matrix: Array, columns: Array, upper: bool, left: bool = True, unitriangular: bool = False) -> Array | None:
    """Solves a triangular system by substitution, a row at a time."""
    if not left:
        solved = solve(_transposed(matrix), _transposed(columns), not upper, True, unitriangular)
        return solved and _transposed(solved)
    if upper:
        solved = solve(matrix[..., ::-1, ::-1], columns[..., ::-1, :], False, True, unitriangular)
        return solved and solved[..., ::-1, :]

    order = matrix.shape[-1]
    shape = (*np.broadcast_shapes(matrix.shape[:-2], columns.shape[:-2]), columns.shape[-1], order)
    if order > _MAX_COLUMNS or not _fits(matrix, math.prod(shape) * order // 2):
        return None
    solved = matrix.circuit.array(np.zeros(shape))  # Transposed.
    for first in range(0, order, _BAND):
        band = slice(first, first + _BAND)
        rows = columns[..., band, :] - _inner(matrix[..., band, :first], solved[..., :first])
        for i in range(order)[band]:
            row = rows[..., i - first, :] - _inner(solved[..., first:i], matrix[..., i : i + 1, first:i])[..., 0]
            solved.codes[..., i] = (row if unitriangular else row / matrix[..., i, i : i + 1]).codes
    return _transposed(solved)


def _transposed(x: Array) -> Array:
    return x.moved(np.swapaxes, -1, -2)


def _fits(x: Array, terms: int) -> bool:
    """Whether a product of so many terms may go into the circuit of ``x``."""
    return terms <= min(_MAX_TERMS, _MAX_TOTAL_TERMS - x.circuit.terms)


def _suits_linear(matrix: Array, columns: Array) -> bool:
    large = matrix.codes.size >= _SMALL_MATRIX
    return large and 0 < columns.shape[1] <= _MAX_COLUMNS and matrix.numbers() is not None


def _linear(constant: Array, right: Array) -> Array:
    """A constant ``(m, k)`` matrix times ``(k, n)`` codes. Whatever repeats in either is multiplied only once."""
    circuit, columns = right.circuit, right.codes
    matrix = constant.codes.view(np.float64).copy()  # A later step may write to it.
    if repeats := repeated_columns(columns.T):
        first, groups = repeats
        merged = np.zeros((len(first), len(matrix)))
        np.add.at(merged, groups, matrix.T)
        matrix, columns = merged.T.copy(), columns[first]
    if repeats := repeated_columns(matrix.view(np.int64)):  # As in the gradient through a design with few levels.
        first, groups = repeats
        sums = [circuit.accumulate(column, groups, len(first)) for column in columns.T]
        matrix, columns = matrix[:, first], np.stack(sums, 1)
    distinct, rows = repeated_columns(matrix.view(np.int64).T) or (slice(None), slice(None))
    matrix = matrix[distinct]
    products = [circuit.write("linear", column[None].copy(), len(matrix), matrix) for column in columns.T]
    return Array(circuit, np.stack(products, 1)[rows])


def _inner(left: Array, right: Array) -> Array:
    """The inner product of each row of ``(..., m, k)`` with each row of ``(..., n, k)``, of shape ``(..., m, n)``."""
    circuit, batch = left.circuit, np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    a, b = (
        np.broadcast_to(x.codes, batch + x.shape[-2:]).reshape(math.prod(batch), *x.shape[-2:]) for x in (left, right)
    )
    (count, m, k), n = a.shape, b.shape[1]
    circuit.terms += count * m * n * k
    results = np.full((count, m, n), ZERO)
    if m * n * k <= _UNCUT_TERMS or min(m, n) <= _BAND:
        results = _tile(circuit, a, b) if results.size and k else results
    else:
        is_symmetric = np.array_equal(a, b)
        for rows in (slice(first, first + _BAND) for first in range(0, m, _BAND)):
            for columns in (slice(first, first + _BAND) for first in range(0, rows.stop if is_symmetric else n, _BAND)):
                results[:, rows, columns] = _tile(circuit, a[:, rows], b[:, columns])
        if is_symmetric:
            results = np.where(np.tri(m, dtype=bool), results, results.swapaxes(1, 2))
    return Array(circuit, results.reshape(*batch, m, n))


def _tile(circuit: Circuit, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """:func:`_inner` of codes ``(count, m, k)`` and ``(count, n, k)``, less what is known to be zero."""
    if not circuit.assumes_finite or (a.all() and b.all()):
        return _dense_tile(circuit, a, b)
    is_reached = (a != ZERO).astype(np.float32) @ (b != ZERO).astype(np.float32).swapaxes(1, 2) > 0
    results = np.full(is_reached.shape, ZERO)
    if is_reached.any():
        rows, columns = is_reached.any((0, 2)), is_reached.any((0, 1))
        a, b = a[:, rows], b[:, columns]
        terms = a.any((0, 1)) & b.any((0, 1))
        results[np.ix_(np.arange(len(results)), rows, columns)] = _dense_tile(circuit, a[..., terms], b[..., terms])
    return np.where(is_reached, results, ZERO)


def _dense_tile(circuit: Circuit, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    (count, m, k), n = a.shape, b.shape[1]
    if k <= 2 or not (is_cell(a).any() and is_cell(b).any()):
        # Term by term, so that constants fold and the terms join their neighbours' chains.
        terms = Array(circuit, a[:, :, None]) * Array(circuit, b[:, None])
        return circuit.accumulate(terms.codes.ravel(), np.arange(count * m * n).repeat(k), count * m * n).reshape(
            -1, m, n
        )
    if m < n:
        return _dense_tile(circuit, b, a).swapaxes(1, 2)
    if count == 1 and (repeats := repeated_columns(a[0].T)):
        return _dense_tile(circuit, a[:, repeats[0]], b)[:, repeats[1]]
    pairs = np.concatenate([a, b], 1).reshape(count, -1)
    first, groups = repeated_columns(pairs.T) or (np.arange(count),) * 2
    return circuit.write("dot", pairs[first].reshape(1, -1), len(first) * m * n, (m, n, k)).reshape(-1, m, n)[groups]
