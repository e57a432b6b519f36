"""Compares the density that was fitted with the user's own model, run by plain Pyro. See ``docs/witness.md``."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...cost import PYRO_SITE
from ...errors import ModelError
from ..density.density import MAX_DIFFERENCED, Density
from ..program.sites import Site, columns
from ..program.validation import STRUCTURAL
from ..sandbox.isolation import PROBE_SEED, exclusive, user_validates
from .plain import PlainModel, Reading
from .reconcile import Observation, Reconciler

ToValues = Callable[[Tensor], dict[str, Tensor]]

#: The nominal seconds that a witness spends by default.
BUDGET = 0.1
#: However costly a run is, the model is run at this many typical draws, and at one draw far out in the tails.
_LEAST_TYPICAL = 2
#: Two maps onto a support may differ by this many units in the last place. Stick-breaking accumulates rounding.
_VALUE_ROUNDING = 1000
#: A far draw that the model rejects is a disagreement only if our log density there is within this of a typical
#: draw's. Further out, underflow makes the model reject points that have no mass anyway.
_RELEVANT_NATS = 30.0


class WitnessReport(NamedTuple):
    """What the comparison with plain Pyro found."""

    #: Whether a fast path disagreed, and has been dropped from the density. What was fitted to it must be fitted again.
    refit: bool = False
    #: By site, the share of the typical draws that the model rejects.
    rejected: Mapping[str, float] = {}
    #: Whether the density is positive at those draws even so, because the user has turned validation off.
    extrapolated: bool = False


@exclusive()
def admit(density: Density, initial_point: Tensor) -> None:
    """Refuse, before any fitting, a model that Pyro's ELBOs refuse, that has one fixed batch, or has no gradient."""
    program = density.joint.program
    for name in program.batched:
        plate = program.subsampled[name]
        raise ModelError(
            f"Plate '{name}' is given the same {plate.batch} of its {plate.size} rows in every run, by an argument. "
            "Pass all the rows, or only those rows and their number, or feed batches to SVI yourself."
        )
    _plain(density).read(initial_point)
    _require_gradient(density)


@exclusive()
def witness(density: Density, typical: Tensor, far: Tensor, values: ToValues, seconds: float = BUDGET) -> WitnessReport:
    """Compare the density, its gradient and the map onto the supports with the real model's.

    :param typical: At least two draws of z from the final guide, ``(count, dim)``.
    :param far: Draws from far out in it, ``(count, dim)``.
    :param values: The recorded map from rows of z onto the sites' supports.
    :param seconds: The nominal time to spend, which decides how many of the draws are read.
    :raises ModelError: Naming the site, if Pyro refuses the model or no path agrees with it.
    """
    program = density.joint.program
    reconciler = Reconciler(density, _plain(density))
    run_seconds = density.run_seconds + PYRO_SITE * len(program.prototype.sites) * len(program.parts)
    runs = int(seconds / run_seconds)
    typical = typical.detach()[: max(_LEAST_TYPICAL, 2 * runs // 3)]
    far = far.detach()[: max(1, runs - len(typical))]

    central = [reconciler.observe(point) for point in typical]
    outer = [reconciler.observe(point) for point in far]
    recorded = values(torch.cat([typical, far]))
    for site in program.sites:
        for ours, seen in zip(recorded[site.name], central + outer):
            if site.name in seen.reading.values and not same_value(site, ours, seen.reading.values[site.name]):
                raise ModelError(
                    f"The guide's map onto the support of site '{site.name}' is not the model's. Make a new guide, "
                    "and if this recurs, sample the site on a fixed support and then rescale its value."
                )

    central = _without_rounding(central, density)
    compared = central + _relevant(outer, central, density)
    refit = reconciler.reconcile(compared, direction=typical[-1] - typical[0])
    _require_gradient(density)
    _require_unused(reconciler, compared)

    readings = [seen.reading for seen in central] if user_validates() else _validated(reconciler, typical)
    rejected = Counter(reading.rejection.site for reading in readings if reading.rejection)
    shares = {name: count / len(typical) for name, count in rejected.items()}
    return WitnessReport(refit, shares, extrapolated=bool(shares) and not user_validates())


def _plain(density: Density) -> PlainModel:
    joint = density.joint
    return PlainModel(joint.program, joint.shards, joint.common_scale, check_shapes=True)


def same_value(site: Site, ours: Tensor, plain: Tensor) -> bool:
    """Whether two maps onto a site's support give the same value, up to rounding."""
    if ours.shape != plain.shape:
        return False
    if site.centre is not None:  # Either side of ±π is the same angle.
        ours, plain = torch.stack([ours.cos(), ours.sin()]), torch.stack([plain.cos(), plain.sin()])
    tolerance = _VALUE_ROUNDING * max(torch.finfo(ours.dtype).eps, torch.finfo(plain.dtype).eps)
    size = plain.nan_to_num(0, 0, 0).abs().max().item() if plain.numel() else 0.0
    return torch.allclose(ours.double(), plain.double(), rtol=tolerance, atol=tolerance * size, equal_nan=True)


def _is_structural(reading: Reading) -> bool:
    names = (kind.__name__.lstrip("_") + "()" for kind in STRUCTURAL)
    return reading.rejection is not None and any(name in reading.rejection.reason for name in names)


def _without_rounding(central: list[Observation], density: Density) -> list[Observation]:
    """The typical draws, less any few that break a structural constraint by rounding alone."""
    suspects = [seen for seen in central if _is_structural(seen.reading)]
    rounded = [seen for seen, ours in zip(suspects, _log_densities(density, suspects)) if math.isfinite(ours)]
    if 2 * len(rounded) > len(central):
        return central
    return [seen for seen in central if all(seen is not other for other in rounded)]


def _relevant(outer: Sequence[Observation], central: Sequence[Observation], density: Density) -> list[Observation]:
    """The far draws, less those that the model rejects where the fitted density is negligible anyway."""
    accepted = [seen for seen in outer if not seen.reading.rejection]
    rejected = [seen for seen in outer if seen.reading.rejection and not _is_structural(seen.reading)]
    finite = [seen.reading.log_density for seen in central if math.isfinite(seen.reading.log_density)]
    floor = min(finite, default=-math.inf) - _RELEVANT_NATS
    return accepted + [seen for seen, ours in zip(rejected, _log_densities(density, rejected)) if ours > floor]


def _log_densities(density: Density, observations: Sequence[Observation]) -> list[float]:
    if not observations:
        return []
    with density.frozen(PROBE_SEED):
        return density.evaluate(torch.stack([seen.point for seen in observations]), gradient=False).log_density.tolist()


def _validated(reconciler: Reconciler, typical: Tensor) -> list[Reading]:
    """Readings with validation on, though the user has turned it off; or none, if the model needs it off."""
    if reconciler.plain.read(reconciler.density.initial_point, validate=True).rejection:
        return []
    readings = (reconciler.plain.read(point, validate=True) for point in typical)
    return [reading for reading in readings if not _is_structural(reading)]


def _require_gradient(density: Density) -> None:
    for name in density.blind:
        raise ModelError(
            f"Site '{name}' reaches the density by a way that autograd cannot follow, such as .detach(), .item(), "
            f"NumPy or torch.tensor([...]), and finite differences serve only {MAX_DIFFERENCED} coordinates. "
            "Keep to torch's operations: torch.stack builds a tensor from latents."
        )


def _require_unused(reconciler: Reconciler, observations: Sequence[Observation]) -> None:
    """The elements that were taken as unused have a standard normal density, so changing their sign changes nothing."""
    sites = reconciler.sites
    finite = [seen for seen in observations if math.isfinite(seen.reading.log_density)]
    for site in sites:
        if site.unused is None or not finite:
            continue
        at = columns(sites, [site.name]).reshape(site.free_shape)[site.unused.cpu()]
        for seen in (finite[0], finite[-1]):
            mirrored = seen.point.clone()
            mirrored[at] *= -1
            if not reconciler.close(reconciler.observe(mirrored).reading.log_density, seen.reading):
                raise ModelError(
                    f"The model reads masked elements of site '{site.name}' only at some values of its other latents. "
                    "Give those elements a prior, by removing the mask."
                )
