"""Parts of a conditional transformation model for counts: bases, a smoothness prior and the likelihood.

Nothing here knows a data set. ``bctm.py`` assembles the parts into a model.
"""

import math

import pyro.distributions as dist
import torch
from torch.distributions import constraints
from torch.special import log_ndtr, ndtri

LARGEST_CUT = 1e3  # The gradient of log_ndtr overflows at arguments far beyond this.


def bernstein(x, degree, low, high):
    """Bernstein polynomials 1 to ``degree`` on [low, high], of shape ``x.shape + (degree,)``.

    Polynomial 0 is left out: the full set sums to one, which would duplicate an intercept.
    Beyond the interval the basis keeps its value at the nearer end.
    """
    t = ((x - low) / (high - low)).clamp(0, 1)
    return torch.stack([math.comb(degree, k) * t**k * (1 - t) ** (degree - k) for k in range(1, degree + 1)], -1)


def monotone_bernstein(x, degree, low, high):
    """Tail sums of the Bernstein basis. Each rises from 0 to 1, so positive weights give a rising function."""
    return bernstein(x, degree, low, high).flip(-1).cumsum(-1).flip(-1)


def smoothness_tril(size, curves=1, order=3, ridge=1e-4):
    """The Cholesky factor L of a smoothness prior's covariance, for ``curves`` interleaved curves.

    The penalty γᵀ (L Lᵀ)⁻¹ γ is the sum of squared differences of that ``order`` along each
    curve, plus ``ridge`` times the sum of squares, which makes the prior proper.
    """
    identity = torch.eye(size, dtype=torch.float64)
    differences = identity.diff(n=order, dim=0)
    precision = differences.T @ differences + ridge * identity
    tril = torch.linalg.cholesky(torch.linalg.inv(precision))
    return torch.kron(tril.contiguous(), torch.eye(curves, dtype=torch.float64)).to(torch.get_default_dtype())


def normal_cdf(z):
    return 0.5 * torch.erfc(-z / math.sqrt(2))


class TransformedCount(dist.TorchDistribution):
    """A count Y in 0, ..., K with P(Y <= y) = Φ(h[y] + shift) for y < K.

    The count K takes the rest of the probability, and so stands for "K or more".

    :param h: the rising transformation at 0, ..., K - 1, of shape ``(..., K)``.
    :param shift: the covariates' term, which broadcasts with ``h.shape[:-1]``. A larger one means smaller counts.
    """

    arg_constraints = {"h": constraints.real_vector, "shift": constraints.real}

    def __init__(self, h, shift, validate_args=None):
        self.h = h
        self.shift = shift
        self.top = h.shape[-1]
        super().__init__(torch.broadcast_shapes(h.shape[:-1], shift.shape), validate_args=validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self):
        return constraints.integer_interval(0, self.top)

    def _cut(self, count):
        """h[count] + shift, without expanding h over the rows."""
        starts = self.top * torch.arange(self.h.shape[:-1].numel()).reshape(self.h.shape[:-1])
        index = starts + count.long().clamp(0, self.top - 1)
        return self.h.flatten().index_select(0, index.flatten()).reshape(index.shape) + self.shift

    def log_prob(self, value):
        if self._validate_args:
            self._validate_sample(value)
        lower = self._cut(value - 1).clamp(-LARGEST_CUT, LARGEST_CUT)
        upper = self._cut(value).clamp(-LARGEST_CUT, LARGEST_CUT)
        first = value == 0
        last = value == self.top

        # Φ rounds to one in its upper tail, so an interval there is mirrored into the lower tail.
        # The interval of the last count is mirrored too: like the first, it then starts at -inf.
        mirror = last | (~first & (lower + upper > 0))
        log_upper = log_ndtr(torch.where(mirror, -lower, upper))
        log_lower = log_ndtr(torch.where(mirror, -upper, lower))
        log_ratio = (log_lower - log_upper).clamp(max=-torch.finfo(log_upper.dtype).eps)
        return log_upper + torch.where(first | last, 0.0, torch.log(-torch.expm1(log_ratio)))

    def cdf(self, value):
        inside = normal_cdf(self._cut(value))
        return torch.where(value < 0, 0.0, torch.where(value >= self.top, 1.0, inside))

    def cdf_table(self):
        """P(Y <= y) for y = 0, ..., K - 1, of shape ``batch_shape + (K,)``."""
        return normal_cdf(self.h + self.shift[..., None])

    def icdf(self, value):
        """The smallest count whose cumulative probability reaches ``value``, by bisection."""
        z = ndtri(value)
        count = torch.zeros(torch.broadcast_shapes(z.shape, self.batch_shape), dtype=torch.long)
        for bit in reversed(range(self.top.bit_length())):
            trial = (count + 2**bit).clamp(max=self.top)
            count = torch.where(self._cut(trial - 1) < z, trial, count)
        return count.to(self.h.dtype)

    def sample(self, sample_shape=()):
        with torch.no_grad():
            return self.icdf(torch.rand(self._extended_shape(sample_shape), dtype=self.h.dtype))

    @property
    def mean(self):
        return (1 - self.cdf_table()).sum(-1)
