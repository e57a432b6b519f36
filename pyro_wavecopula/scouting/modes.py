"""Groups draws from a posterior into its separate modes, so that they can be named."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array, csgraph
from torch import Tensor

from .coordinates import VALLEY, PriorCoordinates, log_reference

#: So many draws are each joined to so many neighbours.
_NODES, _NEIGHBOURS = 400, 8
#: A join is cut if there is a valley at any of these places along it.
_PLACES = (0.2, 0.4, 0.6, 0.8)
#: A smaller share of the draws than this is not named as a mode.
_LEAST_MASS = 0.02


class Mode(NamedTuple):
    """One of a posterior's separate modes, told apart by one scalar."""

    mass: float  # Its share of the posterior.
    scalar: str  # Such as "locs[0]".
    median: float  # That scalar's median within the mode.


def separate_modes(coordinates: PriorCoordinates, z: Tensor) -> list[Mode]:
    """The modes among rows of z, largest first, or nothing if they are all in one.

    Two draws are in one mode if a chain of short, straight paths joins them with no valley of the density between. So
    a curved ridge is one mode.
    """
    u = coordinates.u_of(z)
    scaled = u / u.std(0)
    nodes = torch.randperm(len(z))[:_NODES]
    groups = _connected(coordinates, u[nodes], torch.cdist(scaled[nodes], scaled[nodes]))
    # Stray draws in a tail make tiny groups of their own. They count towards the nearest real one.
    is_real = groups.bincount()[groups] >= _LEAST_MASS * len(nodes)
    if len(groups[is_real].unique()) < 2:
        return []
    labels = groups[is_real][torch.cdist(scaled, scaled[nodes[is_real]]).argmin(1).cpu()]
    members = [labels == label for label in labels.unique()]

    setup = coordinates.setup
    values = setup.values(z)
    sites = [site for site in setup.sites if not setup.is_conditioned(site)]
    table = torch.cat([values[site.name].reshape(len(z), -1) for site in sites], 1)
    names = [site.name + (str(list(index)) if index else "") for site in sites for index in np.ndindex(*site.shape)]
    medians = torch.stack([table[rows].median(0).values for rows in members])
    widths = torch.stack([(table[rows] - median).abs().median(0).values for rows, median in zip(members, medians)])
    best = int((medians.sort(0).values.diff(dim=0).amin(0) / widths.mean(0)).nan_to_num(0).argmax())
    modes = (
        Mode(rows.double().mean().item(), names[best], median[best].item()) for rows, median in zip(members, medians)
    )
    return sorted(modes, reverse=True)


def _connected(coordinates: PriorCoordinates, u: Tensor, distances: Tensor) -> Tensor:
    """A label for each row of ``u``. Each is joined to its nearest rows of other labels, while any join holds."""

    def log_density(points: Tensor) -> Tensor:
        x = torch.nn.functional.pad(points, (0, coordinates.setup.dim - coordinates.leading))
        return coordinates.evaluate(x).log_ratio + log_reference(x)

    heights, distances, labels = log_density(u), distances.cpu(), torch.arange(len(u), device="cpu")
    while labels.any():
        apart = distances.masked_fill(labels[:, None] == labels, torch.inf)
        near = apart.topk(min(_NEIGHBOURS, len(u)), largest=False).indices
        first, second = torch.arange(len(u), device="cpu").repeat_interleave(near.shape[1]), near.flatten()
        lowest = torch.stack([log_density(torch.lerp(u[first], u[second], place)) for place in _PLACES]).amin(0)
        holds = (lowest >= torch.minimum(heights[first], heights[second]) - VALLEY).cpu()
        ends, size = (labels[first[holds]].numpy(), labels[second[holds]].numpy()), int(labels.max()) + 1
        count, merged = csgraph.connected_components(coo_array((np.ones(len(ends[0])), ends), (size, size)), False)
        if count == size:
            break
        labels = torch.from_numpy(merged).long()[labels]
    return labels
