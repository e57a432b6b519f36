"""The response distributions of a transformation model, for continuous data and for counts.

Differences of nearby numbers are taken in float64. Every result has the dtype of the distribution's parameters.
"""

import copy
import math
from typing import Any, Self

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from .baselines import BASELINES
from .bases import (
    as_real,
    binomial_pmf,
    monotone_bernstein,
    require_degree,
    require_integer,
    require_range,
    tail_sums,
)

#: Where rounding has made neighbouring values of h equal, they are taken to differ by this, so that gradients exist.
_LEAST_WIDTH = 1e-30


class _Increasing(constraints.Constraint):
    """Vectors that never decrease by more than the rounding error of a short sum."""

    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        rounding = 16 * torch.finfo(value.dtype).eps * value.abs().amax(-1, keepdim=True)
        return (value.diff(dim=-1, prepend=value[..., :1]) >= -rounding).all(-1)


class _Transformed(TorchDistribution):
    """P(Y <= y) = F(h(y) + shift). The last dimension of ``vector``, the parameter called ``name``, describes h."""

    def __init__(self, name: str, vector: Tensor, shift: Any, baseline: str, validate_args: bool | None) -> None:
        if not isinstance(baseline, str) or baseline not in BASELINES:
            raise ValueError(f"baseline must be one of {list(BASELINES)}, but got {baseline!r}.")
        self.baseline = baseline
        self.shift = as_real(shift, like=vector)
        self._dtype = torch.promote_types(vector.dtype, self.shift.dtype)
        try:
            batch_shape = torch.broadcast_shapes(vector.shape[:-1], self.shift.shape)
        except RuntimeError:
            raise ValueError(
                f"shift has the shape {tuple(self.shift.shape)}, which does not broadcast with all but the last "
                f"dimension of {name}, of shape {tuple(vector.shape)}. For a batch of draws, give {name} the shape "
                "(draws, 1, size) and shift the shape (draws, rows)."
            ) from None
        super().__init__(batch_shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """Only ``shift`` is expanded, so that the rows of a plate still share the work on h."""
        new = copy.copy(self)
        new.shift = self.shift.expand(batch_shape)
        if torch.broadcast_shapes(self.batch_shape, new.shift.shape) != new.shift.shape:
            raise ValueError(f"The batch shape {tuple(self.batch_shape)} cannot expand to {tuple(batch_shape)}.")
        TorchDistribution.__init__(new, new.shift.shape, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def _levels(self, value: Any) -> Tensor:
        levels = as_real(value, like=self.shift)
        if self._validate_args and not constraints.unit_interval.check(levels).all():
            raise ValueError(f"icdf takes probabilities between 0 and 1, but got {levels}.")
        return levels

    def _uniform(self, sample_shape: Any) -> Tensor:
        shape = self._extended_shape(sample_shape)
        return torch.rand(shape, dtype=torch.float64, device=self.shift.device).clamp(min=2.0**-54)


class TransformedContinuous(_Transformed):
    """A real Y with P(Y <= y) = F(h(y) + shift), and so the density F′(h(y) + shift) h′(y).

    On [low, high], ``h(y) = monotone_bernstein(y, degree, low, high) @ steps``, which rises from 0 to the sum of the
    steps. Beyond that interval h follows its tangents, so every real value is possible and the density integrates to
    one. It has ``log_prob``, ``cdf``, ``icdf``, ``sample`` and ``rsample``.

    :param steps: Positive weights, of shape ``(..., degree)``.
    :param shift: The intercept and the covariates' terms, which broadcast with ``steps.shape[:-1]``. A larger shift
        means a smaller Y.
    :param low: A fixed number, such as the least training response.
    :param high: A fixed number, such as the greatest training response.
    :param baseline: F, which is ``"normal"`` or ``"logistic"``.

    Equal steps make h a straight line. Here h(y) = y, so Y is normal with mean 3:

    >>> response = TransformedContinuous(torch.ones(4), shift=-3.0, low=0, high=4)
    >>> [round(y, 2) for y in response.icdf(torch.tensor([0.5, 0.975])).tolist()]
    [3.0, 4.96]
    """

    arg_constraints = {"steps": constraints.independent(constraints.positive, 1), "shift": constraints.real}
    support = constraints.real
    has_rsample = True

    def __init__(
        self,
        steps: Tensor,
        shift: Tensor | float,
        low: float,
        high: float,
        *,
        baseline: str = "normal",
        validate_args: bool | None = None,
    ) -> None:
        self.steps = _as_vector("steps", steps)
        self.degree = int(self.steps.shape[-1])
        require_degree(self.degree)
        self.low, self.high = _fixed_number("low", low), _fixed_number("high", high)
        require_range(self.low, self.high)
        super().__init__("steps", self.steps, shift, baseline, validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        value = as_real(value, like=self.shift)
        if self._validate_args:
            self._validate_sample(value)
        h, slope = self._h_and_slope(self._position(value))
        log_density = BASELINES[self.baseline].log_density(h + self.shift.double())
        return (log_density + slope.log() - math.log(self.high - self.low)).to(self._dtype)

    def cdf(self, value: Tensor) -> Tensor:
        h, _ = self._h_and_slope(self._position(value))
        return BASELINES[self.baseline].cdf(h + self.shift.double()).to(self._dtype)

    def icdf(self, value: Tensor) -> Tensor:
        return self._quantile(self._levels(value).double())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._quantile(self._uniform(sample_shape))

    def _position(self, value: Tensor) -> Tensor:
        """The value on the scale where ``low`` is 0 and ``high`` is 1."""
        return (as_real(value, like=self.shift).double() - self.low) / (self.high - self.low)

    def _h_and_slope(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """h, and its derivative with respect to the position. Both come from the basis of one degree less."""
        inside = position.clamp(0, 1)
        basis = binomial_pmf(inside, self.degree - 1)
        rising = tail_sums(basis) - (1 - inside[..., None]) * basis
        # Unlike a product and a sum, einsum does not expand the steps over the rows.
        h, mean_step = (torch.einsum("...k,...k->...", self.steps.double(), terms) for terms in (rising, basis))
        slope = self.degree * mean_step
        return h + slope * (position - inside), slope

    def _quantile(self, levels: Tensor) -> Tensor:
        steps = self.steps.double()
        coefficients, total = steps.cumsum(-1), steps.sum(-1)
        h = BASELINES[self.baseline].icdf(levels) - self.shift.double()
        inside = torch.minimum(h.clamp(min=0), total)

        position = torch.full_like(inside, 0.5)
        with torch.no_grad():
            for halving in range(2, 2 - round(math.log2(torch.finfo(self._dtype).eps))):
                position = position + 0.5**halving * torch.sign(inside - _horner(coefficients, position))
        if torch.is_grad_enabled():  # This term is zero, and has the root's gradient by the implicit function theorem.
            found, slope = self._h_and_slope(position)
            position = position + ((inside - found) - (inside - found).detach()) / slope.detach()

        tangents = h.clamp(max=0) / steps[..., 0] + (h - total).clamp(min=0) / steps[..., -1]
        return (self.low + (self.high - self.low) * (position + tangents / self.degree)).to(self._dtype)


class TransformedCount(_Transformed):
    """A count Y in 0, ..., K with P(Y <= y) = F(h[y] + shift) for y < K.

    The count K takes the rest of the probability, and so stands for "K or more". It has ``log_prob``, ``cdf``,
    ``icdf``, ``sample`` and ``mean``. For a Bernstein polynomial h, use :meth:`from_steps`.

    :param h: The increasing transformation at 0, ..., K - 1, of shape ``(..., K)``.
    :param shift: The intercept and the covariates' terms, which broadcast with ``h.shape[:-1]``. A larger shift means
        smaller counts.
    :param baseline: F, which is ``"normal"`` or ``"logistic"``.

    >>> counts = TransformedCount(torch.tensor([-1.0, 0.0, 1.0]), shift=0.0, baseline="logistic")
    >>> [round(p, 2) for p in counts.log_prob(torch.arange(4)).exp().tolist()]
    [0.27, 0.23, 0.23, 0.27]
    """

    arg_constraints = {"h": _Increasing(), "shift": constraints.real}
    has_enumerate_support = True

    def __init__(
        self, h: Tensor, shift: Tensor | float, validate_args: bool | None = None, *, baseline: str = "normal"
    ) -> None:
        self.h = _as_vector("h", h)
        super().__init__("h", self.h, shift, baseline, validate_args)

    @staticmethod
    def from_steps(
        steps: Tensor, shift: Tensor | float, high: int, *, baseline: str = "normal", validate_args: bool | None = None
    ) -> "TransformedCount":
        """The distribution with ``h[y] = monotone_bernstein(y, degree, 0, high) @ steps`` for y = 0, ..., high.

        The count ``high + 1`` stands for all that are above ``high``. Prefer this to computing h yourself in float32,
        which may not resolve the differences between its neighbouring values.

        :param steps: Positive weights, of shape ``(..., degree)``.

        >>> TransformedCount.from_steps(torch.ones(4), shift=-2.0, high=40).icdf(torch.tensor(0.9)).item()
        33.0
        """
        return _BernsteinCount(steps, shift, high, baseline, validate_args)

    @property
    def top(self) -> int:
        return int(self.h.shape[-1])

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(0, self.top)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        counts = torch.arange(self.top + 1, dtype=self._dtype, device=self.h.device)
        counts = counts.reshape(-1, *[1] * len(self.batch_shape))
        return counts.expand(-1, *self.batch_shape) if expand else counts

    def log_prob(self, value: Tensor) -> Tensor:
        value = as_real(value, like=self.shift)
        if self._validate_args:
            try:
                self._validate_sample(value)
            except ValueError as error:
                if (value > self.top).any():
                    error.add_note(f'The count {self.top} means "{self.top} or more": extend h, or clamp the counts.')
                raise
        below, above = self._h_at(value - 1), self._h_at(value)
        lower, upper = below + self.shift.double(), above + self.shift.double()
        first, last = value == 0, value == self.top

        # By symmetry, an interval whose midpoint is negative is mirrored. The first count's then also ends at +inf.
        start = torch.where(first | (~last & (lower + upper < 0)), -upper, lower)
        width = torch.where(first | last, math.inf, (above - below).clamp(min=_LEAST_WIDTH))
        impossible = torch.where(self.support.check(value), 0.0, -math.inf)
        return (BASELINES[self.baseline].log_interval(start, width) + impossible).to(self._dtype)

    def cdf(self, value: Tensor) -> Tensor:
        value = as_real(value, like=self.shift)
        inside = BASELINES[self.baseline].cdf(self._h_at(value) + self.shift.double())
        outside = (value - self.top + 1).clamp(0, 1).floor()  # 0 below the support, 1 from its top, and NaN for NaN.
        return torch.where((value >= 0) & (value < self.top), inside, outside).to(self._dtype)

    def cdf_table(self) -> Tensor:
        """P(Y <= y) for y = 0, ..., K - 1, of shape ``batch_shape + (K,)``."""
        return BASELINES[self.baseline].cdf(self.h.to(self._dtype) + self.shift[..., None])

    def icdf(self, value: Tensor) -> Tensor:
        """The smallest count whose cumulative probability reaches ``value``."""
        levels = self._levels(value)
        return torch.where(levels == 1, self.top, self._quantile(levels))  # The CDF can round to 1 before the top.

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._quantile(self._uniform(sample_shape))

    @property
    def mean(self) -> Tensor:
        return BASELINES[self.baseline].cdf(-self.h - self.shift[..., None]).sum(-1).to(self._dtype)

    def _h_at(self, count: Tensor) -> Tensor:
        """h[count] in float64, without expanding h over the rows. A count beyond h takes its nearer end."""
        batch = self.h.shape[:-1]
        starts = self.top * torch.arange(batch.numel(), device=self.h.device).reshape(batch)
        index = starts + count.clamp(max=self.top).long().clamp(0, self.top - 1)
        return self.h.double().flatten().index_select(0, index.flatten()).reshape(index.shape)

    @torch.no_grad()
    def _quantile(self, levels: Tensor) -> Tensor:
        """By bisection, one binary digit of the count at a time."""
        count = self.shift.new_zeros(torch.broadcast_shapes(levels.shape, self.batch_shape), dtype=self._dtype)
        for bit in reversed(range(self.top.bit_length())):
            trial = (count + 2**bit).clamp(max=self.top)
            count = torch.where(self.cdf(trial - 1) < levels, trial, count)
        return count


class _BernsteinCount(TransformedCount):
    """Holds h in float64, whatever the dtype of the steps."""

    arg_constraints = TransformedContinuous.arg_constraints  # type: ignore[assignment]

    def __init__(self, steps: Tensor, shift: Any, high: int, baseline: str, validate_args: bool | None) -> None:
        self.steps = _as_vector("steps", steps)
        top = _fixed_number("high", high)
        require_integer("high", int(top) if top.is_integer() else top)
        counts = torch.arange(top + 1, dtype=torch.float64, device=self.steps.device)
        self.h = self.steps.double() @ monotone_bernstein(counts, int(self.steps.shape[-1]), 0, top).T
        _Transformed.__init__(self, "steps", self.steps, shift, baseline, validate_args)


def _horner(coefficients: Tensor, position: Tensor) -> Tensor:
    """The weighted sum of Bernstein polynomials 1 to ``degree``, without the memory that their basis would take."""
    degree = int(coefficients.shape[-1])
    total, power, rest = torch.zeros_like(position), torch.ones_like(position), 1 - position
    for k, coefficient in enumerate(coefficients.unbind(-1), 1):
        power = power * position
        total = torch.addcmul(total * rest, float(math.comb(degree, k)) * coefficient, power)
    return total


def _as_vector(name: str, values: Any) -> Tensor:
    vector = as_real(values)
    if not vector.dim() or not vector.shape[-1]:
        raise ValueError(f"{name} must be a vector or a batch of vectors, but has the shape {tuple(vector.shape)}.")
    return vector


def _fixed_number(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and (value.numel() != 1 or value.requires_grad):
        raise ValueError(f"{name} must be one fixed number, not a batch, a latent or a parameter, but got {value}.")
    return float(value)
