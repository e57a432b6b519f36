"""Finds whether rounding changes a posterior: by the spacing of its numbers, or by what torch clamps in float32."""

import copy
import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..approximation import Setup
from ..cost import VALUE_SHARE
from ..errors import REJECTIONS
from ..model.density.density import Density
from ..model.density.joint import Joint
from ..model.program.sites import columns
from ..model.sandbox.float64 import in_float64
from ..model.sandbox.isolation import PROBE_SEED, seeded
from ..model.sandbox.vectorise import quiet_vmap
from .comparison import KS_TOLERANCE

#: The two precisions are compared at as many draws as can be afforded, within these limits.
_FEWEST, _MOST = 16, 256
#: The largest probability of a normal variable that is rounded to steps of one interquartile range.
_ATOM_PER_STEP = 0.54


def rounded_site(setup: Setup, density: Density, z: Tensor, seconds: float) -> tuple[str, float] | None:
    """A site whose marginal is moved by rounding, and about the KS distance by which it is; or ``None``.

    :param z: Draws from the posterior as the model's own precision gives it.
    :param seconds: The nominal time to aim at.
    """
    z = z[: min(_MOST, setup.batch)]
    errors = _by_spacing(setup, z)
    if setup.dtype != torch.float64:
        z = z[: max(_FEWEST, int(seconds / (VALUE_SHARE * density.cost.point)))]
        errors |= {name: max(errors[name], error) for name, error in _by_density(setup, density, z, seconds).items()}
    worst = max(errors, key=errors.__getitem__)
    return (worst, errors[worst]) if errors[worst] > KS_TOLERANCE else None


def _by_spacing(setup: Setup, z: Tensor) -> dict[str, float]:
    """Half of the probability that falls on one representable number, at the median of each site's worst scalar."""
    errors, values = {}, setup.values(z)
    for site in setup.sites:
        table = z[:, columns(setup.sites, [site.name])]
        if site.rising:
            table = torch.cat([table, values[site.name].reshape(len(z), -1)], 1)
        low, middle, high = table.to(site.dtype).sort(0).values[[len(z) // 4, len(z) // 2, 3 * len(z) // 4]]
        spacing = (middle.nextafter(middle.new_tensor(math.inf)) - middle).double()
        atoms = (_ATOM_PER_STEP * spacing / (high - low)).nan_to_num(0).clamp(max=1)
        errors[site.name] = atoms.max().item() / 2 if site.size else 0.0
    return errors


def _by_density(setup: Setup, density: Density, z: Tensor, seconds: float) -> dict[str, float]:
    """How far each site's distribution function moves when the draws are reweighted to the density in float64.

    It is empty for a model that cannot be run in float64, which leaves only :func:`_by_spacing`.
    """
    single = density.evaluate(z, gradient=False).log_density
    z, single = z[single.isfinite()].to(setup.dtype).double(), single[single.isfinite()]
    double = _in_float64(density, z, max(_FEWEST, int(seconds / density.run_seconds)))
    if double is None:
        return {}
    z, changes = z[: len(double)], (double - single[: len(double)]).nan_to_num(-math.inf).softmax(0) - 1 / len(double)
    shifts = changes[z.argsort(0)].cumsum(0).abs().amax(0).nan_to_num(1)
    pieces = shifts.split([site.size for site in setup.sites])
    return {site.name: piece.max().item() if site.size else 0.0 for site, piece in zip(setup.sites, pieces)}


def _in_float64(density: Density, z: Tensor, most_runs: int) -> Tensor | None:
    """The log density at each row of z; or at the first ``most_runs``, if each takes a run of its own.

    It is ``None`` if torch refuses to run the model in float64, as it does one that holds a TorchScript module.
    """
    joint = _promoted(density)

    def at(point: Tensor) -> Tensor:
        return torch.stack([weight * joint(point, rows) for weight, rows in joint.program.parts]).sum(0)

    def alone(point: Tensor) -> Tensor:
        try:
            return at(point)
        except REJECTIONS:
            return point.new_tensor(-math.inf)

    found = None
    with seeded(PROBE_SEED), suppress(*REJECTIONS, RuntimeError, TypeError):
        found = torch.cat([quiet_vmap(at, "same")(chunk) for chunk in z.split(density.chunk)])
    if joint.shards.max(found is None):
        found = None
        with suppress(RuntimeError):
            found = torch.stack([alone(point) for point in z[:most_runs]])
    return None if joint.shards.max(found is None) or found is None else joint.shards.sum(found)


def _promoted(density: Density) -> Joint:
    program = copy.copy(density.joint.program)
    program.model = in_float64(program.model)
    program.sites = [replace(site, dtype=torch.float64) for site in program.sites]
    return replace(density.joint, program=program)
