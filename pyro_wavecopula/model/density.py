"""The model's log density on batches of points, as fast as the model allows."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ModelError
from ..tapes.record import record_pure
from ..tapes.tape import Tape
from .gradients import Gradients, agree
from .isolation import Rows, seeded
from .program import PART_ROWS
from .recorded import RecordedModel
from .sites import columns
from .vectorise import quiet_vmap

#: Batches are cut so that one forward pass writes about this many numbers.
CHUNK_ELEMENTS = 2_000_000
MINIBATCH_ROWS = 4096


class Cost(NamedTuple):
    """Nominal seconds of a batched gradient. They are counted and never timed, so plans that use them repeat."""

    call: float
    point: float

    @classmethod
    def of(cls, tape: Tape) -> "Cost":
        return cls(1e-5 * len(tape.steps), 2.5e-9 * tape.elements + 1e-10 * tape.flops)

    def plus(self, other: "Cost") -> "Cost":
        return Cost(self.call + other.call, self.point + other.point)

    def batch(self, points: int) -> float:
        return self.call + points * self.point


class Evaluation(NamedTuple):
    """In float64, with no autograd graph. Without a gradient asked for, ``gradient`` has no columns."""

    log_density: Tensor  # (points,)
    gradient: Tensor  # (points, dim)
    leaf_gradients: tuple[Tensor, ...] = ()  # Of the sum over the points, for each of the model's parameters.


class Density:
    """Maps points of shape ``(count, dim)`` to float64 log densities, which can be differentiated once.

    A point at which the model cannot be evaluated gets NaN.

    :param leaves: The model's parameters to differentiate too. Their gradient is right for equal weights on the points.
    :ivar noisy: Whether the model draws something at random, such as a minibatch of its own.
    """

    def __init__(self, recorded: RecordedModel, leaves: Sequence[Tensor] = ()) -> None:
        self.joint, self.leaves = recorded.joint, list(leaves)
        program, shards, origin = self.joint.program, self.joint.shards, recorded.origin
        self.parts = program.parts
        self._moving = [name for name, rows in self.parts[0][1].items() if len(rows) < program.subsampled[name].size]
        self._first_rows = [self.parts[0][1][name] for name in self._moving]
        self._seed: int | None = None
        self._differenced: list[int] = []
        with torch.no_grad():
            self.noisy = bool(shards.max(len({self.joint(origin).item() for _ in range(3)}) > 1))

        tape = recorded.tape.select(recorded.role("term"))
        self.chunk = max(1, CHUNK_ELEMENTS // max(1, tape.elements))
        cost, batched = Cost.of(tape), self._vectorise(origin)
        self._gradients = Gradients(batched or self._loop, leaves, trace=batched is not None)
        if batched is None:
            cost = Cost(0.0, 4 * cost.call + cost.point)
            self._differenced = self._unseen_columns(origin)
        cost = Cost(shards.max(cost.call), shards.max(cost.point * (1 + len(self._differenced))))
        self.cost = Cost(*(len(self.parts) * seconds for seconds in cost))
        self.minibatch_cost = Cost(2 * cost.call, cost.point * MINIBATCH_ROWS / PART_ROWS)

    def __call__(self, points: Tensor) -> Tensor:
        return self._sum(points, self.parts)

    def evaluate(self, points: Tensor, gradient: bool = True) -> Evaluation:
        """The log density of each row of ``points``, on all the data, and its gradient."""
        log_density, *gradients = self._evaluate(points, self.parts, gradient)
        if not gradient:
            return Evaluation(log_density, log_density.new_empty(len(points), 0))
        return Evaluation(log_density, gradients[0], tuple(gradients[1:]))

    def first_part(self, points: Tensor) -> Tensor:
        """The density by the first part of the rows, scaled up to all of them."""
        return self._sum(points, [(1.0, self.parts[0][1])])

    def anchored(self, anchor: Tensor) -> Callable[[Tensor], Tensor]:
        """An unbiased estimate from a fresh minibatch, less that batch's error at a point near the posterior.

        This is the control variate of Johnson and Zhang (2013). Plain minibatch noise would swamp the posterior.
        """
        (name,) = self._moving
        size, (height, slope, *_) = self.joint.program.subsampled[name].size, self._evaluate(anchor[None], self.parts)

        def estimate(points: Tensor) -> Tensor:
            batch = [(1.0, {**self.parts[0][1], name: torch.randint(size, (MINIBATCH_ROWS,))})]
            rough_height, rough_slope, *_ = self._evaluate(anchor[None], batch)
            return self._sum(points, batch) + (height - rough_height) + (points - anchor) @ (slope - rough_slope)[0]

        return estimate

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Make a noisy model repeat its draws, so that a line search sees one function."""
        self._seed = int(torch.randint(2**31, ())) if self.noisy else None
        try:
            yield
        finally:
            self._seed = None

    def _sum(self, points: Tensor, parts: Sequence[tuple[float, Rows]]) -> Tensor:
        gradient = torch.is_grad_enabled() and (points.requires_grad or bool(self.leaves))
        values, *slopes = self._evaluate(points, parts, gradient)
        return _Linearised.apply(values, slopes, points, *self.leaves) if gradient else values

    def _evaluate(self, points: Tensor, parts: Sequence[tuple[float, Rows]], gradient: bool = True) -> list[Tensor]:
        points, total = points.detach().to(self.joint.program.dtype), None
        # Equal chunks share one tape.
        chunks = points.chunk(math.ceil(len(points) / self.chunk))
        for weight, rows in parts:
            results = _join([self._chunk(chunk, [rows[name] for name in self._moving], gradient) for chunk in chunks])
            if len(parts) == 1:
                total = [result.double() for result in results]
            else:
                total = [weight * r.double() + (total[i] if total else 0) for i, r in enumerate(results)]
        assert total is not None
        return [self.joint.shards.sum(result) for result in total]

    def _chunk(self, points: Tensor, extras: list[Tensor], gradient: bool) -> Sequence[Tensor]:
        try:
            with seeded(self._seed):
                results = self._gradients(points, extras, gradient)
        except ModelError:
            raise
        except (torch.linalg.LinAlgError, ValueError):
            if len(points) > 1:
                return _join([self._chunk(half, extras, gradient) for half in points.chunk(2)])
            failed = [points[:, 0], points, *self.leaves] if gradient else [points[:, 0]]
            return [torch.full_like(like, math.nan) for like in failed]
        for column in self._differenced if gradient else ():
            step = torch.zeros_like(points)
            step[:, column] = torch.finfo(points.dtype).eps ** (1 / 3) * (1 + points[:, column].abs())
            above, below = (self._chunk(points + sign * step, extras, False)[0] for sign in (1, -1))
            results[1][:, column] = (above - below) / (2 * step[:, column])
        return results

    def _point(self, flat: Tensor, *extras: Tensor) -> Tensor:
        return self.joint(flat, {**self.parts[0][1], **dict(zip(self._moving, extras))})

    def _loop(self, points: Tensor, *extras: Tensor) -> Tensor:
        return torch.stack([self._point(point, *extras) for point in points])

    def _vectorise(self, origin: Tensor) -> Callable[..., Tensor] | None:
        """vmap of the model; or of its recording, which has no writes in place; or ``None`` if neither is right."""
        extras = self._first_rows
        points = origin + 1e-3 * torch.linspace(-1, 1, 2 * len(origin)).view(2, -1).to(origin)

        def over(fn: Callable[..., Tensor]) -> Callable[..., Tensor]:
            return lambda points, *extras: quiet_vmap(lambda point: fn(point, *extras), "same")(points)

        def recorded() -> Callable[..., Tensor]:
            with torch.no_grad():
                recording = record_pure(lambda flat, *_: [self._point(flat)], origin.clone(), *self.leaves)
            if recording.fault or self.noisy or extras:
                raise RuntimeError("The recording would not follow the model.")
            return lambda flat: recording.tape(flat, *self.leaves)[0]

        for make in (lambda: self._point, recorded):
            try:
                batched = over(make())
                with self.frozen(), seeded(self._seed):
                    found = Gradients(batched)(points, extras)
                    # vmap has operations whose derivatives are wrong, so one point is checked without it.
                    with seeded(self._seed):
                        expected = Gradients(self._loop)(points[:1], extras)
                if all(agree(a[:1], b, 1e-3 if b.dtype == torch.float64 else 0.05) for a, b in zip(found, expected)):
                    return batched
            except ModelError:
                raise
            except (RuntimeError, ValueError, TypeError):
                continue
        return None

    def _unseen_columns(self, origin: Tensor) -> list[int]:
        """The coordinates of sites that reach the density by a path that autograd cannot see, such as ``.item()``."""
        sites, unseen, epsilon = self.joint.program.sites, set(), torch.finfo(origin.dtype).eps
        points = origin + origin.new_tensor([[0.1], [0.5], [1.0], [-1.0]]) * (0.5 + torch.rand_like(origin))
        with self.frozen():
            heights, slopes, *_ = self._chunk(points, self._first_rows, True)
            for site in sites:
                at, steps = columns(sites, [site.name]), torch.zeros_like(points)
                steps[:, at] = epsilon ** (1 / 3) * (1 + points[:, at].abs()) * (0.5 + torch.rand_like(points[:, at]))
                above, below = (self._chunk(points + sign * steps, self._first_rows, False)[0] for sign in (1, -1))
                tolerance = (
                    max(1e-4, 2 * epsilon ** (1 / 3)) * (slopes * steps).abs().sum(1) + 10 * epsilon * heights.abs()
                )
                if (((above - below) / 2 - (slopes * steps).sum(1)).abs() > tolerance).any():
                    unseen.update(at.tolist())
        return sorted(unseen)


class _Linearised(torch.autograd.Function):
    """Attaches gradients that are already known."""

    @staticmethod
    def forward(ctx: object, values: Tensor, slopes: list[Tensor], *inputs: Tensor) -> Tensor:
        ctx.slopes = slopes  # type: ignore[attr-defined]
        return values.clone()

    @staticmethod
    def backward(ctx: object, weights: Tensor) -> tuple:  # type: ignore[override]
        by_point, *by_leaf = ctx.slopes  # type: ignore[attr-defined]
        return None, None, weights[:, None] * by_point, *(weights.mean() * slope for slope in by_leaf)


def _join(chunks: Sequence[Sequence[Tensor]]) -> Sequence[Tensor]:
    """Results by row are stacked, and the leaves' gradients summed."""
    if len(chunks) == 1:
        return chunks[0]
    return [torch.cat(parts) if i < 2 else torch.stack(parts).sum(0) for i, parts in enumerate(zip(*chunks))]
