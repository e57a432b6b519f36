"""The model's log density on batches of points, by the fastest path that agrees with plain Pyro."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...cost import PYTHON_SLOWDOWN, Cost, by_torch
from ...errors import REJECTIONS, ModelError
from ..program.program import PART_ROWS, Part
from ..program.sites import Site, columns
from ..sandbox.isolation import PROBE_SEED, Rows, seeded
from ..sandbox.vectorise import CHUNK_ELEMENTS
from .gradients import Gradients, agree, kernel_cost
from .paths import Paths, gradient_tolerance
from .recorded import RecordedModel

#: The C interpreter reuses its memory, so it takes at least this many points at a time, to keep its threads busy.
KERNEL_CHUNK = 64
#: The rows in one minibatch of :meth:`Density.anchored`.
MINIBATCH_ROWS = 4096
#: Each differenced coordinate costs two more evaluations. Beyond this many, a fit would take hours.
MAX_DIFFERENCED = 256
#: How many sizes of batch, each with its own tape, are compared with the plain model.
_COMPARED_SIZES = 2


class Evaluation(NamedTuple):
    """Log densities and their gradients, in float64. ``gradient`` has no columns unless it was asked for."""

    log_density: Tensor  # (points,)
    gradient: Tensor  # (points, dim)
    leaf_gradients: tuple[Tensor, ...] = ()  # Of the sum over the points, for each of the model's parameters.

    def map(self, fn: Callable[..., Tensor], *others: "Evaluation") -> "Evaluation":
        """``fn`` of each field, and of the same field of ``others``."""
        every = (self, *others)
        return Evaluation(
            fn(*(each.log_density for each in every)),
            fn(*(each.gradient for each in every)),
            tuple(fn(*leaves) for leaves in zip(*(each.leaf_gradients for each in every))),
        )

    @classmethod
    def join(cls, chunks: Sequence["Evaluation"]) -> "Evaluation":
        """The evaluation of all the chunks' points."""
        return cls(
            torch.cat([chunk.log_density for chunk in chunks]),
            torch.cat([chunk.gradient for chunk in chunks]),
            tuple(torch.stack(leaves).sum(0) for leaves in zip(*(chunk.leaf_gradients for chunk in chunks))),
        )


class Density:
    """Maps points of shape ``(count, dim)`` to float64 log densities, which can be differentiated once.

    A point that the model rejects, or at which it cannot be evaluated, gets -inf or NaN. Make one with
    ``witness.reconcile.checked_density``, which chooses how it is evaluated.

    :param leaves: The model's parameters to differentiate too. Their gradient is right for equal weights on the points.
    :ivar noisy: Whether the model draws something at random, such as a minibatch of its own.
    :ivar differenced: The sites whose gradient autograd misses, so that it is found by central differences.
    :ivar blind: Such sites that are too large for that. Their gradient is wrong.
    :ivar run_seconds: The nominal cost of one plain run of the model, on all its rows.
    """

    def __init__(self, recorded: RecordedModel, leaves: Sequence[Tensor] = ()) -> None:
        self.joint = recorded.joint
        self.initial_point = recorded.initial_point
        self.leaves = list(leaves)
        self.parts = self.joint.program.parts
        self.differenced: list[str] = []
        self.blind: list[str] = []
        self._differenced_columns: list[int] = []
        self._seed: int | None = None
        self.calls: Counter[tuple[int, bool]] = Counter()

        tape = recorded.tape.select(recorded.role("term"))
        self._tape_cost = Cost(*map(self.joint.shards.max, by_torch(tape)))
        self.run_seconds = len(self.parts) * (PYTHON_SLOWDOWN * self._tape_cost.call + self._tape_cost.point)

        self._paths = Paths(self.joint, recorded.initial_point)
        self.noisy = bool(self.joint.shards.max(self._paths.random))
        varies = self.noisy or self.leaves or self._paths.moving
        by_kernel = None if varies else kernel_cost(tape, self.initial_point.device)
        # A kernel serves batches only once it has been checked on two points or more.
        self.chunk = max(2 if by_kernel else 1, CHUNK_ELEMENTS // max(1, tape.elements))
        self._batched_cost = Cost(*map(self.joint.shards.max, by_kernel or self._tape_cost))
        self.reads_values = bool(self.joint.shards.max(self._paths.opaque_to_tapes))

    @property
    def batched(self) -> bool:
        """Whether the points are evaluated together, and not by one run of the model each."""
        return self._path.batched

    @property
    def cost(self) -> Cost:
        """The cost of a gradient on all the rows."""
        part = self._part_cost()
        return Cost(len(self.parts) * part.call, len(self.parts) * part.point)

    @property
    def minibatch_cost(self) -> Cost:
        """The cost of a gradient of :meth:`anchored`, which evaluates its anchor too."""
        part = self._part_cost()
        return Cost(2 * part.call, part.point * MINIBATCH_ROWS / PART_ROWS)

    def __call__(self, points: Tensor) -> Tensor:
        self.calls[len(points), self._wants_gradient(points)] += 1
        return self._differentiable(points, self.parts)

    def evaluate(self, points: Tensor, gradient: bool = True) -> Evaluation:
        """The log density of each row of ``points``, on all the data, and its gradient."""
        self.calls[len(points), gradient] += 1
        return self._evaluate(points, self.parts, gradient)

    def first_part(self, points: Tensor) -> Tensor:
        """The density by the first part of the rows, scaled up to all of them."""
        return self._differentiable(points, self.parts[:1])

    def anchored(self, anchor: Tensor) -> Callable[[Tensor], Tensor]:
        """An unbiased estimate from a fresh minibatch, less that batch's error at a point near the posterior.

        With f the density, b the batch's estimate and a the anchor: b(z) + f(a) - b(a) + (z - a)·(∇f(a) - ∇b(a)).
        This is the control variate of Johnson and Zhang (2013). Plain minibatch noise would swamp the posterior.
        """
        (name,) = self._paths.moving
        size = self.joint.program.subsampled[name].size
        exact = self._evaluate(anchor[None], self.parts, gradient=True)

        def estimate(points: Tensor) -> Tensor:
            batch = [Part(1.0, self.parts[0].rows | {name: torch.randint(size, (MINIBATCH_ROWS,))})]
            error = exact.map(torch.sub, self._evaluate(anchor[None], batch, gradient=True))
            return self._differentiable(points, batch) + error.log_density + (points - anchor) @ error.gradient[0]

        return estimate

    @contextmanager
    def frozen(self, seed: int | None = None) -> Iterator[None]:
        """Make a noisy model repeat its draws, so that a line search sees one function."""
        outer = self._seed
        if self.noisy and seed is None:
            seed = int(torch.randint(2**31, ()))
        self._seed = seed
        try:
            yield
        finally:
            self._seed = outer

    # The witness uses the methods below to test this density, and to correct it.

    def busiest_calls(self) -> list[tuple[int, bool]]:
        """The numbers of points most often evaluated at once, each with whether gradients were wanted."""
        # A call is replayed from a tape only after a plain one, a recording and a trial.
        return [call for call, count in self.calls.most_common(_COMPARED_SIZES) if count > 3 and self.batched]

    def take_fastest_path(self, probes: Tensor) -> None:
        """Take the fastest path that gives autograd's plain gradient at the first of ``probes``."""
        self._ladder = self._paths.ladder(probes)
        self.fall_back()

    def has_plain_gradient(self, point: Tensor) -> bool:
        """Whether the present path gives the gradient that autograd gives on one plain run."""
        if not self.batched:
            return True
        count = next((count for count, gradient in self.busiest_calls() if gradient), 1)
        points = self._chunks(point.to(self.joint.program.dtype).repeat(count, 1), gradient=True)[0]
        extras = self._paths.extras(self.parts[0].rows)
        with seeded(PROBE_SEED):
            _, found, *_ = self._gradients(points, extras)
        with seeded(PROBE_SEED):
            _, expected, *_ = Gradients(self._paths.loop, trace=False)(points[:1], extras)
        return not self.joint.shards.max(not agree(found[:1], expected, gradient_tolerance(expected.dtype)))

    def fall_back(self) -> bool:
        """Drop the present path for the next plainer one. False if there is none."""
        path = next(self._ladder, None)
        if path is None:
            return False
        self._path = path
        self._gradients = Gradients(path.log_density, self.leaves, trace=path.batched and self._paths.recordable)
        return True

    def treat_as_random(self) -> None:
        """From now on, treat the density as random, and run the model afresh at each point."""
        self.noisy = self._paths.random = True
        self._paths.recordable = False
        while self.batched:
            self.fall_back()

    def difference(self, sites: Sequence[Site]) -> bool:
        """From now on, find these sites' gradients by central differences. True if any was small enough for that."""
        before = len(self.differenced)
        for site in sites:
            if len(self._differenced_columns) + site.size <= MAX_DIFFERENCED:
                self.differenced.append(site.name)
                self._differenced_columns += columns(self.joint.program.sites, [site.name]).tolist()
            elif site.name not in self.blind:
                self.blind.append(site.name)
        return len(self.differenced) > before

    def _part_cost(self) -> Cost:
        cost = self._batched_cost
        if not self.batched:
            cost = Cost(0.0, PYTHON_SLOWDOWN * self._tape_cost.call + self._tape_cost.point)
        return Cost(cost.call, cost.point * (1 + len(self._differenced_columns)))

    def _wants_gradient(self, points: Tensor) -> bool:
        return torch.is_grad_enabled() and (points.requires_grad or bool(self.leaves))

    def _differentiable(self, points: Tensor, parts: Sequence[Part]) -> Tensor:
        gradient = self._wants_gradient(points)
        found = self._evaluate(points, parts, gradient)
        return _Linearised.apply(found, points, *self.leaves) if gradient else found.log_density

    def _evaluate(self, points: Tensor, parts: Sequence[Part], gradient: bool) -> Evaluation:
        """The weighted sum over several parts, or one part with weight 1."""
        points = points.detach().to(self.joint.program.dtype)
        if len(parts) == 1:
            total = self._on_rows(points, parts[0].rows, gradient)
        else:
            first, *others = parts
            total = self._on_rows(points, first.rows, gradient).map(lambda term: first.weight * term)
            for weight, rows in others:
                term = self._on_rows(points, rows, gradient)
                total = total.map(lambda a, b, weight=weight: a + weight * b, term)
        return total if self.joint.shards.count == 1 else total.map(self.joint.shards.sum)

    def _on_rows(self, points: Tensor, rows: Rows, gradient: bool) -> Evaluation:
        extras = self._paths.extras(rows)
        found = [self._chunk(chunk, extras, gradient) for chunk in self._chunks(points, gradient)]
        return found[0] if len(found) == 1 else Evaluation.join(found)

    def _chunks(self, points: Tensor, gradient: bool) -> Sequence[Tensor]:
        """Split the points into batches that fit in memory, of equal size so that they can share one recording."""
        most = max(self.chunk, KERNEL_CHUNK) if self._gradients.has_kernel(gradient) else self.chunk
        return [points] if len(points) <= most else points.chunk(math.ceil(len(points) / most))

    def _chunk(self, points: Tensor, extras: list[Tensor], gradient: bool) -> Evaluation:
        try:
            if self._seed is None:
                results = self._gradients(points, extras, gradient)
            else:
                with seeded(self._seed):
                    results = self._gradients(points, extras, gradient)
        except ModelError:
            raise
        except REJECTIONS as error:
            if len(points) > 1:
                return Evaluation.join([self._chunk(half, extras, gradient) for half in points.chunk(2)])
            shaped = [points[:, 0], points, *self.leaves] if gradient else [points[:, 0]]
            results = [torch.full_like(like, math.nan) for like in shaped]
            if isinstance(error, ValueError | AssertionError):  # The model rules the point out, and did not fail at it.
                results[0].fill_(-math.inf)

        log_density, *gradients = (result.double() for result in results)
        if not gradient:
            return Evaluation(log_density, log_density.new_empty(len(points), 0))
        by_point, *by_leaf = gradients
        if self._differenced_columns:
            by_point = self._with_differences(by_point, points, extras)
        return Evaluation(log_density, by_point, tuple(by_leaf))

    def _with_differences(self, gradient: Tensor, points: Tensor, extras: list[Tensor]) -> Tensor:
        gradient = gradient.clone(memory_format=torch.contiguous_format)
        # The cube root balances truncation against rounding, in the precision that torch.tensor(x.item()) would have.
        relative_step = max(torch.finfo(points.dtype).eps, torch.finfo().eps) ** (1 / 3)
        with self.frozen(self._seed):
            for column in self._differenced_columns:
                step = torch.zeros_like(points)
                step[:, column] = relative_step * (1 + points[:, column].abs())
                above = self._chunk(points + step, extras, gradient=False).log_density
                below = self._chunk(points - step, extras, gradient=False).log_density
                gradient[:, column] = (above - below) / (2 * step[:, column])
        return gradient


class _Linearised(torch.autograd.Function):
    """Gives autograd the gradients that were computed together with the log density."""

    @staticmethod
    def forward(ctx: Any, found: Evaluation, *inputs: Tensor) -> Tensor:
        ctx.found = found
        return found.log_density.clone()

    @staticmethod
    def backward(ctx: Any, *output_gradients: Tensor) -> tuple:
        (weights,) = output_gradients
        by_leaf = (weights.mean() * gradient for gradient in ctx.found.leaf_gradients)
        return None, weights[:, None] * ctx.found.gradient, *by_leaf
