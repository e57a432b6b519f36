"""An ordering of coordinates under which a sparse symmetric matrix is an arrowhead: small blocks, then shared ones."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .sparsity import pattern_of

#: What the extra operations of a structured factorisation cost, in the units of :attr:`Layout.work`.
_OVERHEAD = 60**3


@dataclass
class Layout:
    """No entry joins two blocks. Either part may be empty: that gives a block-diagonal or a dense matrix.

    A *packed* vector lists the blocks' coordinates, with zeros as padding, and then the shared ones.
    """

    blocks: Tensor  # Coordinates, of shape (count, width), padded with ``size``.
    shared: Tensor
    size: int

    @property
    def colours(self) -> int:
        return self.blocks.shape[1] + len(self.shared)

    @property
    def work(self) -> int:
        """Proportional to the arithmetic of a factorisation."""
        return self.blocks.numel() * self.colours**2 + len(self.shared) ** 3

    @cached_property
    def order(self) -> Tensor:
        return torch.cat([self.blocks.reshape(-1), self.shared])

    @cached_property
    def _places(self) -> Tensor:
        return self.order.argsort()[: self.size]

    def pack(self, x: Tensor) -> Tensor:
        if not self.blocks.numel():
            return x
        return torch.nn.functional.pad(x, (0, 1)).index_select(-1, self.order)

    def unpack(self, x: Tensor) -> Tensor:
        return x.index_select(-1, self._places) if self.blocks.numel() else x

    def probes(self) -> Tensor:
        """One vector for each place in a block and each shared coordinate. Products with them give the matrix."""
        count, width = self.blocks.shape
        colour = torch.cat([torch.arange(width).repeat(count), width + torch.arange(len(self.shared))])
        return (
            self.unpack(colour.to(self.shared.device)) == torch.arange(self.colours).to(self.shared)[:, None]
        ).double()

    def pattern(self) -> sparse.csr_array:
        """The pattern of a matrix whose packed rows each see their own block and the shared coordinates."""
        blocks, shared = self.blocks.cpu().numpy(), self.shared.cpu().numpy()
        height, width = len(self.order), blocks.shape[1]
        rows = np.concatenate([np.arange(blocks.size).repeat(width), np.arange(height).repeat(len(shared))])
        columns = np.concatenate([blocks.repeat(width, 0).ravel(), np.tile(shared, height)])
        return pattern_of(rows[columns < self.size], columns[columns < self.size], (height, self.size))

    def group(self, pattern: sparse.csr_array) -> Tensor:
        """For each block, the rows of ``pattern`` that touch it, padded with the number of rows."""
        block_of = np.full(self.size + 1, -1)
        block_of[self.blocks.cpu().numpy()] = np.arange(len(self.blocks))[:, None]
        owner, (rows, columns) = np.full(pattern.shape[0], -1), pattern.nonzero()
        np.maximum.at(owner, rows, block_of[columns])
        rows = np.flatnonzero(owner >= 0)
        return _table(owner[rows], rows, len(self.blocks), pattern.shape[0]).to(self.blocks.device)


def choose_layout(pattern: sparse.csr_array, dense: np.ndarray, device: torch.device) -> Layout:
    """The cheapest of several layouts for a symmetric pattern, in which the ``dense`` coordinates must be shared."""
    size = len(dense)
    pattern = (pattern + pattern.T).tocsr()
    best, least = (np.ones(size, bool), np.zeros(0, int)), float(size) ** 3 - _OVERHEAD
    for shared in _candidates(pattern, dense) if least > 0 else ():
        if not shared.all():
            count, labels = connected_components(pattern[~shared][:, ~shared], directed=False)
            width, extra = float(np.bincount(labels).max()), float(shared.sum())
            if (work := count * width * (width + extra) ** 2 + extra**3) < least:
                best, least = (shared, labels), work
    shared, labels = best
    blocks = _table(labels, np.flatnonzero(~shared), labels.max(initial=-1) + 1, size)
    return Layout(blocks.to(device), torch.as_tensor(np.flatnonzero(shared), device=device), size)


def _candidates(pattern: sparse.csr_array, dense: np.ndarray) -> Iterator[np.ndarray]:
    """Sets to share: the best connected coordinates, alone or with evenly spaced ones, which cut up a chain."""
    degree = np.diff(pattern.indptr)
    index, spacing = np.arange(len(dense)), max(4, math.isqrt(len(dense)))
    for attempt, limit in enumerate(np.unique(degree)[::-1][:48]):
        shared = dense | (degree > limit)
        yield shared
        for thickness in (1, 2) if attempt < 4 else ():
            yield shared | (index % spacing < thickness)


def _table(labels: np.ndarray, items: np.ndarray, count: int, padding: int) -> Tensor:
    """Row i holds the items labelled i."""
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels, minlength=count)
    table = np.full((count, sizes.max(initial=0)), padding)
    table[labels[order], np.arange(len(labels)) - (sizes.cumsum() - sizes)[labels[order]]] = items[order]
    return torch.as_tensor(table)
