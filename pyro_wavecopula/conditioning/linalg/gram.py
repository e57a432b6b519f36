"""JᵀJ and -Jᵀr, for residuals r whose Jacobian J is known by its products with a few probes.

Both forms take a ``table`` of shape (batch, probes + 1, residuals): those products, and then r.
"""

import torch
from torch import Tensor

from .arrow import Arrow
from .cholesky import gram
from .layout import Layout


def gram_by_blocks(layout: Layout, groups: Tensor, table: Tensor) -> tuple[Arrow, Tensor]:
    """JᵀJ and -Jᵀr by matrix products, where the probes are ``layout.probes()``.

    :param groups: The residuals that touch each block, from ``Layout.group``.
    """
    count, width = layout.blocks.shape
    lower = gram(table[:, width:] if width else table)[:, :-1]
    if groups.numel():
        grouped = torch.nn.functional.pad(table.mT, (0, 0, 0, 1)).index_select(1, groups.reshape(-1))
        grouped = grouped.unflatten(1, groups.shape)
        upper = grouped[..., :width].mT @ grouped
    else:
        upper = table.new_zeros(len(table), count, width, table.shape[1])
    return _assemble(upper, lower)


def gram_by_entries(layout: Layout, targets: Tensor, table: Tensor) -> tuple[Arrow, Tensor]:
    """JᵀJ and -Jᵀr entry by entry, where each residual depends on so few coordinates that fewer probes are enough.

    :param targets: From :func:`targets_of`.
    """
    count, width = layout.blocks.shape
    products = (table[:, :-1, None] * table[:, None]).flatten(1)
    shape = (len(layout.order) + 1, layout.colours + 1)
    sums = products.new_zeros(len(table), shape[0] * shape[1]).scatter_add(1, targets.expand_as(products), products)
    upper, lower, _ = sums.unflatten(1, shape).split([count * width, len(layout.shared), 1], 1)
    return _assemble(upper.reshape(len(table), count, width, shape[1]), lower[..., width:])


def targets_of(layout: Layout, entries: Tensor) -> Tensor:
    """Where each product of two of a residual's entries is summed: in the first one's row and the second one's colour.

    :param entries: Of shape (probes, residuals): the coordinate that each product stands for, or ``layout.size``.
    """
    is_absent = entries == layout.size
    coordinates = entries.masked_fill(is_absent, 0)
    columns = torch.nn.functional.pad(layout.colour_of[coordinates], (0, 0, 0, 1), value=layout.colours)
    targets = layout.places[coordinates][:, None] * (layout.colours + 1) + columns
    is_spare = is_absent[:, None] | torch.nn.functional.pad(is_absent, (0, 0, 0, 1))
    return targets.masked_fill(is_spare, len(layout.order) * (layout.colours + 1)).flatten()


def _assemble(upper: Tensor, lower: Tensor) -> tuple[Arrow, Tensor]:
    """From the rows of Jᵀ [J r]: (batch, count, width, colours + 1) of the blocks, and the shared coordinates' own."""
    width = upper.shape[-2]
    linear = -torch.cat([upper[..., -1].flatten(1), lower[..., -1]], 1)
    return Arrow(upper[..., :width], upper[..., width:-1], lower[..., :-1]), linear
