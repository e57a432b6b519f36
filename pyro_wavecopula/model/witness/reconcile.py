"""Compares a :class:`Density` with the plain model, and moves it to a plainer path until the two agree."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import ModelError
from ..density.density import Density, Evaluation
from ..density.recorded import RecordedModel
from ..program.sites import Site, columns
from ..sandbox.isolation import PROBE_SEED, seeded
from .plain import PlainModel, Reading

#: A difference in log density this small changes no probability by more than a ten-thousandth of itself.
_NEGLIGIBLE = 1e-4
#: Two sums of the same terms may differ by this many units in the last place of their magnitude.
_ROUNDING = 16
#: Beyond this magnitude, whether a term overflows is a matter of rounding.
_OVERFLOW = 1e30
#: How many times a point is perturbed in its last digits, to see how much the model itself magnifies rounding.
_PERTURBATIONS = 4
#: The length of a finite difference, as a share of the direction given. It is long enough for float32.
_STEP = 0.02
#: A second difference is shorter by this power of the precision: to a quarter in float32, a twentieth in float64.
_SHORTENING = 1 / 12
#: A derivative may differ from its finite difference by this share, whatever the estimate of truncation error is.
_SLACK = 2e-3
#: The first two test points lie this far from the initial point. The near one moves in until its density is finite.
_NEAR_SPREADS = (0.3, 0.03, 0.003, 0.0)
_FAR_SPREAD = 1.5


class Observation(NamedTuple):
    point: Tensor  # (dim,)
    reading: Reading


class Reconciler:
    """Compares a density with the plain model. Random models are compared under one seed."""

    def __init__(self, density: Density, plain: PlainModel) -> None:
        self.density = density
        self.plain = plain
        self.sites = plain.program.sites
        self.epsilon = max(torch.finfo(site.dtype).eps for site in self.sites)

    def observe(self, point: Tensor) -> Observation:
        return Observation(point, self.plain.read(point, PROBE_SEED))

    def reconcile(self, observations: Sequence[Observation], direction: Tensor) -> bool:
        """Make the density agree with these observations, and its gradient with the first. True if it had to change.

        :param direction: Of the derivative that is compared, about as long as the region of interest is wide.
        :raises ModelError: If no path agrees.
        """
        density, changed = self.density, False
        start = next((seen for seen in observations if math.isfinite(seen.reading.log_density)), observations[0])
        step = self._step(direction, self._suspects())
        # One batch serves for the values, and for the gradients along the step.
        points = torch.stack([*_along(start.point, step), *(seen.point for seen in observations)])
        while True:
            found = [self._evaluate(points, *call) for call in self._calls(len(points))]
            wrong = self._first_mismatch(observations, found)
            if wrong is None:
                break
            repeated = self.close(self.observe(wrong.point).reading.log_density, wrong.reading)
            if not density.noisy and not (repeated and self._same_under_other_seeds(wrong)):
                density.treat_as_random()
            elif not repeated:  # It has a generator of its own, so there is nothing to compare.
                return changed
            elif not density.fall_back():
                raise ModelError(self._complaint(wrong))
            changed = True

        if not math.isfinite(start.reading.log_density):
            return changed
        blind = self._blind_sites(observations, start, direction, found[0].gradient[:3])
        if not blind:
            return changed
        if density.has_plain_gradient(start.point):
            return density.difference(blind) or changed
        density.fall_back()
        self.reconcile(observations, direction)
        return True

    def _calls(self, count: int) -> list[tuple[int, bool]]:
        """The batch sizes to test, each with whether to take gradients: those used most, as each has its own tape."""
        calls = sorted(self.density.busiest_calls(), key=lambda call: not call[1])
        return calls if calls and calls[0][1] else [(count, True), *calls]

    def _first_mismatch(self, observations: Sequence[Observation], found: Sequence[Evaluation]) -> Observation | None:
        for evaluation in found:
            for seen, log_density in zip(observations, evaluation.log_density[-len(observations) :].tolist()):
                if not self._matches(log_density, seen):
                    return seen
        return None

    def _evaluate(self, points: Tensor, count: int, gradient: bool) -> Evaluation:
        """The density at ``points``, found in batches of exactly ``count``."""
        density = self.density
        if density.noisy and not density.batched:  # A loop draws afresh for each point.
            count = 1
        padded = points[torch.arange(math.ceil(len(points) / count) * count) % len(points)]
        # A density that is taken for exact gets another seed than the plain model, so that any randomness shows.
        with density.frozen(PROBE_SEED if density.noisy else PROBE_SEED + 1):
            batches = [density.evaluate(batch, gradient) for batch in padded.split(count)]
        joined = batches[0].join(batches)
        return joined._replace(log_density=joined.log_density[: len(points)], gradient=joined.gradient[: len(points)])

    def _matches(self, log_density: float, seen: Observation) -> bool:
        # A value that underflows, as a sparse Dirichlet's smallest share does, loses its digits and then gives +inf.
        if seen.reading.log_density == math.inf or any(map(_is_subnormal, seen.reading.values.values())):
            return True
        if self.close(log_density, seen.reading) or seen.reading.magnitude > _OVERFLOW:
            return True
        if seen.reading.rejection:
            return False
        jitter = self._jitter(seen)
        return jitter == math.inf or abs(log_density - seen.reading.log_density) <= jitter

    def close(self, log_density: float, reading: Reading) -> bool:
        """Whether they differ by no more than rounding, or are both not finite."""
        if not math.isfinite(log_density) and not math.isfinite(reading.log_density):
            return True
        return abs(log_density - reading.log_density) <= _NEGLIGIBLE + self._rounding(reading)

    def _rounding(self, reading: Reading) -> float:
        return _ROUNDING * self.epsilon * reading.magnitude

    def _jitter(self, seen: Observation) -> float:
        """A bound on the model's own rounding error, which an ill-conditioned matrix makes far larger than usual."""
        with seeded(PROBE_SEED):
            noise = torch.randn(_PERTURBATIONS, len(seen.point)).to(seen.point)
        nearby = seen.point + _ROUNDING * self.epsilon * (1 + seen.point.abs()) * noise
        readings = [self.observe(point).reading for point in nearby]
        if any(math.isfinite(near.log_density) != math.isfinite(seen.reading.log_density) for near in readings):
            return math.inf
        changes = [abs(near.log_density - seen.reading.log_density) for near in readings]
        # A model that moves as much without being perturbed is random, not ill-conditioned.
        if not self.close(self.observe(seen.point).reading.log_density, seen.reading):
            return 0.0
        return _PERTURBATIONS * max(changes)

    def _same_under_other_seeds(self, seen: Observation) -> bool:
        readings = (self.plain.read(seen.point, PROBE_SEED + 1 + attempt) for attempt in range(_PERTURBATIONS))
        return all(self.close(reading.log_density, seen.reading) for reading in readings)

    def _suspects(self) -> list[Site]:
        return [site for site in self.sites if site.name not in self.density.differenced]

    def _step(self, direction: Tensor, sites: Sequence[Site]) -> Tensor:
        """A short step along ``direction``, in these sites alone."""
        at = columns(self.sites, [site.name for site in sites])
        step = torch.zeros_like(direction)
        step[at] = _STEP * direction[at]
        return step

    def _blind_sites(
        self, observations: Sequence[Observation], start: Observation, direction: Tensor, gradients: Tensor
    ) -> list[Site]:
        """The sites that reach the density by a way that autograd does not see, such as ``.item()``.

        :param gradients: Ours, along the step from ``start`` in all the suspects at once.
        """

        def is_blind(site: Site, seen: Observation) -> bool:
            step = self._step(direction, [site])
            # A jump in the density fails one difference, but hardly a shorter one on the other side too.
            return self._differs(seen, step) and self._differs(seen, -step * self.epsilon**_SHORTENING)

        # In a sum over all sites, a steep one can hide another. So on any sign of a fault, each is tried alone.
        suspects = self._suspects()
        has_cause = self.density.reads_values or self.density.differenced
        if has_cause or self._differs(start, self._step(direction, suspects), gradients):
            # A hidden way may be flat at one point, or lie on a branch that is not taken there.
            finite = [seen for seen in observations if math.isfinite(seen.reading.log_density)]
            return [site for site in suspects if any(is_blind(site, seen) for seen in finite)]
        return []

    def _differs(self, start: Observation, step: Tensor, gradients: Tensor | None = None) -> bool:
        """Whether f(x + s) - f(x) of the plain model is not Simpson's rule on our gradient, (g₀ + 4g½ + g₁)·s / 6.

        The gap between the midpoint and trapezoid rules bounds the truncation error, even across a kink.
        """
        end = self.observe(start.point + step)
        if gradients is None:
            points = torch.stack(_along(start.point, step))
            gradients = self._evaluate(points, *self._calls(len(points))[0]).gradient
        first, middle, last = (gradients @ step.double()).tolist()

        predicted = (first + 4 * middle + last) / 6
        actual = end.reading.log_density - start.reading.log_density
        truncation = abs((first + last) / 2 - middle) + _SLACK * abs(predicted)
        excess = abs(predicted - actual) - truncation - self._rounding(start.reading) - self._rounding(end.reading)
        return math.isfinite(excess) and excess > 0 and excess > self._jitter(start) + self.epsilon**0.5

    def _complaint(self, seen: Observation) -> str:
        if rejection := seen.reading.rejection:
            return f"The model rejects a point at site '{rejection.site}' that its density accepts: {rejection.reason}."
        joint, theirs = self.density.joint, seen.reading.by_site
        ours: dict[str, float] = {}
        for weight, rows in joint.program.parts:
            with seeded(PROBE_SEED), torch.no_grad():
                for name, term in joint.by_site(seen.point.to(joint.program.dtype), rows).items():
                    ours[name] = ours.get(name, 0.0) + weight * term.item()

        tolerance = _NEGLIGIBLE + self._rounding(seen.reading)
        wrong = [name for name in ours if name in theirs and not abs(ours[name] - theirs[name]) <= tolerance]
        name = (wrong or [name for name in ours if name not in theirs] or list(ours))[0]
        return (
            f"The log density of site '{name}' is not the one that Pyro computes, even with no fast path, so the "
            "model cannot be fitted. Check any handler or custom distribution that the site uses."
        )


def checked_density(recorded: RecordedModel, leaves: Sequence[Tensor] = ()) -> Density:
    """The density, on the fastest path that agrees with plain Pyro near the initial point and far from it."""
    density, joint, centre = Density(recorded, leaves), recorded.joint, recorded.initial_point
    reconciler = Reconciler(density, PlainModel(joint.program, joint.shards, joint.common_scale))
    with seeded(PROBE_SEED):
        near, far, direction = torch.randn(3, len(centre)).to(centre)

    def finite(point: Tensor) -> list[Observation]:
        # A probe may lie where the posterior never goes, so a failure there proves nothing.
        with suppress(ModelError, RuntimeError, LookupError):
            seen = reconciler.observe(point)
            return [seen] if math.isfinite(seen.reading.log_density) else []
        return []

    for spread in _NEAR_SPREADS:
        probe = centre + spread * near
        if observations := finite(probe):
            break
    density.take_fastest_path(torch.stack([probe, centre]))
    if observations:
        reconciler.reconcile(observations + finite(centre + _FAR_SPREAD * far), direction)
    density.calls.clear()
    return density


def _along(point: Tensor, step: Tensor) -> list[Tensor]:
    return [point, point + step / 2, point + step]


def _is_subnormal(value: Tensor) -> bool:
    return bool(((value != 0) & (value.abs() < torch.finfo(value.dtype).tiny)).any())
