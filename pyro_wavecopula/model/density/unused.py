"""Finds the elements of latent sites that are masked out, and that nothing else reads, as under ``obs_mask``."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from pyro.distributions import MaskedDistribution
from torch import Tensor
from torch.distributions import Independent

from ...errors import REJECTIONS, ModelError
from ..program.sites import Site, split
from ..sandbox.handlers import Message
from ..sandbox.isolation import PROBE_SEED, seeded
from .joint import Joint

#: A masked element is moved this far, each way, to see whether anything reads it. The other latents are moved by up
#: to the second figure, since they may decide whether it is read.
_MOVES = ((0.5, 0.1), (3.0, 1.0), (10.0, 3.0), (100.0, 0.1), (1e4, 0.1))


class _Probe(NamedTuple):
    log_density: float  # Without Jacobians. NaN where the model fails.
    gradient: Tensor  # (dim,)
    masked: Tensor  # (dim,): whether a mask cuts each coordinate off from its own prior.


def mark_unused(joint: Joint, initial_point: Tensor) -> None:
    """Set ``unused`` in each site that has such elements."""
    program = joint.program
    if program.opaque or not any(_masks(program.prototype.sites[site.name]) for site in program.sites):
        return

    unused = _probe(joint, initial_point).masked
    with seeded(PROBE_SEED):
        for distance, spread in _MOVES:
            move = distance * (1 + torch.rand_like(initial_point))
            for sign in (1, -1):
                start = initial_point + sign * spread * (1 + torch.rand_like(initial_point)) / 2
                unused = _still_unused(joint, unused, start, sign * move)

    for site, elements in zip(program.sites, unused.split([site.size for site in program.sites])):
        elements = elements.reshape(*site.batch_shape, -1).all(-1)
        if elements.any():
            site.unused = elements


def _still_unused(joint: Joint, unused: Tensor, start: Tensor, move: Tensor) -> Tensor:
    """Those of the ``unused`` coordinates that can be moved from ``start`` with no effect on the density."""
    if not unused.any():
        return unused
    before = _probe(joint, start)
    after = _probe(joint, start + move * unused)
    for probe in (before, after):
        unused = unused & probe.masked & (probe.gradient.nan_to_num(0) == 0)

    def matters(log_density: float) -> bool:
        # NaN is overflow, as in 0 × exp(1e4), and shows nothing.
        return abs(log_density - before.log_density) > 0

    def unread(at: Tensor) -> Tensor:
        """A step, or a value read by ``.item()``, has no gradient, so those elements are found by halving."""
        moved = start.index_add(0, at, move[at])
        if not len(at) or not matters(_probe(joint, moved).log_density):
            return at
        return at[:0] if len(at) == 1 else torch.cat([unread(half) for half in at.chunk(2)])

    if not matters(after.log_density):
        return unused
    return torch.zeros_like(unused).index_fill(0, unread(unused.nonzero()[:, 0]), True)


def _probe(joint: Joint, point: Tensor) -> _Probe:
    program = joint.program
    point = point.detach().requires_grad_()
    total = torch.zeros(1 + len(point), dtype=torch.float64, device=point.device)
    masked = torch.ones_like(point, dtype=torch.bool)
    try:
        for part in program.parts:
            with seeded(PROBE_SEED), torch.enable_grad():
                run, _, _ = program.run_free(split(program.sites, point), part.rows)
                log_density = sum(joint.terms(run, []).values(), 0 * point.sum())
                (gradient,) = torch.autograd.grad(log_density, point)
            total += torch.cat([log_density.detach()[None], gradient.abs()])
            masked &= torch.cat([_masked(site, run.sites[site.name]).to(point.device) for site in program.sites])
    except ModelError:
        raise
    except (*REJECTIONS, RuntimeError, LookupError):
        total.fill_(torch.nan)
    total = joint.shards.sum(total)
    return _Probe(total[0].item(), total[1:], joint.shards.sum((~masked).long()) == 0)


def _masked(site: Site, msg: Message) -> Tensor:
    """For each of a site's coordinates, whether the whole of its event is masked out."""
    masked = torch.zeros(site.batch_shape, dtype=torch.bool, device=msg["value"].device)
    for mask, event_dims in _masks(msg):
        mask = torch.as_tensor(mask, device=masked.device)
        if event_dims and mask.dim():
            mask = mask.flatten(-event_dims).any(-1)
        while mask.dim() > masked.dim():  # Dimensions of enumeration.
            mask = mask.any(0)
        masked = masked | ~mask
    return masked.reshape(-1).repeat_interleave(site.size // max(1, masked.numel()))


def _masks(msg: Message) -> Sequence[tuple[Tensor | bool, int]]:
    """A site's masks, each with how many of its last dimensions lie within an event.

    ``dist.mask(False)`` is left out: it is how Pyro's users write a flat prior.
    """
    masks = [] if msg["mask"] is None else [(msg["mask"], 0)]
    fn, event_dims = msg["fn"], 0
    while isinstance(fn, Independent | MaskedDistribution):
        if isinstance(fn, Independent):
            event_dims += fn.reinterpreted_batch_ndims
        elif isinstance(fn._mask, Tensor):
            masks.append((fn._mask, event_dims))
        fn = fn.base_dist
    return masks
