"""Coordinates in which the prior's whole range is about standard normal, whatever the model's units are.

Each coordinate of θ is centre + spread × sinh(u), with its prior's centre and spread. The sinh makes even a Cauchy's
tail a short one in u. A hierarchy's effects are carried along by the conditioning, as η. In any other model, θ is every
latent.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Independent
from torch.nn.functional import pad

from ..approximation import Setup
from ..cost import VALUE_SHARE, Cost, of_sweep
from ..errors import REJECTIONS
from ..family.base import LOG_ROOT_TWO_PI
from ..model.density.density import Density
from ..model.density.standardise import extent
from ..model.program.program import Program
from ..model.program.sites import bijection, columns, core
from ..model.sandbox.handlers import Message, Run
from ..model.sandbox.isolation import isolated
from ..sampler.metropolis import Population

#: Where a prior has no spread of its own, as a flat one has not, it is taken to be this many posterior SDs.
_FLAT_SPREAD = 30.0
#: The best so many points of a batch are each tested so many times for rounding error. If any fails, more are tested.
_INSPECTED, _JITTERS = 4, 4
#: Each axis is scanned at so many points, out to this distance in u either way.
_STEPS, _REACH = 64, 4.5
#: Two peaks are separate if the log density falls this far between them. One that is this much lower is ignored.
VALLEY, _PEAK_DEPTH = 2.0, 8.0
#: A prior that depends on other latents is read at this many draws of them.
_PARENT_DRAWS = 12


class PriorRange(NamedTuple):
    """What defines the coordinates. It is stored with any chains that run in them."""

    centre: Tensor  # (θ,)
    spread: Tensor  # (θ,)
    #: The least and the greatest u at which the density can be trusted, of shape (2, θ).
    bounds: Tensor
    #: Positions in z whose values must increase, which picks one labelling of a mixture. Usually there are none.
    increasing: Tensor


class PriorCoordinates(NamedTuple):
    """The posterior as a density of x = (u, η)."""

    setup: Setup
    density: Density
    range: PriorRange

    @property
    def leading(self) -> int:
        return len(self.range.centre)

    def evaluate(self, x: Tensor) -> Population:
        u, eta = x[:, : self.leading], x[:, self.leading :]
        theta = torch.addcmul(self.range.centre, self.range.spread, u.sinh())
        z, log_density, log_det = log_density_at(self.setup, self.density, torch.cat([theta, eta], 1))
        log_ratio = log_density + log_det + (self.range.spread * u.cosh()).log().sum(1) - log_reference(x)
        is_possible = log_ratio.isfinite() & (z[:, self.range.increasing].diff() >= 0).all(1)
        is_possible &= (u == u.clamp(*self.range.bounds)).all(1)
        log_ratio = torch.where(is_possible, log_ratio, -torch.inf)

        # Far from the data, rounding error can give a density false peaks, which would draw every point to them.
        best = log_ratio.topk(math.ceil(len(x) / _JITTERS)).indices
        if self._is_rounding_error(z[best[:_INSPECTED]], log_density[best[:_INSPECTED]]).any():
            log_ratio[best[self._is_rounding_error(z[best], log_density[best])]] = -torch.inf
        return Population(x, log_ratio, z, log_density)

    def _is_rounding_error(self, z: Tensor, log_density: Tensor) -> Tensor:
        """Whether moving each row in its last few places changes its log density by much."""
        noise = torch.randn(_JITTERS, *z.shape, dtype=torch.float32, device=z.device).double()
        moved = z * (1 + 4 * torch.finfo(self.setup.dtype).eps * noise)
        changes = (
            self.density.evaluate(moved.flatten(0, 1), gradient=False).log_density.view(_JITTERS, -1) - log_density
        )
        return (changes.abs() > 1 + 1e-3 * log_density.abs()).any(0)

    def scan(self, draws: Tensor) -> tuple["PriorCoordinates", Tensor]:
        """Read the density along each axis through the median of ``draws``, which are rows of z.

        Gives these coordinates, bounded at the first rounding error on each axis. Beyond it, terms such as the
        log-gamma of a huge number absorb the data, and leave a smooth but false density. Also gives the steps in u
        from the median to any other peaks, of shape ``(peaks, θ)``.
        """
        centre = self.u_of(draws).median(0).values
        steps = torch.linspace(0, _REACH, _STEPS + 1).to(centre) * centre.new_tensor([[-1], [1]])
        bounds, peaks = self.range.bounds.clone(), []
        for axes in torch.arange(self.leading).split(max(1, self.setup.batch // (2 * _STEPS * _JITTERS))):
            moves = steps[..., None, None] * torch.diag(torch.ones_like(centre))[axes]  # (sign, step, axis, θ)
            theta = torch.addcmul(self.range.centre, self.range.spread, (centre + moves).flatten(0, 2).sinh())
            y = pad(theta, (0, self.setup.dim - self.leading))
            z, log_density, log_det = log_density_at(self.setup, self.density, y)
            is_error = self._is_rounding_error(z, log_density).view(moves.shape[:3])
            distances = torch.where(is_error, steps.abs()[..., None], torch.inf)[:, 1:].amin(1)
            bounds[:, axes] = centre[axes] + steps[:, -1:].sign() * distances

            heights = (log_density + log_det).nan_to_num(-math.inf, -math.inf).view(moves.shape[:3])
            is_beyond_valley = beyond_valley(heights.mT, VALLEY).mT
            height, step = heights.masked_fill(~is_beyond_valley | (is_error.cumsum(1) > 0), -math.inf).max(1)
            best = moves.take_along_dim(step[:, None, :, None], 1)[:, 0]
            peaks.append(best[height > heights[:, 0] - _PEAK_DEPTH])
        return self._replace(range=self.range._replace(bounds=bounds)), torch.cat(peaks)

    def u_of(self, z: Tensor) -> Tensor:
        return ((z[:, theta_positions(self.setup)] - self.range.centre) / self.range.spread).asinh()

    def from_model(self, z: Tensor) -> Tensor:
        y = torch.cat([self.setup.from_model(chunk)[0] for chunk in z.split(self.setup.chunk)])
        return torch.cat([self.u_of(z), (y - _recentring(self.setup, self.density, y))[:, self.leading :]], 1)


def beyond_valley(heights: Tensor, depth: float) -> Tensor:
    """Whether a point between each one and the first, along the last dimension, is this much lower than both."""
    return heights.minimum(heights[..., :1]) > heights.nan_to_num(math.inf).cummin(-1).values + depth


def log_reference(x: Tensor) -> Tensor:
    """The standard normal's log density at each row."""
    return -(0.5 * x.square() + LOG_ROOT_TWO_PI).sum(1)


def log_density_at(setup: Setup, density: Density, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For rows y = (θ, η): the model's z, its log density, and the log-determinant of the map from y to z."""
    z, log_det = _to_model(setup, y + _recentring(setup, density, y))
    return z, density.evaluate(z, gradient=False).log_density, log_det


def _recentring(setup: Setup, density: Density, y: Tensor) -> Tensor | float:
    """One Newton step from η = 0 towards the effects' mode at each θ, where it is a step uphill.

    The conditioning takes the likelihood's pull on the effects to be linear in θ, which may be far from true in another
    mode. The step depends on θ alone, so adding it to η preserves volume.
    """
    if not _needs_recentring(setup):
        return 0.0
    is_eta = torch.arange(setup.dim, device=y.device) >= len(theta_positions(setup))
    steps = []
    for start in y.masked_fill(is_eta, 0).split(setup.chunk):
        with torch.enable_grad():
            z, log_det = _to_model(setup, start.requires_grad_())
            found = density.evaluate(z.detach())
            step = torch.autograd.grad((z * found.gradient).sum(), start)[0].nan_to_num(0, 0, 0) * is_eta
        moved, moved_log_det = _to_model(setup, start.detach() + step)
        gain = (
            density.evaluate(moved, gradient=False).log_density + moved_log_det - found.log_density - log_det.detach()
        )
        steps.append(torch.where(gain[:, None] > 0, step, 0))
    return torch.cat(steps)


def _needs_recentring(setup: Setup) -> bool:
    return setup.frame is not None and len(setup.frame.linked) > 0


def _to_model(setup: Setup, y: Tensor) -> tuple[Tensor, Tensor]:
    if setup.frame is None:
        return y, y.new_zeros(len(y))
    z, log_det = zip(*(setup.frame.quickly(chunk) for chunk in y.split(setup.chunk)))
    return torch.cat(z), torch.cat(log_det)


def sweep_cost(setup: Setup, density: Density) -> Cost:
    """The cost of one Metropolis move of every point."""
    gradient = density.cost.plus(setup.frame_cost)
    share = 1 + 2 * VALUE_SHARE if _needs_recentring(setup) else VALUE_SHARE
    return of_sweep(len(theta_positions(setup)), setup.dim).plus(Cost(share * gradient.call, share * gradient.point))


def theta_positions(setup: Setup) -> Tensor:
    """Where in z each coordinate of θ lies."""
    if setup.frame is None:
        return torch.arange(setup.dim, device=setup.initial_point.device)
    return setup.frame.order.argsort()[: len(setup.frame.theta)]


def prior_range(setup: Setup, program: Program, draws: Tensor) -> PriorRange:
    """The range of each prior, over the ranges of any latents that it depends on.

    :param draws: Rows of z from near the posterior, which give the range where a prior has none.
    """
    at, median = theta_positions(setup), draws.median(0).values
    default = torch.stack([median, torch.maximum(_FLAT_SPREAD * draws.std(0), 1 + 2 * median.abs())])
    readings: list[Tensor] = []
    for _ in range(_PARENT_DRAWS):
        with suppress(*REJECTIONS, RuntimeError, LookupError):
            readings.append(_read_priors(setup, program, default)[:, at])
        if len(readings) == 2 and torch.equal(*readings):
            break
    centres, spreads = torch.stack(readings or [default[:, at]], 1)
    centre = centres.median(0).values
    spread = torch.hypot(centres - centre, spreads).quantile(0.7, 0)
    return PriorRange(centre, spread, centre.new_tensor([[-math.inf], [math.inf]]).repeat(1, len(at)), at[:0])


def _read_priors(setup: Setup, program: Program, default: Tensor) -> Tensor:
    """Each coordinate's centre and spread, ``(2, dim)``, in one run whose latents are drawn from normals with those.

    The priors themselves are never drawn from, since a vague one overflows.
    """
    found, sites = default.clone(), {site.name: site for site in setup.sites}

    def fill(msg: Message, run: Run) -> Tensor:
        site, own = sites[msg["name"]], columns(setup.sites, [msg["name"]])
        like = found[0, own].reshape(site.free_shape).to(site.dtype)
        if site.centre is not None:  # An angle's coordinate covers its circle within a few units of zero.
            found[:, own] = found.new_tensor([[0], [2]])
        elif not is_flat(msg):
            with isolated():
                prior = extent(core(msg["fn"]), like)
            if prior is not None and max(part.dim() for part in prior) <= like.dim():
                table = torch.stack([part.expand_as(like).flatten() for part in prior]).double()
                found[:, own] = torch.where(table.isfinite().all(0) & (table[1] > 0), table, found[:, own])
        centre, spread = found[:, own].reshape(2, *site.free_shape).to(site.dtype)
        return site.constrain(bijection(msg), centre + spread * torch.randn_like(centre))[0]

    program.run(fill, handlers=program.enumerator())
    return found


def is_flat(msg: Message) -> bool:
    """Whether a latent site has no prior density of its own, so that its posterior may be improper."""
    fn = msg["fn"]
    while isinstance(fn, Independent):
        fn = fn.base_dist
    is_masked = isinstance(fn, dist.MaskedDistribution) and not torch.as_tensor(fn._mask).all()
    is_hidden = msg["mask"] is not None and not torch.as_tensor(msg["mask"]).all()
    return is_masked or is_hidden or isinstance(core(fn), dist.ImproperUniform)
