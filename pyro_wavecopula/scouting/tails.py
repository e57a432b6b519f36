"""Follows the density far out along each coordinate of θ, to where floating-point numbers give out.

That finds an improper posterior, whose density levels off, and a proper one with much of its mass out of reach.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximation import Setup
from ..model.density.density import Density
from ..model.program.sites import Site, columns, is_unbounded, support_of
from ..tapes.batched import Batched
from .coordinates import is_flat, log_density_at, sweep_cost, theta_positions

#: A ray has so many points, each this many times as far from the centre as the last. The first is one SD out.
_POINTS, _GROWTH = 120, 1.2
#: The place where it gives out is then found to within one of so many parts of its last step.
_PARTS = 8
#: A proper prior's tail is followed only if, so many SDs out, the log density has fallen by less than this.
_FAR, _NEGLIGIBLE = 8.0, 20.0
#: A point is lost to rounding if moving it by this share of its distance bends the log density by this many nats.
_JITTER, _ROUGH = 1e-3, 0.05
#: The conditioning follows a prior until that is this many times as narrow as the effects were found to be. Beyond,
#: its precision matrix may be too ill-conditioned, and the density seems to fall where it does not.
_MAX_NARROWING = 3e4
#: The share of the mass that may lie out of reach: the tolerance of a verified marginal.
MAX_OUT_OF_REACH = 0.035


class LostTail(NamedTuple):
    site: str
    is_upper: bool
    share: float  # Of the mass along that line. It is infinite if the posterior is improper.


class _Ray(NamedTuple):
    """The part of a ray on which the density can be trusted."""

    distances: Tensor
    log_density: Tensor  # Relative to that at the centre.
    is_cut: bool  # Whether it ends because the numbers give out, and not at an edge of the model's own.


def lost_tail(setup: Setup, density: Density, draws: Tensor, seconds: float) -> LostTail | None:
    """The first such tail that is found in about so many nominal seconds, from the centre of ``draws``, rows of z.

    Flat priors come first and are always followed, at least the first of them. Small sites come before large ones.
    """
    priors, at = density.joint.program.prototype.sites, theta_positions(setup)
    theta, cost = draws[:, at], sweep_cost(setup, density)
    centre = torch.nn.functional.pad(theta.median(0).values, (0, setup.dim - len(at)))
    sd = (theta - centre[: len(at)]).abs().median(0).values / 0.6745
    owners = [site for site in setup.sites if not setup.is_conditioned(site) for _ in range(site.size)]
    flat = {site.name: is_flat(priors[site.name]) for site in setup.sites}

    order = sorted(range(len(at)), key=lambda index: (not flat[owners[index].name], owners[index].size))
    order = order[: max(1, min(setup.batch, int(seconds / 2 / cost.point)) // 2)]
    steps = centre.new_zeros(len(order), setup.dim)
    steps[range(len(order)), order] = sd[order]
    top, *far = _heights(setup, density, centre + _FAR * torch.cat([0 * steps[:1], steps, -steps]))[1].tolist()
    # A density that is not finite out there may have given out on the way.
    falls = [top - height if math.isfinite(height) else 0.0 for height in far]
    # Far out, a bounded value rounds to its bound, and the density then falls whatever it should do.
    limit = -math.log(torch.finfo(setup.dtype).eps) / 2
    may_round = (centre[: len(at)].abs() + _FAR * sd > limit).tolist()
    is_bounded = {site.name: not is_unbounded(support_of(priors[site.name]["fn"])) for site in setup.sites}
    suspects = [
        (index, step)
        for index, step, above, below in zip(order, steps, falls, falls[len(order) :])
        if math.isfinite(top)
        and sd[index] > 0
        and (
            flat[owners[index].name]
            or min(above, below) < _NEGLIGIBLE
            or (may_round[index] and is_bounded[owners[index].name])
        )
    ]

    suspects = suspects[: max(1, int(seconds / 2 / (4 * cost.batch(3 * _POINTS // 2))))]
    # Where covariates separate the outcomes, the density levels off only as several coefficients grow in proportion.
    outwards = centre * centre.new_tensor([flat[owner.name] for owner in owners] + [0] * (setup.dim - len(at)))
    if outwards.count_nonzero() > 1 and math.isfinite(top):
        index = int(outwards.abs().argmax())
        suspects.append((index, outwards * (sd[index] / outwards[index])))

    for index, step in suspects:
        site = owners[index]
        rays = [_follow(setup, density, site, centre, sign * step, top) for sign in (-1, 1)]
        within = torch.stack([_log_mass(ray) for ray in rays]).logsumexp(0).item()
        for sign, ray in zip((-1, 1), rays):
            inner = _while_conditioned(setup, centre, sign * step, ray)
            if flat[site.name] and _levels_off(inner, setup.dtype):
                return LostTail(site.name, sign > 0, math.inf)
            seen_beyond = (_log_mass(ray) - within).exp() - (_log_mass(inner) - within).exp()
            odds = math.exp(min(_NEGLIGIBLE, _log_mass_beyond(inner) - within)) - seen_beyond.item()
            if odds > MAX_OUT_OF_REACH * (1 + odds):
                return LostTail(site.name, sign > 0, odds / (1 + odds))
    return None


def _heights(setup: Setup, density: Density, y: Tensor) -> tuple[Tensor, Tensor]:
    z, log_density, log_det = log_density_at(setup, density, y)
    return z, log_density + log_det


def _follow(setup: Setup, density: Density, site: Site, centre: Tensor, step: Tensor, top: float) -> _Ray:
    prior = density.joint.program.prototype.sites[site.name]
    support, own = support_of(prior["fn"]), columns(setup.sites, [site.name])
    ladder = _GROWTH ** torch.arange(_POINTS).to(centre)
    if not is_flat(prior):  # A proper prior's ray ends where no width could make up for the fall.
        for rungs in ladder[::_PARTS].split(_POINTS // _PARTS // 3):
            falls = top - _heights(setup, density, centre + rungs[:, None] * step)[1]
            if (is_negligible := falls.isfinite() & (falls > 2 * _NEGLIGIBLE)).any():
                ladder = ladder[ladder <= rungs[is_negligible][0]]
                break

    def read(distances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """z, the log density, and the part of its second difference that its slope does not explain."""
        jittered = (distances * distances.new_tensor([[1], [1 - _JITTER], [1 + _JITTER]])).flatten()
        z, heights = _heights(setup, density, centre + jittered[:, None] * step)
        middle, before, after = (heights - top).chunk(3)
        return z[: len(distances)], middle, (before + after - 2 * middle).abs() - (after - before).abs() / 2

    # A sum over many rows is a little rough everywhere.
    usual = read(torch.linspace(0.5, 1, _PARTS).to(centre))[2].nan_to_num(0, 0, 0).max().item()

    def trusted(distances: Tensor) -> _Ray:
        z, middle, roughness = read(distances)
        values = setup.values(z)[site.name].reshape(len(z), -1)

        is_stuck = torch.nn.functional.pad((values[1:] == values[:-1]).all(1), (0, 1))
        # A step in the density makes one point look rough, but hardly two running.
        is_rough = middle.isfinite() & ~(roughness <= max(_ROUGH, 4 * usual))
        is_rough &= (is_rough | ~middle.isfinite()).roll(-1)
        # The square of a value under- or overflows from here on.
        is_extreme = z[:, own].abs().amax(1) > -0.4 * math.log(torch.finfo(site.dtype).tiny)
        is_cut = is_stuck | is_rough | (~middle.isfinite() & is_extreme & (not is_unbounded(support)))
        ends = (is_cut | ~middle.isfinite()).nonzero()
        end = int(ends[0]) if len(ends) else len(distances)
        return _Ray(distances[:end], middle[:end], not len(ends) or bool(is_cut[end]))

    ray = trusted(ladder)
    if len(ray.distances) == len(ladder):
        return ray._replace(is_cut=len(ladder) == _POINTS)
    last = ray.distances[-1].item() if len(ray.distances) else 0.0
    rest = trusted(torch.linspace(last, max(1, _GROWTH * last), _PARTS + 1).to(centre)[1:])
    is_cut = ray.is_cut if len(rest.distances) == _PARTS else rest.is_cut
    return _Ray(torch.cat([ray.distances, rest.distances]), torch.cat([ray.log_density, rest.log_density]), is_cut)


def _while_conditioned(setup: Setup, centre: Tensor, step: Tensor, ray: _Ray) -> _Ray:
    """The part of a ray that the conditioning is sure to follow."""
    if setup.frame is None or not len(ray.distances):
        return ray
    theta = (centre + ray.distances[:, None] * step)[:, : len(setup.frame.theta)]
    residuals = (Batched(setup.frame.probe)(chunk.to(setup.dtype))[0] for chunk in theta.split(setup.chunk))
    narrowing = torch.cat([(table - table[:, -1:]).abs().amax((1, 2)) for table in residuals])
    end = int((narrowing <= _MAX_NARROWING).cumprod(0).sum())
    return ray if end == len(theta) else _Ray(ray.distances[:end], ray.log_density[:end], True)


def _log_mass(ray: _Ray) -> Tensor:
    """An upper Riemann sum, which a cliff between two points cannot make too small."""
    distances, heights = (torch.nn.functional.pad(column, (1, 0)) for column in ray[:2])
    return (heights[1:].maximum(heights[:-1]) + distances.diff().log()).logsumexp(0)


def _last_stretch(ray: _Ray) -> tuple[float, float, float]:
    """The two distances of a stretch near the end of a ray, and the fall of the log density over it.

    It stops short of the very end, where rounding has begun to tell.
    """
    last = max(1, int((ray.distances <= 0.9 * ray.distances[-1]).sum()) - 1)
    first = max(0, int((ray.distances <= 0.75 * ray.distances[last]).sum()) - 1)
    return (
        ray.distances[first].item(),
        ray.distances[last].item(),
        (ray.log_density[first] - ray.log_density[last]).item(),
    )


def _log_mass_beyond(ray: _Ray) -> float:
    """As if the density went on falling exponentially, or all but level if it does not fall."""
    if not ray.is_cut or len(ray.distances) < 2:
        return -math.inf
    near, far, fall = _last_stretch(ray)
    return ray.log_density[-1].item() + math.log((far - near) / max(fall, 1e-3))


def _levels_off(ray: _Ray, dtype: torch.dtype) -> bool:
    """Whether the density ends by falling no faster than 1 / distance, so that its integral is infinite.

    torch clamps a probability, which makes a false plateau. That one is deep, and is straight from a corner onwards.
    """
    if len(ray.distances) < 2 or not (ray.is_cut or ray.distances[-1] > _FAR):
        return False
    near, far, fall = _last_stretch(ray)
    if fall > 1.01 * math.log(far / near):
        return False
    slope = -fall / (far - near) if far > near else 0.0
    level = ray.log_density - slope * ray.distances
    off_line = (level - level[ray.distances == far][0]).abs()[ray.distances <= far]
    rounding = max(1e-9, 16 * torch.finfo(dtype).eps * ray.log_density.abs().max().item())
    # One point may lie just short of a corner by chance.
    is_gradual = int(((off_line > rounding) & (off_line < 1)).sum()) > 1
    return is_gradual or ray.log_density[-1].item() > -_NEGLIGIBLE / 2
