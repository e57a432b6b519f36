"""Finds where a recorded model multiplies something linear in its effects by something latent."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ...model.density.recorded import RecordedModel
from ...tapes.tape import Slot, Step

_LINEAR = {
    *("add", "sub", "rsub", "neg", "sum", "mean", "cumsum", "cat", "stack", "where", "clone", "alias", "_to_copy"),
    *("view", "reshape", "_unsafe_view", "expand", "squeeze", "unsqueeze", "permute", "t", "transpose", "repeat"),
    *("select", "slice", "index", "index_select", "gather", "embedding", "take", "unbind", "split", "split_with_sizes"),
    *("flip", "roll", "diagonal", "diag_embed", "tril", "triu", "constant_pad_nd", "slice_scatter", "index_put"),
    *("index_add", "scatter_add", "masked_fill"),
}
#: For each operation that multiplies: the position of a factor that it is linear in, then that of the other factor.
_FACTORS = {
    **{name: [(0, 1), (1, 0)] for name in ("mul", "mm", "mv", "bmm", "dot")},
    **{name: [(1, 2), (2, 1)] for name in ("addmm", "addmv", "baddbmm", "addcmul")},
    "div": [(0, 1)],
    "linalg_solve_triangular": [(1, 0)],
}
#: Stands for an argument that is a plain number.
_NO_SLOT = -1


class Product(NamedTuple):
    """One multiplication of effects by other latents. Sites are given by their positions in the model."""

    step: Step
    linear: frozenset[int]  # The effects that one factor is linear in.
    multipliers: frozenset[int]  # The sites that the other factor depends on.


def products(recorded: RecordedModel, effects: set[int]) -> Iterator[Product]:
    """The products that feed the model's distributions, in order. The caller may shrink ``effects`` as it goes."""
    tape, reach = recorded.tape, recorded.reach
    latents = frozenset(range(len(recorded.sites)))
    linear_in: dict[int, frozenset[int]] = defaultdict(frozenset)
    linear_in.update({tape.inputs[site]: frozenset([site]) for site in effects})

    for step in tape.select(recorded.role("parameter")).steps:
        passed = []  # The slots that this step is linear in.
        if step.name in _LINEAR or step.name.removesuffix("_copy") in _LINEAR:
            passed = step.reads()
        elif step.name in _FACTORS:
            pairs = [(_slot(step, first), _slot(step, second)) for first, second in _FACTORS[step.name]]
            for factor, other in pairs:
                if linear_in[factor] & effects and reach[other] & latents:
                    yield Product(step, linear_in[factor], reach[other] & latents)
            passed = [factor for factor, other in pairs if not reach[other] & effects]
            passed += [slot for slot in step.reads() if slot not in pairs[0]]
        linear_in.update(dict.fromkeys(step.results, frozenset().union(*(linear_in[slot] for slot in passed))))


def predictor_cuts(recorded: RecordedModel, effects: set[int], terms: list[int]) -> list[list[int]]:
    """Sets of slots through which the effects reach ``terms``, after the last time that other latents multiply them.

    Each is a candidate for the predictor. The first is the products themselves. The second is their sums, which is
    often smaller.
    """
    tape = recorded.tape
    steps = tape.select(terms).steps
    made = {slot for step in steps for slot in step.results}
    scalings = [found.step for found in products(recorded, set(effects)) if not found.multipliers & effects]
    scaled = [step.results[0] for step in scalings if step.results[0] in made]
    inputs = [tape.inputs[site] for site in sorted(effects)]
    if not scaled:
        return [inputs]

    before = {slot for step in tape.select(scaled).steps for slot in step.results}.union(inputs)
    after = [step for step in steps if before.isdisjoint(step.results)]

    def carried(step: Step) -> list[int]:
        return [slot for slot in step.reads() if slot in before and recorded.reach[slot] & effects]

    def cut() -> list[int]:
        return sorted({slot for step in after if before.isdisjoint(step.results) for slot in carried(step)})

    first = cut()
    for step in after:
        if step.name in ("add", "sub") and len(carried(step)) == 2:
            before.update(step.results)
    return [first, cut()]


def _slot(step: Step, position: int) -> int:
    argument = step.args[position]
    return argument.index if isinstance(argument, Slot) else _NO_SLOT
