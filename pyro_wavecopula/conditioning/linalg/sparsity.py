"""The sparsity pattern of a linear map, from far fewer products than it has columns."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...errors import Unsuitable

_FIRST_GROUPS = 128
_MAX_ENTRIES = 20_000_000


def find_pattern(
    apply: Callable[[Tensor], Tensor], columns: int, max_row: int | None = None
) -> tuple[sparse.csr_array, np.ndarray]:
    """Where a matrix is non-zero, and which rows were given up as dense for having over ``max_row`` entries.

    Columns are probed in groups, which are then split in four, again and again. Groups that share no row share a probe.

    :param apply: Multiplies the matrix by each row of its argument, and gives exact zeros where nothing contributes.
    """
    width = 1
    while columns > width * _FIRST_GROUPS:
        width *= 4
    colour = np.arange(-(-columns // width))
    hits = _probe(apply, colour, width, columns)
    rows, groups = hits.T.nonzero()
    dense = np.zeros(hits.shape[1], bool)
    while width > 1 and len(rows):
        if max_row is not None:
            dense |= np.bincount(rows, minlength=len(dense)) > max_row
            rows, groups = rows[~dense[rows]], groups[~dense[rows]]
        if 4 * len(rows) > _MAX_ENTRIES:
            raise Unsuitable("its effects are too many, and too densely tied to each other")
        width //= 4
        count = -(-columns // width)
        colour = colouring(pattern_of(rows, groups, (len(dense), len(colour))))
        colour = (4 * colour[:, None] + np.arange(4)).ravel()[:count]
        rows, groups = rows.repeat(4), (4 * groups[:, None] + np.arange(4)).ravel()
        rows, groups = rows[groups < count], groups[groups < count]
        found = _probe(apply, colour, width, columns)[colour[groups], rows]
        rows, groups = rows[found], groups[found]
    return pattern_of(rows, groups, (len(dense), columns)), dense


def pattern_of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def _probe(apply: Callable[[Tensor], Tensor], colour: np.ndarray, width: int, columns: int) -> np.ndarray:
    """For each colour, the rows that its columns reach. Random weights keep entries from cancelling."""
    own = torch.as_tensor(colour.repeat(width)[:columns])
    weights = 1 + torch.rand(columns, dtype=torch.float64)
    batches = torch.arange(int(colour.max()) + 1).split(32)
    return torch.cat([apply((own == batch[:, None]) * weights) != 0 for batch in batches]).cpu().numpy()


def colouring(pattern: sparse.csr_array) -> np.ndarray:
    """A greedy colouring in which columns of one colour share no row."""
    count = pattern.shape[1]
    clashes = (pattern.T @ pattern).tocsr()
    colour = np.full(count, -1)
    for group in range(count):
        taken = set(colour[clashes.indices[clashes.indptr[group] : clashes.indptr[group + 1]]].tolist())
        colour[group] = next(c for c in range(count) if c not in taken)
    return colour
