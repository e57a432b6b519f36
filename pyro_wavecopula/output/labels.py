"""Names the axes of each site for its plates."""

from collections.abc import Mapping, Sequence

from ..model.program.sites import kind
from ..model.sandbox.handlers import Message


def site_dims(
    sites: Mapping[str, Message], shapes: Mapping[str, Sequence[int]], given: Mapping[str, list[str]] | None
) -> dict[str, list[str]]:
    """A name for every axis of each site in ``shapes``: the one given, or else its plate's, or else ArviZ's default."""
    dims: dict[str, list[str]] = {}
    sizes: dict[str, int] = {}  # xarray needs each name to have one size.
    for name, shape in shapes.items():
        dims[name] = [f"{name}_dim_{axis}".replace("/", ".") for axis in range(len(shape))]
        for axis, plate in _plate_axes(sites[name], shape).items():
            if plate not in (*sites, "chain", "draw") and sizes.setdefault(plate, shape[axis]) == shape[axis]:
                dims[name][axis] = plate.replace("/", ".")
    return dims | dict(given or {})


def _plate_axes(msg: Message, shape: Sequence[int]) -> dict[int, str]:
    """The plate of each axis, counted from the right. It is empty where the shape could be read in more than one way.

    Plates are counted from the left of the event's axes. By default ``pyro.deterministic`` calls every axis an event's,
    so there the true number of those has to be found from the sizes.
    """
    frames = [frame for frame in msg["cond_indep_stack"] if frame.vectorized]
    event_dim = 0 if kind(msg) == "factor" else msg["fn"].event_dim
    is_open = kind(msg) == "deterministic" and event_dim == len(shape)

    def reading(event_dim: int) -> dict[int, str]:
        present = {frame.dim - event_dim: frame for frame in frames if event_dim - frame.dim <= len(shape)}
        found = {axis: f.name for axis, f in present.items() if {shape[axis], -1} & {f.size, f.full_size}}
        return found if all(axis in found or shape[axis] == 1 for axis in present) else {}

    readings = sorted(map(reading, range(len(shape) + 1) if is_open else [event_dim]), key=len, reverse=True)
    best = readings[0]
    if is_open:
        # A value that lacks one of two plates of equal size may have been summed over either.
        absent = {frame.size for frame in frames if frame.name not in best.values()}
        if any(len(other) == len(best) for other in readings[1:]) or any(shape[axis] in absent for axis in best):
            return {}
    return best
