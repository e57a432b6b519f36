"""Compares a :class:`Density` with the plain model, and moves it to a plainer path until the two agree."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..errors import ModelError
from .isolation import PROBE_SEED, seeded
from .plain import PlainModel, Reading
from .sites import Site, columns

if TYPE_CHECKING:
    from .density import Density

#: A difference in log density this small changes no probability by more than a ten-thousandth of itself.
_NEGLIGIBLE = 1e-4
#: Two sums of the same terms may differ by this many units in the last place of their magnitude.
_ROUNDING = 16
#: Beyond this magnitude, whether a term overflows is a matter of rounding.
_OVERFLOW = 1e30
#: How many times a point is jiggled in its last places, to see how much the model itself magnifies rounding.
_JIGGLES = 4
#: The length of a finite difference, as a share of the direction given. It is long enough for float32.
_STEP = 0.02
#: A derivative may differ from its finite difference by this share, whatever the estimate of truncation error is.
_SLACK = 2e-3


class Observation(NamedTuple):
    point: Tensor  # (dim,)
    reading: Reading


class Comparison:
    """Holds a density against the plain model. Random models are compared under one seed."""

    def __init__(self, density: "Density", plain: PlainModel) -> None:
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
        while wrong := self._first_mismatch(observations):
            point, reading = wrong
            repeated = self.close(self.plain.read(point, PROBE_SEED).log_density, reading)
            if not density.noisy and not (repeated and self._same_under_other_seeds(wrong)):
                density.treat_as_random()
            elif not repeated:  # It has a generator of its own, so there is nothing to compare.
                return changed
            elif not density.fall_back():
                raise ModelError(self._complaint(wrong))
            changed = True

        finite = [seen for seen in observations if math.isfinite(seen.reading.log_density)]
        if not finite or not (blind := self._blind_sites(finite[0], direction)):
            return changed
        if density.has_plain_gradient(finite[0].point):
            return density.difference(blind) or changed
        density.fall_back()
        self.reconcile(observations, direction)
        return True

    def _first_mismatch(self, observations: Sequence[Observation]) -> Observation | None:
        """Each tape that has served is tried, since each was recorded on its own."""
        points = torch.stack([seen.point for seen in observations])
        for count, gradient in self.density.busiest_calls() or [(len(points), False)]:
            found = self._evaluate(points, count, gradient)[0]
            for seen, log_density in zip(observations, found.tolist()):
                if not self._matches(log_density, seen):
                    return seen
        return None

    def _evaluate(self, points: Tensor, count: int, gradient: bool) -> tuple[Tensor, Tensor]:
        """Log densities and gradients of ``points``, found in batches of exactly ``count``."""
        padded = points[torch.arange(math.ceil(len(points) / count) * count) % len(points)]
        with self.density.frozen(PROBE_SEED):
            batches = [self.density.evaluate(batch, gradient) for batch in padded.split(count)]
        log_density = torch.cat([batch.log_density for batch in batches])
        return log_density[: len(points)], torch.cat([batch.gradient for batch in batches])[: len(points)]

    def _matches(self, log_density: float, seen: Observation) -> bool:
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
            noise = torch.randn(_JIGGLES, len(seen.point)).to(seen.point)
        nearby = seen.point + _ROUNDING * self.epsilon * (1 + seen.point.abs()) * noise
        readings = [self.observe(point).reading for point in nearby]
        if any(math.isfinite(near.log_density) != math.isfinite(seen.reading.log_density) for near in readings):
            return math.inf
        changes = [abs(near.log_density - seen.reading.log_density) for near in readings]
        # A model that moves as much without being jiggled is random, not ill-conditioned.
        if not self.close(self.observe(seen.point).reading.log_density, seen.reading):
            return 0.0
        return _JIGGLES * max(changes)

    def _same_under_other_seeds(self, seen: Observation) -> bool:
        readings = (self.plain.read(seen.point, PROBE_SEED + 1 + attempt) for attempt in range(_JIGGLES))
        return all(self.close(reading.log_density, seen.reading) for reading in readings)

    def _blind_sites(self, seen: Observation, direction: Tensor) -> list[Site]:
        """The sites that reach the density by a way that autograd does not see, such as ``.item()``."""
        suspects = [site for site in self.sites if site.name not in self.density.differenced]

        def is_blind(sites: Sequence[Site]) -> bool:
            step = torch.zeros_like(direction)
            at = columns(self.sites, [site.name for site in sites])
            step[at] = _STEP * direction[at]
            # A jump in the density fails one difference, but hardly a shorter one on the other side too.
            return self._differs(seen, step) and self._differs(seen, -step * self.epsilon ** (1 / 12))

        # In a sum over all sites, a steep one can hide another. So where there is cause, each is tried alone.
        if not suspects or not (self.density.reads_values or is_blind(suspects)):
            return []
        return [site for site in suspects if is_blind([site])]

    def _differs(self, start: Observation, step: Tensor) -> bool:
        """Whether f(x + s) - f(x) of the plain model is not Simpson's rule on our gradient, (g₀ + 4g½ + g₁)·s / 6.

        The gap between the midpoint and trapezoid rules bounds the truncation error, even across a kink.
        """
        end = self.observe(start.point + step)
        points = torch.stack([start.point, start.point + step / 2, end.point])
        count = next((count for count, gradient in self.density.busiest_calls() if gradient), len(points))
        first, middle, last = (self._evaluate(points, count, True)[1] @ step.double()).tolist()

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
