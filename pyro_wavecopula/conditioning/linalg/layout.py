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
_OVERHEAD = 40**3
#: A structured factorisation is used only if it takes less than this share of a dense one's arithmetic.
_WORTHWHILE = 0.7
#: A coordinate with this many times the median number of ties is a hub, as an intercept is.
_HUB = 3
#: This many sets of shared coordinates are tried, and the first few also with cuts in a Markov chain.
_ATTEMPTS = 48
_ATTEMPTS_WITH_CUTS = 4
#: The orders of the Markov chains that can be cut, and the least distance between two cuts.
_CUT_THICKNESSES = (1, 2)
_LEAST_SPACING = 4


@dataclass
class Layout:
    """A split of the coordinates into blocks, with no entry between two of them, and coordinates that all share.

    Either part may be empty, which gives a block-diagonal or a dense matrix. A coordinate's *colour* is its place in
    its block, or among the shared ones. A *probe* is the indicator vector of one colour.

    A *packed* vector lists the blocks' coordinates, with zeros as padding, and then the shared ones. A Cholesky
    factor draws them from last to first.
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
    def places(self) -> Tensor:
        """Each coordinate's position in a packed vector."""
        return self.order.argsort()[: self.size]

    @cached_property
    def colour_of(self) -> Tensor:
        """Each coordinate's place in its block or, counting on from there, among the shared ones."""
        count, width = self.blocks.shape
        colour = torch.cat([torch.arange(width).repeat(count), width + torch.arange(len(self.shared))])
        return self.unpack(colour.to(self.shared.device))

    @cached_property
    def _is_natural(self) -> bool:
        """Whether packing changes nothing. This is not tested on a GPU, where it would force a copy."""
        return self.order.is_cpu and self.order.tolist() == list(range(self.size))

    def pack(self, x: Tensor) -> Tensor:
        if self._is_natural:
            return x
        if len(self.order) == self.size:
            return x.index_select(-1, self.order)
        return torch.nn.functional.pad(x, (0, 1)).index_select(-1, self.order)

    def unpack(self, x: Tensor) -> Tensor:
        return x.index_select(-1, self.places)

    def probes(self) -> Tensor:
        """One vector for each place in a block and each shared coordinate. Products with them give the matrix."""
        return probes_of(self.colour_of, self.colours)

    def pattern(self) -> sparse.csr_array:
        """The pattern of a matrix whose packed rows each see their own block and the shared coordinates."""
        blocks, shared = self.blocks.cpu().numpy(), self.shared.cpu().numpy()
        length, width = len(self.order), blocks.shape[1]
        rows = np.concatenate([np.arange(blocks.size).repeat(width), np.arange(length).repeat(len(shared))])
        columns = np.concatenate([blocks.repeat(width, 0).ravel(), np.tile(shared, length)])
        return pattern_of(rows[columns < self.size], columns[columns < self.size], (length, self.size))

    def group(self, pattern: sparse.csr_array) -> Tensor:
        """For each block, the rows of ``pattern`` that touch it, padded with the number of rows."""
        block_of = np.full(self.size + 1, -1)
        block_of[self.blocks.cpu().numpy()] = np.arange(len(self.blocks))[:, None]
        rows, columns = pattern.nonzero()
        owner = np.full(pattern.shape[0], -1)
        np.maximum.at(owner, rows, block_of[columns])
        rows = np.flatnonzero(owner >= 0)
        return _table(owner[rows], rows, len(self.blocks), pattern.shape[0]).to(self.blocks.device)


def probes_of(colour_of: Tensor, colours: int) -> Tensor:
    """For each colour, the indicator of its coordinates."""
    return (colour_of == torch.arange(colours).to(colour_of)[:, None]).double()


def choose_layout(pattern: sparse.csr_array, dense: np.ndarray, turns: np.ndarray, device: torch.device) -> Layout:
    """The cheapest of several layouts for a symmetric pattern, in which the ``dense`` coordinates must be shared.

    Hubs are drawn first, and then the rest in the order of ``turns``, which lists the coordinates.
    """
    size = len(dense)
    pattern = (pattern + pattern.T).tocsr()
    degree = np.diff(pattern.indptr)

    is_shared, labels = np.ones(size, bool), np.zeros(0, int)
    least_work = _WORTHWHILE * float(size) ** 3 - _OVERHEAD
    for candidate in _candidates(pattern, dense) if least_work > 0 else ():
        if candidate.all():
            continue
        count, components = connected_components(pattern[~candidate][:, ~candidate], directed=False)
        width, border = float(np.bincount(components).max()), float(candidate.sum())
        work = count * width * (width + border) ** 2 + border**3
        if work < least_work:
            is_shared, labels, least_work = candidate, components, work

    block_of = np.full(size, -1)
    block_of[~is_shared] = labels
    packed = turns[::-1]
    own, shared = packed[~is_shared[packed]], packed[is_shared[packed]]
    blocks = _table(block_of[own], own, labels.max(initial=-1) + 1, size)
    is_hub = dense | (degree > _HUB * np.median(degree))
    shared = shared[np.argsort(is_hub[shared], kind="stable")]
    return Layout(blocks.to(device), torch.as_tensor(shared, device=device), size)


def _candidates(pattern: sparse.csr_array, dense: np.ndarray) -> Iterator[np.ndarray]:
    """Ever larger sets to share. Each adds the coordinates that have the most ties to those not yet shared.

    The first few also come with evenly spaced coordinates, which cut up a chain.
    """
    spacing = max(_LEAST_SPACING, math.isqrt(len(dense)))
    place, shared = np.arange(len(dense)) % spacing, dense
    for attempt in range(_ATTEMPTS):
        yield shared
        if attempt < _ATTEMPTS_WITH_CUTS:
            yield from (shared | (place < thickness) for thickness in _CUT_THICKNESSES)
        ties = (pattern @ (~shared).astype(int)) * ~shared
        shared = shared | (ties == ties.max())


def _table(labels: np.ndarray, items: np.ndarray, count: int, padding: int) -> Tensor:
    """Row i holds the items labelled i."""
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels, minlength=count)
    firsts = sizes.cumsum() - sizes
    table = np.full((count, sizes.max(initial=0)), padding)
    table[labels[order], np.arange(len(labels)) - firsts[labels[order]]] = items[order]
    return torch.as_tensor(table)
