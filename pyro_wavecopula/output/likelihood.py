"""The pointwise log-likelihood, with a row's own discrete and continuous latents summed or integrated out."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import REJECTIONS
from ..model.density.joint import site_log_prob
from ..model.program.program import Program
from ..model.program.replay import Values, key, over_draws, run_at, with_discrete
from ..model.program.sites import bijection, is_rising, kind
from ..model.sandbox.handlers import Message
from ..model.sandbox.isolation import PROBE_SEED, isolated, seeded
from .quadrature import log_integral
from .rows import by_element, by_row, is_scaled, log_density, plates_of, unmasked

#: A row's enumerated sites are summed out if they have at most this many joint values. Otherwise they are drawn.
_MAX_STATES = 1000
#: A row's latent is integrated out if the quadrature fails in at most this share of the draws.
_MAX_FAILED_SHARE = 0.01
#: How a model fails at values that it was not written for.
_FAILURES = (*REJECTIONS, RuntimeError, LookupError)


class Block(NamedTuple):
    """Rows that have the same terms."""

    names: list[str]
    plates: frozenset
    shape: torch.Size


class Likelihood:
    """The log-likelihood of each row of a program's data, as a function of draws. It is masked, but not scaled.

    :param names: The observed sites and factors to score.
    :param example: A chunk of draws, of which the first is used to find the model's structure.
    :param given: Latent sites that are never summed or integrated out.
    :param for_arviz: Whether each term must make sense on its own, and keep its event as one observation.
    :ivar sites: The model's messages at the example.
    """

    def __init__(
        self,
        program: Program,
        names: Sequence[str],
        example: Values,
        given: Collection[str] = (),
        for_arviz: bool = False,
    ) -> None:
        self._program, self._names, self._given = program, names, given
        self._as_rows = (lambda msg: msg) if for_arviz else by_row
        self.sites = run_at(program, {name: value[0] for name, value in example.items()}).sites
        self._example = {name: msg["value"] for name, msg in self.sites.items() if not msg["is_observed"]}

        blocks: dict[tuple, Block] = {}
        with isolated(), torch.no_grad():
            for name in names:
                plates, shape = plates_of(self.sites[name]), log_density(self._as_rows(self.sites[name])).shape
                blocks.setdefault((plates or name, shape), Block([], plates, shape)).names.append(name)
        self.blocks = list(blocks.values())
        summable = [block.plates for block in self.blocks if not (for_arviz and len(block.names) > 1)]
        self._summed, self._tied = self._find_summed({p for p in summable if p and summable.count(p) == 1})

    @property
    def is_weighted(self) -> bool:
        return any(is_scaled(self.sites[name]) for name in self._names)

    def unmasked(self) -> Tensor:
        """Which of all the rows have a term that is not masked."""
        masks = ([unmasked(by_row(self.sites[name])).expand(b.shape) for name in b.names] for b in self.blocks)
        return torch.cat([torch.stack(terms).any(0).flatten() for terms in masks])

    def split(self, rows: Tensor) -> Values:
        """For each site, its part of a vector with an entry for each of all the rows."""
        pieces = zip(self.blocks, rows.split([block.shape.numel() for block in self.blocks]))
        return {name: piece.reshape(block.shape) for block, piece in pieces for name in block.names}

    def with_terms(self, chunks: Iterable[Values], posterior: Program | None = None) -> Iterator[Values]:
        """The draws, with each site's log-likelihood added under ``key("log_likelihood", name)``.

        :param posterior: The program that the draws were fitted to, if it is another. Any enumerated sites that
            cannot be summed out are drawn given its data.
        """
        if len(self._summed) < len(self._program.enumerated):
            chunks = with_discrete(posterior or self._program, chunks)
        return over_draws(self._program, self._terms, chunks)

    def by_site(self, chunks: Iterable[Values]) -> Iterator[Values]:
        """Each site's log-likelihood. A row's own latent is integrated out if the row has only one term."""
        for chunk in self.with_terms(chunks):
            found = {name: chunk[key("log_likelihood", name)] for name in self._names}
            for index, block in enumerate(self.blocks):
                if len(block.names) == 1:
                    plain = found[block.names[0]]
                    found[block.names[0]] = self._integrated(index, chunk, _flat(plain)).reshape(plain.shape)
            yield found

    def by_row(self, chunks: Iterable[Values], integrate: bool, posterior: Program | None = None) -> Iterator[Values]:
        """Chunks with these entries, each of shape ``(draws, all the rows)``:

        - ``"rows"``: the log-likelihood, with each row's own latent integrated out if that is asked for and possible.
        - ``"weighted"``: the same under any ``poutine.scale``, as it enters the posterior.
        """
        for chunk in self.with_terms(chunks, posterior):
            rows, weighted = [], []
            for index, block in enumerate(self.blocks):
                terms = torch.stack([chunk[key("log_likelihood", name)] for name in block.names])
                scaled = [term * by_row(self.sites[name])["scale"] for name, term in zip(block.names, terms)]
                plain = _flat(terms.sum(0))
                rows.append(self._integrated(index, chunk, plain) if integrate else plain)
                weighted.append(rows[-1] if self._own_latents[index] else _flat(torch.stack(scaled).sum(0)))
            yield {"rows": torch.cat(rows, 1), "weighted": torch.cat(weighted, 1)}

    # Enumerated sites

    def _terms(self, values: Values) -> Values:
        """Each site's term at one draw. Those that share a summed site are split as p(y₁) p(y₂ | y₁)."""
        sites = self._run(values, self._summed)
        found: Values = {}
        with isolated():
            for block in self.blocks:
                tied = [name for name in self._tied if plates_of(sites[name]) == block.plates]
                terms = {name: log_density(self._as_rows(sites[name])) for name in block.names}
                if tied:
                    # As in TraceEnum_ELBO, an enumerated site is never masked.
                    others = (name for name in tied if name not in terms)
                    joint: Any = sum((site_log_prob if n in self._summed else log_density)(sites[n]) for n in others)
                    for name in block.names:
                        before, joint = self._sum_out(joint), joint + terms[name]
                        terms[name] = (self._sum_out(joint) - before).reshape(block.shape)
                found |= {key("log_likelihood", name): term for name, term in terms.items()}
        return found

    def _sum_out(self, log_prob: Tensor) -> Tensor:
        return log_prob.logsumexp(tuple(range(log_prob.dim() - self._program.nesting)))

    def _run(self, values: Values, summed: Collection[str] = ()) -> dict[str, Message]:
        return run_at(self._program, {k: v for k, v in values.items() if k not in summed}, bool(summed)).sites

    @torch.no_grad()
    def _find_summed(self, plates: Collection[frozenset]) -> tuple[list[str], list[str]]:
        """The enumerated sites that can be summed out within these plates, and the sites that depend on them."""
        program = self._program
        summed = [n for n in program.enumerated if plates_of(self.sites[n]) in plates and n not in self._given]
        if not summed:
            return [], []
        sites = self._run(self._example, summed)
        owners = {sites[name]["infer"]["_enumerate_dim"]: plates_of(sites[name]) for name in summed}
        if len(owners) < len(summed) or math.prod(len(sites[name]["value"]) for name in summed) > _MAX_STATES:
            return [], []
        tied = []
        with isolated():
            for name, msg in sites.items():
                shape = () if kind(msg) == "deterministic" else log_density(msg).shape
                read = {owner for dim, owner in owners.items() if -dim <= len(shape) and shape[dim] > 1}
                if read - {plates_of(msg)}:
                    return [], []
                tied += [name] if read or name in summed else []
        return summed, tied

    # A row's own continuous latent

    def _integrated(self, index: int, chunk: Values, plain: Tensor) -> Tensor:
        """log ∫ p(u | the other latents) p(row | u, the other latents) du for each row's own u; or else ``plain``."""
        block, own = self.blocks[index], self._own_latents[index]
        if own is None:
            return plain
        latents = {name: chunk[name] for name in self._example}

        transform = bijection(by_element(self.sites[own]))

        def joint(values: Values) -> Values:
            value = transform(values[own])
            sites = self._run(values | {own: value})
            with isolated():
                total = sum(log_density(by_row(sites[name])) for name in block.names)
                prior = log_density(by_element(sites[own]))
            log_det = transform.log_abs_det_jacobian(values[own], value)
            return {own: total + (prior + log_det).reshape(block.shape)}

        def at(t: Tensor) -> Tensor:
            chunks = over_draws(self._program, joint, [latents | {own: t.reshape(latents[own].shape)}])
            return _flat(torch.cat([found[own] for found in chunks]))

        try:
            start = _flat(transform.inv(latents[own]))
            found = log_integral(at, start, start.roll(1, 0))
        except _FAILURES:
            return plain
        failed, is_masked = found.isnan(), (plain == 0).all(0)
        return torch.where(failed | is_masked | (failed.float().mean(0) > _MAX_FAILED_SHARE), plain, found.to(plain))

    @cached_property
    def _own_latents(self) -> list[str | None]:
        """For each block, the last site that has one scalar for each row, on which nothing but that row depends."""
        latents = [name for name, msg in self.sites.items() if kind(msg) == "latent" and name not in self._given]
        found: list[str | None] = []
        for block in self.blocks:
            is_plain = not (self._program.enumerated or any(is_scaled(self.sites[name]) for name in block.names))
            candidates = latents[::-1] if is_plain and block.shape.numel() > 1 else []
            found.append(next((name for name in candidates if self._is_own(name, block)), None))
        return found

    @torch.no_grad()
    def _is_own(self, name: str, block: Block) -> bool:
        """Move the latent in some rows, and see that no other term changes. Some trial separates any two rows."""
        msg, count = by_element(self.sites[name]), block.shape.numel()
        value = msg["value"]
        support = msg["fn"].support
        if value.numel() != count or msg["fn"].event_shape or not is_rising(support):
            return False
        if any(isinstance(bound, Tensor) for bound in vars(support).values()):  # It may move with the other latents.
            return False
        if is_scaled(msg) or not unmasked(msg).all():
            return False

        def terms(value: Tensor) -> Values:
            with seeded(PROBE_SEED):
                sites = self._run(self._example | {name: value})
            with isolated():
                rows = {n: by_element(m) if n == name else by_row(m) for n, m in sites.items()}
                return {n: log_density(m).flatten() for n, m in rows.items() if kind(sites[n]) != "deterministic"}

        transform, before = bijection(msg), terms(value)
        moved = transform(transform.inv(value) + 1)
        for bit, side in product(range((count - 1).bit_length()), (0, 1)):
            chosen = (torch.arange(count, device=value.device) >> bit) % 2 == side
            try:
                after = terms(torch.where(chosen.reshape(value.shape), moved, value))
            except _FAILURES:
                return False
            for other, term in before.items():
                changed = after[other] != term
                if (changed & ~chosen if other in (name, *block.names) else changed).any():
                    return False
        return True


def _flat(draws: Tensor) -> Tensor:
    return draws.reshape(len(draws), -1)
