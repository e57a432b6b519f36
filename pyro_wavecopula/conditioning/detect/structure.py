"""Finds the sparsity of the effects' conditional precision, and the layout in which it is cheapest to factorise.

Two effects are *tied* if the precision has a non-zero entry between them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...errors import Unsuitable
from ...tapes.tape import Tape
from ..linalg.layout import Layout, choose_layout, probes_of
from ..linalg.low_rank import low_rank_root, most_rows
from ..linalg.sparsity import colouring, find_pattern
from .hierarchy import Hierarchy
from .likelihood import Likelihood

#: One draw may take the arithmetic of a dense factorisation of this order, about a tenth of a second. A fit takes
#: thousands of draws.
MAX_ORDER = 1250
#: The same limit for a user who asks for conditioning whatever it costs.
MAX_ORDER_IF_ASKED = 2 * MAX_ORDER
#: The most entries in one draw's table of Jacobian products. A step holds some fifty such tables.
_MAX_JACOBIAN = 3_000_000
#: A low-rank form of the curvature is tried if at least this many effects are densely tied.
_LEAST_LOW_RANK = 128
#: Summing this many products of two entries costs about as much as one more probe.
_PRODUCTS_PER_PROBE = 2
#: A coordinate that is tied to more than this many is shared by all the blocks, and its ties are not sought.
_DENSE_ROW = 48
#: Sparsity is read at about these offsets from the initial point, at which an entry may be zero by coincidence.
_DISTANCES = [0.15, -1.0]
#: Dense arithmetic multiplies two patterns faster, once this share of each is full.
_MOSTLY_FULL = 0.2


class Structure(NamedTuple):
    diagonal: bool  # Whether the prior's precision is diagonal.
    layout: Layout  # Of the effects' precision.
    likelihood_layout: Layout  # Of the likelihood's curvature in the predictor.
    probes: Tensor  # Products with these give the residuals' Jacobian.
    groups: Tensor  # As ``Frame.groups``.
    entries: Tensor | None  # As ``Frame.entries``.
    source: Tensor | None = None  # As ``LowRankCurvature.source``, if the curvature has a low rank.


class _Point(NamedTuple):
    v: Tensor
    theta: Tensor


def find_structure(hierarchy: Hierarchy, likelihood: Likelihood, initial_point: Tensor, max_order: int) -> Structure:
    """The structure, or :class:`Unsuitable` as soon as a draw is seen to cost more than ``max_order``³."""

    def afford(work: int) -> None:
        if work > max_order**3:
            raise Unsuitable(f"each draw would cost more than factorising a dense matrix of order {max_order}")

    def gram(pattern: sparse.csr_array) -> sparse.csr_array:
        afford(int(np.diff(pattern.indptr).max(initial=0)) ** 3)
        return _product(pattern.T.tocsr(), pattern)

    nearby = [initial_point + distance * (1 + 2 * torch.rand_like(initial_point)) / 3 for distance in _DISTANCES]
    points = [_Point(flat[hierarchy.effects], flat[hierarchy.others]) for flat in nearby]
    size, device = len(hierarchy.effects), initial_point.device
    u = likelihood.predict(*points[0])
    if not (likelihood.shards.agree(torch.tensor(len(u))) and likelihood.shards.agree(u)):
        raise Unsuitable("its scales multiply the effects row by row, and the rows are sharded")

    prior = _jacobian_pattern(hierarchy.residuals, points)
    diagonal = bool(np.equal(*prior.nonzero()).all())
    hessians = [likelihood.derivatives(likelihood.predict(*point), point.theta).times_curvature for point in points]
    curvature, dense = find_pattern(_union(hessians), len(u), _DENSE_ROW)

    tied = int((dense | (np.diff(curvature.indptr) > _DENSE_ROW)).sum())
    if diagonal and tied >= _LEAST_LOW_RANK and (source := _sources(hierarchy, points, len(u))) is not None:
        rank = max(len(low_rank_root(hessian, u.double(), torch.finfo(u.dtype).eps)) for hessian in hessians)
        if rank < most_rows(tied):
            afford(2 * rank**2 * size)
            layout = Layout(torch.arange(size, device=device)[:, None], source[:0], size)
            return Structure(diagonal, layout, layout, layout.probes(), layout.blocks[:, :0], None, source)

    turns = _turns(prior, hierarchy.site_of.cpu().numpy())
    residuals = sparse.csr_array((0, size), dtype=bool) if diagonal else prior
    if hierarchy.predictor is None:
        layout = likelihood_layout = choose_layout(curvature + gram(prior), dense, turns, device)
    else:
        likelihood_layout = choose_layout(curvature, dense, np.arange(len(u))[::-1], device)  # Keeps u's order.
        afford(likelihood_layout.work)
        predictor = _jacobian_pattern(hierarchy.predictor, points)
        residuals = sparse.vstack([residuals, _product(likelihood_layout.pattern(), predictor)], "csr")
        layout = choose_layout(gram(residuals), np.zeros(size, bool), turns, device)

    probes, entries = _choose_probes(layout, residuals)
    afford(layout.work + 2 * residuals.shape[0] * len(probes) ** 2)
    if residuals.shape[0] * len(probes) > _MAX_JACOBIAN:
        raise Unsuitable("its scales multiply too many effects row by row; scale the effects before using them")
    groups = layout.group(residuals) if entries is None else layout.blocks[:, :0]
    return Structure(diagonal, layout, likelihood_layout, probes, groups, entries)


def _turns(prior: sparse.csr_array, site_of: np.ndarray) -> np.ndarray:
    """The effects in the order in which to draw them. That leaves their Gaussian as it is, but sets the axes of η.

    In the model's order, parents come before their children. Where the data are weak, each coordinate of η is then one
    effect's own residual, which is what a warp can reshape. Within a multivariate site, the prior's factor lets the
    last element build on all the others. It tends to be the widest and the most skewed, so it is drawn first instead,
    and has a marginal to itself.
    """
    rows, columns = prior.nonzero()
    is_multivariate = np.isin(site_of, site_of[rows[(rows != columns) & (site_of[rows] == site_of[columns])]])
    return np.lexsort((np.where(is_multivariate, -1, 1) * np.arange(len(site_of)), site_of))


def _sources(hierarchy: Hierarchy, points: Sequence[_Point], length: int) -> Tensor | None:
    """For each effect, its element of the predictor; or ``None``, unless the two correspond one to one."""
    size, device = len(hierarchy.effects), hierarchy.effects.device
    if hierarchy.predictor is None:
        return torch.arange(size, device=device)
    if length != size:
        return None
    rows, columns = _jacobian_pattern(hierarchy.predictor, points).nonzero()
    is_paired = len(rows) == len(set(rows)) == len(set(columns)) == size
    return torch.as_tensor(rows[columns.argsort()], device=device).long() if is_paired else None


def _choose_probes(layout: Layout, residuals: sparse.csr_array) -> tuple[Tensor, Tensor | None]:
    """The layout's own probes; or far fewer, with the coordinate that each one moves in each residual."""

    def is_few(count: int) -> bool:
        return 0 < count * (count + 1) <= _PRODUCTS_PER_PROBE * layout.colours and count < layout.colours

    if is_few(np.diff(residuals.indptr).max(initial=0)):
        colour = colouring(residuals)
        if is_few(count := int(colour.max()) + 1):
            rows, columns = residuals.nonzero()
            entries = np.full((count, residuals.shape[0]), layout.size)
            entries[colour[columns], rows] = columns
            device = layout.shared.device
            return probes_of(torch.as_tensor(colour, device=device), count), torch.as_tensor(entries, device=device)
    return layout.probes(), None


def _union(maps: Sequence[Callable[[Tensor], Tensor]]) -> Callable[[Tensor], Tensor]:
    """A map that is non-zero wherever one of ``maps`` is."""
    return lambda rows: torch.stack([apply(rows).nan_to_num(0, 0, 0).abs() for apply in maps]).sum(0)


def _jacobian_pattern(tape: Tape, points: Sequence[_Point]) -> sparse.csr_array:
    def differences(point: _Point) -> Callable[[Tensor], Tensor]:
        v, theta = point
        base, step = tape(v, theta)[0], 1 + v.abs()
        # Probes run one at a time, so that an output that does not move is the same to the last bit.
        return lambda rows: torch.stack([tape(v + step * row.to(v), theta)[0] - base for row in rows])

    return find_pattern(_union([differences(point) for point in points]), len(points[0].v))[0]


def _product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """The pattern of a product."""
    if all(factor.nnz > _MOSTLY_FULL * np.prod(factor.shape) for factor in (left, right)):
        return sparse.csr_array(left.toarray().astype(np.float32) @ right.toarray().astype(np.float32) > 0)
    return (left @ right).tocsr()
