"""Finds a model's effects: the Gaussian sites whose width, in the prior or in the likelihood, follows other latents."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import Unsuitable
from ..model.recorded import RecordedModel
from ..model.sites import Site, columns, split
from ..tapes.record import record
from ..tapes.tape import Step, Tape

_LINEAR = {
    *("add", "sub", "rsub", "neg", "sum", "mean", "cumsum", "cat", "stack", "where", "clone", "alias", "_to_copy"),
    *("view", "reshape", "_unsafe_view", "expand", "squeeze", "unsqueeze", "permute", "t", "transpose", "repeat"),
    *("select", "slice", "index", "index_select", "gather", "embedding", "take", "unbind", "split", "split_with_sizes"),
    *("flip", "roll", "diagonal", "diag_embed", "tril", "triu", "constant_pad_nd", "slice_scatter", "index_put"),
    *("index_add", "scatter_add", "masked_fill"),
}
#: Operations that multiply, with the positions of the two factors.
_PRODUCTS = dict.fromkeys(["mul", "div", "mm", "mv", "bmm", "dot", "linalg_solve_triangular"], (0, 1))
_PRODUCTS |= dict.fromkeys(["addmm", "addmv", "baddbmm", "addcmul"], (1, 2))
#: The sites that feed an observed scale are taken for noise parameters, unless one is this large or is itself scaled.
_FIELD_SIZE = 16


@dataclass
class Hierarchy:
    """A model's density as ``likelihood(predictor(v, θ), θ) - |residuals(v, θ)|² / 2``, plus terms in θ alone.

    v holds the effects and θ the other latents, both flat and unconstrained.
    """

    names: list[str]
    effects: Tensor  # The positions of v in the model's flat vector.
    others: Tensor  # Those of θ.
    linked: Tensor  # The positions in θ that the likelihood reads directly, smallest sites first.
    residuals: Tape
    #: The effects once they are multiplied by their scales, in a non-centred program. ``None`` stands for v itself.
    predictor: Tape | None
    likelihood: Tape


def find_hierarchy(recorded: RecordedModel) -> Hierarchy:
    """Split a model into effects and the rest, or raise :class:`Unsuitable`."""
    sites, slots = recorded.sites, recorded.slots
    effects, scaled = _choose_effects(recorded)
    if not scaled and not effects & _latent_scaled(recorded):
        raise Unsuitable("no Normal or MultivariateNormal site has a latent scale, in its prior or as a multiplier")
    if (
        recorded.recording.random
        or recorded.recording.mutates
        or (recorded.recording.fault and recorded.strays("term"))
    ):
        raise Unsuitable(f"the model cannot be traced: {recorded.recording.fault or 'it differs from run to run'}")

    own, rest = [sites[i] for i in sorted(effects)], [site for i, site in enumerate(sites) if i not in effects]
    if not rest:
        raise Unsuitable("the model has no latent besides its effects")
    names = [site.name for site in own]
    inputs = {site.name: slot for site, slot in zip(sites, recorded.tape.inputs)}
    v_slots, theta_slots = [inputs[name] for name in names], [inputs[site.name] for site in rest]
    terms = [slot for name, (slot,) in slots["term"].items() if name not in names and recorded.reach[slot] & effects]
    if not terms:
        terms = [recorded.slots["log_det"][names[0]][0]]  # With no data, a likelihood of zero.
    cut = _cut(recorded, effects, terms)

    v_at, theta_at = columns(sites, names), columns(sites, [site.name for site in rest])
    v, theta = recorded.origin[v_at], recorded.origin[theta_at]

    def of_effects(outputs: list[int]) -> tuple[Tape, list[Tensor]]:
        part = recorded.part(outputs, v_slots + theta_slots)
        tape = record(lambda v, theta: [_flat(part(*split(own, v), *split(rest, theta)), v)], v, theta).tape
        return tape, part(*split(own, v), *split(rest, theta))

    residuals = of_effects([slots["residual"][name][0] for name in names])[0]
    predictor, pieces = of_effects(cut)
    part = recorded.part(terms, cut + theta_slots)

    def likelihood(u: Tensor, theta: Tensor) -> list[Tensor]:
        given = [x.reshape(like.shape).to(like.dtype) for x, like in zip(u.split([p.numel() for p in pieces]), pieces)]
        return [_flat(part(*given, *split(rest, theta)), u).sum()]

    read = sorted((site for site in rest if inputs[site.name] in part.used()), key=lambda site: site.size)
    return Hierarchy(
        names,
        v_at.to(v.device),
        theta_at.to(v.device),
        columns(rest, [site.name for site in read]).to(v.device),
        residuals,
        None if cut == v_slots else predictor,
        record(likelihood, _flat(pieces, v), theta).tape,
    )


def _flat(pieces: Sequence[Tensor], like: Tensor) -> Tensor:
    return torch.cat([piece.reshape(-1).to(like.dtype) for piece in pieces])


def _latent_scaled(recorded: RecordedModel) -> set[int]:
    """The Gaussian sites whose prior scale depends on a latent."""
    sites, slots = recorded.sites, recorded.slots
    gaussian = [i for i, site in enumerate(sites) if site.name in slots["residual"] and site.idle is None]
    return {i for i in gaussian if any(j < len(sites) for j in recorded.reach[slots["scale"][sites[i].name][0]])}


def _choose_effects(recorded: RecordedModel) -> tuple[set[int], set[int]]:
    """The positions of the effects among the sites, and of those that the model multiplies by other latents."""
    sites, slots, reach = recorded.sites, recorded.slots, recorded.reach
    latent = {site.name for site in sites}
    effects = {i for i, site in enumerate(sites) if site.name in slots["residual"] and site.name in slots["term"]}
    centred = _latent_scaled(recorded)
    fields = {i for i in effects if i in centred or sites[i].size >= _FIELD_SIZE}
    for name, (slot,) in slots["scale"].items():
        if name in latent or not reach[slot] & fields:
            effects -= reach[slot]
    for i, site in enumerate(sites):
        if site.dependent:
            effects -= reach[slots["value"][site.name][0]] - {i}

    # Where two candidates multiply each other, as in exp(log_scale) * z, the smaller is the other's scale.
    scaled: set[int] = set()
    for _, linear, other in _products(recorded, effects):
        if _size(sites, linear & effects) > _size(sites, other & effects - linear - centred - scaled):
            effects -= other - linear - centred - scaled
            if not other & effects:
                scaled |= linear & effects
    return effects, scaled & effects


def _size(sites: Sequence[Site], positions: set[int] | frozenset[int]) -> int:
    return sum(sites[i].size for i in positions)


def _products(recorded: RecordedModel, effects: set[int]) -> Iterator[tuple[Step, frozenset[int], frozenset[int]]]:
    """The model's own products of something linear in ``effects`` with something latent.

    Each comes with the effects that the first factor is linear in, and the sites that the second depends on. The
    caller may shrink ``effects`` as it goes.
    """
    tape, reach, latent = recorded.tape, recorded.reach, frozenset(range(len(recorded.sites)))
    linear: dict[int, frozenset[int]] = defaultdict(frozenset, {tape.inputs[i]: frozenset([i]) for i in effects})
    for step in tape.select(recorded.role("parameter")).steps:
        passed = step.reads() if step.name.removesuffix("_copy") in _LINEAR or step.name in _LINEAR else []
        if step.name in _PRODUCTS:
            factors = [getattr(step.args[p], "index", -1) for p in _PRODUCTS[step.name]]
            pairs = {"div": [factors], "linalg_solve_triangular": [factors[::-1]]}.get(
                step.name, [factors, factors[::-1]]
            )
            for first, second in pairs:
                if linear[first] & effects and reach[second] & latent:
                    yield step, linear[first], reach[second] & latent
            passed = [first for first, second in pairs if not reach[second] & effects]
            passed += [slot for slot in step.reads() if slot not in factors]
        linear.update(dict.fromkeys(step.results, frozenset().union(*(linear[slot] for slot in passed))))


def _cut(recorded: RecordedModel, effects: set[int], terms: list[int]) -> list[int]:
    """Slots through which the effects reach the likelihood, after the last time that other latents multiply them."""
    tape, steps = recorded.tape, recorded.tape.select(terms).steps
    made = {slot for step in steps for slot in step.results}
    products = [step.results[0] for step, _, other in _products(recorded, set(effects)) if not other & effects]
    scaled = [slot for slot in products if slot in made]
    inputs = [tape.inputs[i] for i in sorted(effects)]
    if not scaled:
        return inputs
    before = {slot for step in tape.select(scaled).steps for slot in step.results}.union(inputs)
    crossing = {slot for step in steps if before.isdisjoint(step.results) for slot in step.reads() if slot in before}
    return sorted(slot for slot in crossing if recorded.reach[slot] & effects)
