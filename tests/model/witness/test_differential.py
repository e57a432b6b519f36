"""On random programs, the density and its gradient are Pyro's own, and what Pyro refuses is refused."""

import itertools
import math
import sys
import warnings
from collections import Counter

import pyro
import pytest
import torch
from grammar import Generated, pyro_log_density

from pyro_wavecopula.errors import ModelError
from pyro_wavecopula.model.density.joint import Joint
from pyro_wavecopula.model.density.paths import Path
from pyro_wavecopula.model.density.recorded import RecordedModel
from pyro_wavecopula.model.density.unused import mark_unused
from pyro_wavecopula.model.program.program import Program
from pyro_wavecopula.model.program.shards import Shards
from pyro_wavecopula.model.program.sites import split
from pyro_wavecopula.model.witness.reconcile import checked_density
from pyro_wavecopula.model.witness.witness import admit, witness
from pyro_wavecopula.start.initial_point import find_initial_point
from pyro_wavecopula.tapes.batched import Batched

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore")]


def oracle(model, sites, point):
    """Pyro's log density, or -inf if Pyro raises."""
    coordinates = {site.name: piece for site, piece in zip(sites, split(sites, point))}
    try:
        return pyro_log_density(
            model, coordinates, {site.name: site.unused for site in sites if site.unused is not None}
        )
    except ValueError:
        return -math.inf


def slope(model, sites, point, direction, step):
    return (oracle(model, sites, point + step * direction) - oracle(model, sites, point)) / step


def mismatch(model, density, points):
    """The first difference from Pyro, in a value or in a directional derivative, in words."""
    sites = density.joint.program.sites
    found = density.evaluate(points)
    expected = [oracle(model, sites, point) for point in points]
    for ours, theirs in zip(found.log_density.tolist(), expected):
        if (math.isfinite(ours) or math.isfinite(theirs)) and ours != pytest.approx(theirs, rel=1e-9, abs=1e-9):
            return f"log density {ours}, not {theirs}"
    for point, gradient, theirs in zip(points, found.gradient, expected):
        direction = torch.randn_like(point)
        ours, size = float(gradient @ direction), float(gradient.abs() @ direction.abs())
        # Where a probability is within rounding of 1, the density is a staircase to all but the longer step.
        if math.isfinite(theirs) and not any(
            abs(ours - slope(model, sites, point, direction, step)) <= 1e-3 + tolerance * size
            for step, tolerance in [(1e-6, 1e-4), (1e-3, 3e-2)][: 1 + (theirs < -50)]
        ):
            return f"derivative {ours}, not {slope(model, sites, point, direction, 1e-6)}"
    return None


def compare(seed, planted=None):
    """Asserts that we agree with Pyro on one program, and says how it went. ``planted`` is added to our density."""
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    model = Generated(seed)
    program = Program(model)
    joint = Joint(program, Shards())
    points = torch.randn(3, program.dim) * torch.tensor([[0.3], [1.0], [2.0]])
    try:
        initial_point = find_initial_point(joint)
        mark_unused(joint, initial_point)
        recorded = RecordedModel(joint, initial_point)
        density = checked_density(recorded, list(program.params.values()))
        admit(density, initial_point)
    except ModelError as error:
        assert not any(math.isfinite(oracle(model, program.sites, point)) for point in points[:1]), error
        return "refused"
    assert math.isfinite(oracle(model, program.sites, initial_point)), "Pyro refuses it"

    if planted:
        true = density._path
        faulty = Path(lambda points, *extras: true.log_density(points, *extras) + planted(points), batched=True)
        density._ladder = itertools.chain([faulty, true], density._ladder)
        density.fall_back()

    # As in a fit, the calls that are compared come after those that record.
    points += initial_point
    for _ in range(3 if density.batched else 0):
        density.evaluate(points + 0.1 * torch.randn_like(points))
    if mismatch(model, density, points) is None:
        return "batched" if density.batched else "looped"

    # The first probes can miss what happens only elsewhere. The witness must then find it there.
    constrain = Batched(recorded.constrainer())

    def values(z):
        return dict(zip((site.name for site in program.sites), constrain(z)))

    assert witness(density, points[:2], points[2:], values, seconds=10).refit
    assert mismatch(model, density, points) is None
    return "mended"


@pytest.mark.parametrize("seed", [*range(24), 521, 527, 772])
def test_a_random_program_has_pyros_density(seed):
    assert compare(seed) in (["refused"] if seed in (3, 8, 527) else ["batched", "looped"])


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    "error", [lambda points: 0.01, lambda points: (points - points.detach()).sum(1)], ids=["value", "gradient"]
)
def test_a_planted_error_is_seen_both_here_and_by_the_witness(seed, error):
    assert compare(seed, error) == "mended"


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    outcomes = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            outcomes[compare(seed)] += 1
        except Exception as error:
            outcomes["failed"] += 1
            print(seed, repr(error)[:300], flush=True)
        if outcomes.total() % 100 == 0:
            print(dict(outcomes), flush=True)
    print(dict(outcomes))
