"""Finds where a recorded model is linear in its effects, and where it multiplies them by something latent."""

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
#: Whatever reaches one of these may have many modes.
_PERIODIC = {"sin", "cos", "tan", "remainder", "fmod"}
#: Stands for an argument that is a plain number.
_NO_SLOT = -1


class Product(NamedTuple):
    """One multiplication of effects by other latents. Sites are given by their positions in the model."""

    step: Step
    linear: frozenset[int]  # The effects that one factor is linear in.
    multipliers: frozenset[int]  # The sites that the other factor depends on.


def products(recorded: RecordedModel, effects: set[int]) -> Iterator[Product]:
    """The products that feed the model's distributions, in order. The caller may shrink ``effects`` as it goes."""
    reach, latents = recorded.reach, frozenset(range(len(recorded.sites)))
    for step, linear_in in _steps(recorded, effects):
        for factor, other in _factor_pairs(step):
            if linear_in[factor] & effects and reach[other] & latents:
                yield Product(step, linear_in[factor], reach[other] & latents)


def nonlinear(recorded: RecordedModel, sites: set[int], effects: set[int]) -> set[int]:
    """The ``sites`` that pass through a nonlinear function before they meet ``effects``, or a periodic one at all."""
    found: set[int] = set()
    for step, linear_in in _steps(recorded, sites):
        for slot in step.results:
            if step.name in _PERIODIC or not recorded.reach[slot] & effects:
                found |= (recorded.reach[slot] & sites) - _linear_in(step, linear_in, recorded, sites)
    return found


def _steps(recorded: RecordedModel, sites: set[int]) -> Iterator[tuple[Step, dict[int, frozenset[int]]]]:
    """Each step that feeds the model's distributions, with the ``sites`` that each earlier slot is linear in."""
    linear_in: dict[int, frozenset[int]] = defaultdict(frozenset)
    linear_in.update({recorded.tape.inputs[site]: frozenset([site]) for site in sites})
    for step in recorded.tape.select(recorded.role("parameter")).steps:
        yield step, linear_in
        linear_in.update(dict.fromkeys(step.results, _linear_in(step, linear_in, recorded, sites)))


def _linear_in(
    step: Step, linear_in: dict[int, frozenset[int]], recorded: RecordedModel, sites: set[int]
) -> frozenset[int]:
    """The ``sites`` that a step's results are linear in."""
    passed = []
    if step.name.removesuffix("_copy") in _LINEAR or step.name in _LINEAR:
        passed = step.reads()
    elif pairs := _factor_pairs(step):
        passed = [factor for factor, other in pairs if not recorded.reach[other] & sites]
        passed += [slot for slot in step.reads() if slot not in pairs[0]]
    return frozenset().union(*(linear_in[slot] for slot in passed))


def _factor_pairs(step: Step) -> list[tuple[int, int]]:
    return [(_slot(step, first), _slot(step, second)) for first, second in _FACTORS.get(step.name, [])]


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
