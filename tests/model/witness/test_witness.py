"""What is fitted is what Pyro would run: each way in which a copy of the model can differ from it."""

import itertools
import math
import random
import threading

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from support import quick_fit, recorded_model

from pyro_wavecopula import AutoWaveletCopula
from pyro_wavecopula.errors import ModelError
from pyro_wavecopula.model.changes import change_in, supports
from pyro_wavecopula.model.density import density as density_module
from pyro_wavecopula.model.density import joint as joint_module
from pyro_wavecopula.model.program import program as program_module
from pyro_wavecopula.model.program.program import Program
from pyro_wavecopula.model.program.replay import over_draws, run_at
from pyro_wavecopula.model.program.shards import Shards
from pyro_wavecopula.model.target import Target
from pyro_wavecopula.model.witness.culprit import culprit
from pyro_wavecopula.model.witness.plain import PlainModel
from pyro_wavecopula.model.witness.reconcile import checked_density
from pyro_wavecopula.model.witness.witness import admit, witness
from pyro_wavecopula.tapes.batched import Batched

pytestmark = pytest.mark.usefixtures("float64")
PARALLEL = {"enumerate": "parallel"}
NORMAL = dist.Normal(0.0, 1.0)


def normal(name="x"):
    return pyro.sample(name, dist.Normal(0.0, 1.0))


def with_factor(term):
    return lambda: pyro.factor("f", term(normal()))


def column(*values):
    return torch.tensor(values)[:, None]


class Case:
    def __init__(self, model, *args):
        self.recorded = recorded_model(model, *args)
        self.program = self.recorded.joint.program
        self.density = checked_density(self.recorded, list(self.program.params.values()))

    def values(self, z):
        found = Batched(self.recorded.constrainer())(z.to(self.program.dtype))
        return dict(zip((site.name for site in self.program.sites), found))

    def support_change(self, z, alter=lambda value: value):
        values = {name: alter(value) for name, value in self.values(z).items()}
        return change_in(self.recorded.joint, supports(self.program.sites, z, values))

    def witness(self, typical, far):
        target = Target(self.recorded.joint, self.recorded.initial_point, [], self.density)
        return witness(target.density, typical, far, self.values, seconds=10)


# Values that leave torch


@pytest.mark.parametrize(
    "hide",
    [
        lambda x: torch.tensor([[1.0, x], [x, 1.0]])[0, 1],
        lambda x: torch.as_tensor([x])[0],
        lambda x: x.new_tensor([x])[0],
        lambda x: torch.Tensor([x])[0],
        lambda x: torch.tensor(float(x)),
        lambda x: torch.tensor(math.exp(x)).log(),
        lambda x: torch.as_tensor(x.detach().numpy().copy()),
        lambda x: x.detach(),
        lambda x: x.data,
        lambda x: torch.nn.Parameter(x),
    ],
)
@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_latent_that_leaves_autograds_sight_keeps_its_density_and_gradient(hide):
    density = Case(with_factor(lambda x: 3 * hide(x).sin())).density
    for z in torch.randn(5, 3, 1):
        found = density.evaluate(z)
        assert torch.allclose(found.log_density, (NORMAL.log_prob(z) + 3 * z.sin())[:, 0])
        assert torch.allclose(found.gradient, 3 * z.cos() - z, atol=1e-6)


def test_a_large_site_with_no_gradient_is_refused(monkeypatch):
    monkeypatch.setattr(density_module, "MAX_DIFFERENCED", 2)
    case = Case(lambda: pyro.factor("f", pyro.sample("w", NORMAL.expand([3]).to_event(1)).detach().exp().sum()))
    with pytest.raises(ModelError, match="Site 'w'.*torch.stack"):
        admit(case.density, case.recorded.initial_point)


def test_a_gradient_that_is_lost_only_far_out_is_found_by_the_witness():
    case = Case(with_factor(lambda x: -torch.relu(x - 20).detach().square()))
    assert case.witness(column(22.0, 23.0), column(26.0)).refit
    assert case.density.evaluate(column(22.0)).gradient.item() == pytest.approx(-22 - 4, abs=1e-5)
    assert not case.witness(column(22.0, 23.0), column(26.0)).refit


def test_a_tape_that_has_gone_stale_is_dropped():
    data = {"shift": 0.0}
    case, z = Case(with_factor(lambda x: x * data["shift"])), column(1.0, 2.0)
    for _ in range(200):
        case.density.evaluate(z)
    data["shift"] = 5.0
    assert torch.allclose(case.density.evaluate(z).gradient, -z)
    assert case.witness(z, 3 * z).refit
    assert torch.allclose(case.density.evaluate(z).gradient, 5 - z)


def test_where_no_path_agrees_the_site_is_named(monkeypatch):
    case, right = Case(with_factor(lambda x: x if x > 0 else -x)), joint_module.site_log_prob
    monkeypatch.setattr(joint_module, "site_log_prob", lambda msg: right(msg) + (msg["name"] == "f"))
    with pytest.raises(ModelError, match="site 'f' is not the one that Pyro computes"):
        case.witness(column(0.0, 1.0), column(3.0))


def test_a_support_that_branches_only_far_out_is_found():
    def model():
        pyro.sample("bounded", dist.Uniform(0.0, 1.0 if normal() < 20 else 2.0))

    case, far = Case(model), torch.tensor([[25.0, 0.0]])
    assert case.support_change(torch.randn(3, 2)) is None
    assert case.support_change(far) == "the support of site 'bounded' has changed"
    with pytest.raises(ModelError, match="support of site 'bounded'"):
        case.witness(torch.randn(2, 2), far)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_is_not_taken_for_disagreement(dtype):
    torch.set_default_dtype(dtype)
    x = torch.linspace(0, 1, 30)

    def model():
        length = pyro.sample("length", dist.LogNormal(0.0, 0.3))
        pyro.sample("weights", dist.Dirichlet(torch.ones(50)))
        covariance = pyro.param("size", torch.tensor(1.0)) * (-(((x - x[:, None]) / length) ** 2)).exp()
        pyro.sample("y", dist.MultivariateNormal(0 * x, covariance + 1e-3 * torch.eye(30)), obs=(5 * x).sin())

    case = Case(model)
    assert case.witness(0.3 * torch.randn(8, 50).double(), torch.randn(4, 50).double()) == (False, {}, False)
    assert case.density.batched and not case.density.differenced


# Shapes


@pytest.mark.parametrize(
    ("plated", "mean", "refused"),
    [(True, (5, 1), True), (True, (5,), False), (False, (5,), False), (False, (5, 5), True), (True, (2, 5), True)],
)
def test_a_batch_that_no_plate_declares(plated, mean, refused):
    def model():
        loc = normal() * torch.ones(mean)
        with pyro.plate("rows", 5) if plated else poutine.scale(scale=1.0):
            pyro.sample("y", dist.Normal(loc, 1.0), obs=torch.zeros(5))

    def start():
        case = Case(model)
        admit(case.density, case.recorded.initial_point)
        return case.density.evaluate(column(0.0)).log_density.item()

    if refused:
        with pytest.raises(ModelError, match="site ['\"]y['\"]"):
            start()
    else:
        assert start() == pytest.approx(-3 * math.log(2 * math.pi))


# Enumeration

Y = torch.tensor([-1.0, 0.5, 2.0, 3.0])


def mixture(handler, shared=False):
    def model():
        x = normal()
        with handler:
            k = pyro.sample("k", dist.Bernoulli(0.3), infer=PARALLEL) if shared else None
            with pyro.plate("rows", 4):
                k = k if shared else pyro.sample("k", dist.Bernoulli(0.3), infer=PARALLEL)
                pyro.sample("y", dist.Normal(k * x, 1.0), obs=Y)

    return model


@pytest.mark.parametrize(
    ("handler", "shared", "rows", "scale"),
    [
        (poutine.scale(scale=10.0), False, 4, 10.0),
        (poutine.scale(scale=torch.tensor(0.5)), True, 4, 0.5),
        (poutine.mask(mask=torch.arange(4) < 2), False, 2, 1.0),
        (poutine.mask(mask=False), False, 0, 1.0),
    ],
)
def test_a_mask_goes_inside_an_enumerated_sum_and_a_scale_outside(handler, shared, rows, scale):
    case, z = Case(mixture(handler, shared)), column(-1.0, 0.5, 2.0)
    zero, one = NORMAL.log_prob(Y[:rows]).expand(3, rows), NORMAL.log_prob(Y[:rows] - z)
    if shared:
        zero, one = zero.sum(1, keepdim=True), one.sum(1, keepdim=True)
    expected = NORMAL.log_prob(z[:, 0]) + scale * (0.7 * zero.exp() + 0.3 * one.exp()).log().sum(1)
    assert torch.allclose(case.density.evaluate(z).log_density, expected)
    assert case.witness(z, 3 * z) == (False, {}, False)


def test_a_scale_by_row_is_refused_with_enumeration():
    with pytest.raises(ModelError, match="Site 'k'.*one scalar poutine.scale"):
        Case(mixture(poutine.scale(scale=Y.exp())))


# Subsamples


def subsampled(indices, weight=None):
    y = torch.arange(400.0)

    def model(*args):
        x = normal()
        with pyro.plate("rows", 400, subsample=indices(*args)) as rows:
            if weight is None:
                pyro.sample("y", dist.Normal(x, 1.0), obs=y[rows])
        if weight is not None:
            pyro.factor("y", weight(rows) * dist.Normal(x, 1.0).log_prob(y[rows]).sum())

    return model


@pytest.mark.parametrize(
    ("model", "whole"),
    [
        (subsampled(lambda: torch.arange(20)), False),
        (subsampled(lambda: torch.randperm(200)[:20]), False),
        (subsampled(lambda: torch.randperm(400)[:20]), True),
        (subsampled(lambda: torch.randperm(400)[:20], lambda rows: 400 / len(rows)), True),
        (subsampled(lambda: torch.randperm(400)[:20], lambda rows: 20.0), False),
    ],
)
def test_a_plate_gets_all_its_rows_only_if_its_batches_estimate_them(model, whole):
    assert bool(Program(model).all_rows()) == whole


def test_a_batch_given_as_an_argument_serves_svi_but_not_fit():
    case = Case(subsampled(lambda rows: rows), torch.arange(20))
    assert len(case.program.all_rows()["rows"]) == 400
    with pytest.raises(ModelError, match="Plate 'rows' is given the same 20"):
        admit(case.density, case.recorded.initial_point)


def test_a_bad_datum_is_found_in_any_part_of_the_rows(monkeypatch):
    monkeypatch.setattr(program_module, "PART_ROWS", 10)
    y = torch.ones(30)
    y[17] = 7

    def model():
        x = normal()
        with pyro.plate("rows", 30, subsample_size=2) as rows:
            pyro.sample("y", dist.Bernoulli(logits=x), obs=y[rows])

    with pytest.raises(ModelError, match="site 'y'.*support"):
        Case(model)


# Constraints


def observed(likelihood, datum):
    return lambda: pyro.sample("y", likelihood(normal()), obs=torch.tensor(datum))


@pytest.mark.parametrize(
    "model",
    [
        observed(lambda x: dist.Pareto((x - 1).exp(), 2.0), 1.0),
        observed(lambda x: dist.Bernoulli((x - 1).exp()), 1.0),
        observed(lambda x: dist.Poisson(1 - x), 0.0),
        observed(lambda x: dist.Geometric((x - 1).exp()), 0.0),
        observed(lambda x: dist.NegativeBinomial(2.0, (x - 1).exp()), 1.0),
        observed(lambda x: dist.Categorical(torch.stack([1 - x, x.exp() + 5])), 1),
        observed(lambda x: dist.OrderedLogistic(0 * x, torch.stack([x, 0 * x + 1])), 0),
        observed(lambda x: dist.Beta(1 - x, 2.0), 0.5),
        with_factor(lambda x: dist.Exponential(1.0).log_prob(1 - x)),
    ],
)
def test_the_density_is_zero_where_pyro_rejects_a_point(model):
    case = Case(model)
    assert case.density.batched
    for _ in range(5):
        assert case.density.evaluate(column(0.5, 1.5, -1.0)).log_density.isfinite().tolist() == [True, False, True]
    witness_report = case.witness(column(0.0, 0.5, 1.5, -1.0), column(3.0))
    assert not witness_report.refit and list(witness_report.rejected.values()) == [0.25]
    assert f"site '{next(iter(witness_report.rejected))}'" in culprit(case.recorded.joint, torch.tensor([1.5]))


def test_a_check_that_one_part_of_the_rows_cannot_fail_is_kept_for_the_others(monkeypatch):
    monkeypatch.setattr(program_module, "PART_ROWS", 2)
    slopes = torch.tensor([1.0, -1.0, 1.0, 1.0])

    def model():
        size = normal().exp()
        with pyro.plate("rows", 4, subsample_size=1) as rows:
            pyro.sample("y", dist.Poisson(2 + slopes[rows] * size), obs=torch.zeros(4)[rows])

    assert Case(model).density.evaluate(column(0.0, 1.0)).log_density.isfinite().tolist() == [True, False]


def test_checks_that_cannot_fail_cost_nothing():
    def model():
        scale, weights = pyro.sample("scale", dist.HalfCauchy(1.0)), pyro.sample("w", dist.Dirichlet(torch.ones(3)))
        pyro.sample("y", dist.Normal(0.0, (scale**2 + 1).sqrt()), obs=torch.tensor(1.0))
        pyro.sample("k", dist.Categorical(weights), obs=torch.tensor(1))
        pyro.sample("b", dist.Bernoulli(normal().sigmoid()), obs=torch.tensor(1.0))

    assert len(Case(model).density._paths._checked_tape.outputs) == 1


def test_a_matrix_that_is_symmetric_only_at_the_initial_point_is_rejected():
    def model():
        covariance = torch.eye(2) + 0.5 * normal().tanh() * torch.ones(2, 2).triu(1)
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), covariance), obs=torch.ones(2))

    case = Case(model)
    assert case.witness(column(0.5, 1.0), column(3.0)) == (True, {"y": 1.0}, False)
    assert not case.density.evaluate(column(0.5)).log_density.isfinite()


def test_with_validation_off_the_formula_stands_and_rejections_are_reported():
    with pyro.validation_enabled(False):
        soft = Case(observed(lambda x: dist.Bernoulli(logits=x), 0.3))
        assert soft.witness(column(0.0, 1.0), column(3.0)) == (False, {}, False)
        bounded = Case(observed(lambda x: dist.Pareto((x - 1).exp(), 2.0), 1.0))
        assert bounded.witness(column(0.0, 2.0), column(3.0)) == (False, {"y": 0.5}, True)


# Unused latents


@pytest.mark.parametrize(
    ("term", "unused"),
    [
        (lambda x: 0 * x[0], [False, True, True]),
        (lambda x: -(torch.relu(x[1].abs() - 5) ** 2), [False, False, True]),
        (lambda x: -1e3 * (x[2] < -40).double(), [False, True, False]),
        (lambda x: -torch.relu(x[0] - 1) * x[1] ** 2, [False, False, True]),
    ],
)
def test_a_masked_element_is_unused_only_if_nothing_reads_it_anywhere(term, unused):
    def model():
        with pyro.plate("items", 3), poutine.mask(mask=torch.tensor([True, False, False])):
            x = normal()
        pyro.factor("f", term(x))

    assert Case(model).program.sites[0].unused.tolist() == unused


def test_an_element_with_a_flat_prior_is_not_unused():
    def model():
        with pyro.plate("items", 2), poutine.mask(mask=torch.tensor([True, False])):
            pyro.sample("x", dist.Uniform(0.0, 1.0))

    assert Case(model).program.sites[0].unused.tolist() == [False, True]


def test_an_element_that_is_read_only_at_the_posterior_is_found_by_the_witness():
    def model():
        gate = normal("gate")
        with poutine.mask(mask=False):
            x = normal()
        pyro.factor("f", torch.relu(gate - 20) * x.tanh())

    with pytest.raises(ModelError, match="masked elements of site 'x'"):
        Case(model).witness(torch.tensor([[25.0, 1.0], [26.0, -1.0]]), torch.tensor([[30.0, 3.0]]))


# Randomness

PRIVATE = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: torch.nn.functional.dropout(torch.ones(()), 0.5),
        lambda: torch.rand(()).item(),
        lambda: np.random.rand(),
        lambda: random.random(),
        lambda: PRIVATE.random(),
    ],
)
def test_randomness_that_has_no_effect_at_the_initial_point_is_seen_and_never_frozen(draw):
    case = Case(with_factor(lambda x: x * draw()))
    assert case.density.noisy and case.witness(column(1.0, 2.0), column(4.0)) == (False, {}, False)
    values = [case.density.evaluate(column(1.0, 2.0)).log_density[0].item() for _ in range(25)]
    assert len(set(values[5:])) > 1


@pytest.mark.parametrize("draw", [lambda: torch.rand(()), lambda: PRIVATE.random()])
def test_randomness_in_a_far_branch_is_found_by_the_witness(draw):
    case = Case(with_factor(lambda x: x * draw() if x > 20 else x))
    assert not case.density.noisy
    assert case.witness(column(22.0, 23.0), column(26.0)).refit and case.density.noisy


def test_a_draw_that_the_density_does_not_read_leaves_it_exact():
    assert not Case(lambda: pyro.deterministic("replica", normal() + torch.randn(()))).density.noisy


@pytest.mark.parametrize("noise", [lambda: torch.randn(()), np.random.randn, PRIVATE.normal])
def test_each_replayed_draw_has_its_own_random_numbers(noise):
    program = Program(lambda: pyro.deterministic("noisy", normal() + noise()))

    def derive(values):
        return {"noisy": run_at(program, values).sites["noisy"]["value"]}

    (found,) = over_draws(program, derive, [{"x": torch.zeros(200)}])
    assert found["noisy"].std() == pytest.approx(1, abs=0.2)


# Angles


@pytest.mark.parametrize(
    ("prior", "shape"),
    [
        (lambda: dist.VonMises(0.0, 0.01), ()),
        (lambda: dist.SineBivariateVonMises(*torch.tensor([0.0, 1.0, 0.5, 0.5, 0.1])), (2,)),
        (lambda: dist.SineSkewed(dist.VonMises(torch.zeros(1), 1.0).to_event(1), torch.tensor([0.5])), (1,)),
    ],
)
def test_an_angle_has_one_turn_with_all_of_its_mass(prior, shape):
    case = Case(lambda: pyro.sample("angle", prior()))
    axis = torch.linspace(-15, 15, 151)
    grid = torch.cartesian_prod(*[axis] * math.prod(shape)).reshape(-1, math.prod(shape))
    assert case.density.evaluate(grid, False).log_density.exp().sum() * 0.2 ** grid.shape[1] == pytest.approx(1, 1e-3)
    assert case.values(grid)["angle"].abs().max() <= math.pi
    assert case.witness(grid[70:73], grid[:1]) == (False, {}, False)


def test_angles_are_fitted_across_the_seam():
    data = torch.tensor([math.pi, -1.0])

    def model():
        with pyro.plate("angles", 2):
            pyro.sample("y", dist.VonMises(pyro.sample("angle", dist.VonMises(0.0, 1e-3)), 20.0), obs=data)

    error = quick_fit(model).sample(4000)["angle"] - data
    expected = torch.special.i1(torch.tensor(20.0)) / torch.special.i0(torch.tensor(20.0))
    assert torch.allclose(error.cos().mean(0), expected, atol=0.004) and error.sin().mean(0).abs().max() < 0.02


def test_an_angle_that_the_model_reads_as_a_number_keeps_its_seam_at_the_edge():
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("angle", dist.VonMises(2.0, 1.0)), 1.0), obs=torch.tensor(3.0))

    assert Case(model).program.sites[0].centre == 0


# Threads


def test_threads_take_turns():
    def model(datum):
        pyro.sample("y", dist.Normal(normal(), 1.0), obs=datum)

    def fitted(datum):
        result = quick_fit(model, datum, max_steps=400)
        result.check()
        return result.sample()["x"].mean(), result.predict(datum)["y"].mean()

    def started(datum):
        return (AutoWaveletCopula(model).median(datum)["x"],)

    found = {}
    jobs = [(job, torch.tensor(datum)) for job, datum in [(fitted, 4.0), (fitted, -4.0), (started, 8.0)]]
    threads = [threading.Thread(target=lambda job=job, x=x: found.update({x: job(x)})) for job, x in jobs]
    for act in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            act(thread)
    assert len(found) == 3 and all(abs(mean - datum / 2) < 0.15 for datum, means in found.items() for mean in means)
    assert not poutine.runtime.am_i_wrapped() and dist.is_validation_enabled()


# Each comparison, against a fault that only it can find


def with_fault(model, fault):
    """A case whose density is on a path that gives ``fault(x, log density)``, with the true paths behind it."""
    case = Case(model)
    density, true = case.density, case.density._path

    def faulty(points, *extras):
        return fault(points[:, 0], true.log_density(points, *extras))

    density._ladder = itertools.chain([true._replace(log_density=faulty), true], density._ladder)
    density.fall_back()
    return case


def at(point, value):
    return lambda x, log_density: torch.where(x == point, value, log_density)


POISSON = observed(lambda x: dist.Poisson(3 - x), 0.0)


@pytest.mark.parametrize(
    ("model", "fault", "found"),
    [
        (normal, lambda x, true: true + 1e-3, True),
        (normal, lambda x, true: true + 1e-5, False),
        (normal, lambda x, true: true + (x > 3), True),
        (normal, at(1.0, -math.inf), True),
        (normal, lambda x, true: true + 3 * (x - x.detach()), True),
        (POISSON, at(4.0, -5.0), True),
        (POISSON, at(4.0, -100.0), False),
        (with_factor(lambda x: -1e31 * torch.relu(x - 3)), at(4.0, -math.inf), False),
        (with_factor(lambda x: 1e12 * (x - 1)), lambda x, true: true + 1e-3 * (x == 1), False),
    ],
    ids=["small", "negligible", "far", "zero", "slope", "rejected", "remote", "overflow", "ill_conditioned"],
)
def test_a_faulty_path_is_dropped_if_the_fault_matters(model, fault, found):
    case = with_fault(model, fault)
    assert case.witness(column(0.0, 1.0), column(4.0)).refit == found
    assert case.density.batched and not case.density.differenced and not case.density.noisy
    assert not case.witness(column(0.0, 1.0), column(4.0)).refit


def test_a_large_log_density_in_float32_excuses_only_its_rounding():
    torch.set_default_dtype(torch.float32)
    for error, found in [(1e-3, False), (0.1, True)]:
        case = with_fault(with_factor(lambda x: x - 1000), lambda x, true, error=error: true + error)
        assert case.witness(column(0.0, 1.0).double(), column(4.0).double()).refit == found


def test_a_fault_at_one_size_of_batch_is_found_if_the_fit_used_that_size():
    case = with_fault(normal, lambda x, true: true + (len(x) == 7))
    for _ in range(4):
        case.density.evaluate(torch.randn(7, 1), gradient=False)
    assert case.witness(column(0.0, 1.0), column(4.0)).refit


@pytest.mark.parametrize(
    "term",
    [
        lambda b: 100 * b.sum() + 2 * b.detach().sum(),
        lambda b: 1e7 * normal("steep") + b.sum().item(),
        lambda b: 0 * b.sum() + torch.relu(b.norm() - 3).item(),
    ],
    ids=["slight", "beside_a_steep_site", "only_far_from_the_start"],
)
def test_a_missing_part_of_the_gradient_is_found_before_fitting(term):
    def model():
        pyro.factor("f", term(pyro.sample("b", dist.Normal(torch.zeros(20), 1.0).to_event(1))))

    assert Case(model).density.differenced == ["b"]


def test_a_step_in_the_density_is_not_taken_for_a_missing_gradient():
    case = Case(with_factor(lambda x: 5.0 * (x > 7.01)))
    assert not case.witness(column(7.0, 8.0), column(10.0)).refit and not case.density.differenced


def test_a_large_site_whose_gradient_is_lost_only_far_out_is_refused(monkeypatch):
    monkeypatch.setattr(density_module, "MAX_DIFFERENCED", 0)
    case = Case(with_factor(lambda x: -torch.relu(x - 20).detach().square()))
    with pytest.raises(ModelError, match="Site 'x'.*autograd cannot follow"):
        case.witness(column(22.0, 23.0), column(26.0))


def test_a_few_draws_that_break_a_matrix_constraint_are_taken_for_rounding():
    def model():
        covariance = torch.eye(2) + 1e-3 * (normal() > 7) * torch.ones(2, 2).triu(1)
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), covariance), obs=torch.ones(2))

    assert Case(model).witness(column(0.0, 8.0, 1.0), column(3.0)) == (False, {}, False)


@pytest.mark.parametrize(
    ("prior", "change", "wrong"),
    [
        (lambda: dist.Exponential(1.0), lambda value: value * (1 + 1e-6), "x"),
        (lambda: dist.Exponential(1.0), lambda value: value[:, None], "x"),
        (lambda: dist.VonMises(0.0, 1.0), lambda value: value + 2 * math.pi, None),
        (lambda: dist.VonMises(0.0, 1.0), lambda value: -value, "x"),
    ],
)
def test_values_on_a_support_must_be_the_models_own(prior, change, wrong):
    case = Case(lambda: pyro.sample("x", prior()))
    assert case.support_change(column(0.5, 1.0), change) == (wrong and f"the support of site '{wrong}' has changed")


def test_a_masked_element_that_is_read_only_at_a_far_draw_is_found():
    def model():
        gate = normal("gate")
        with poutine.mask(mask=False):
            x = normal("masked")
        pyro.factor("f", torch.relu(gate - 20) * x.tanh())

    with pytest.raises(ModelError, match="masked elements of site 'masked'"):
        Case(model).witness(torch.eye(2), torch.full((1, 2), 30.0))


def test_the_plain_model_notices_a_site_that_is_gone():
    program = Program(lambda: normal("rare") if normal() < 20 else None)
    with pytest.raises(ModelError, match="Site 'rare' appears in only some runs"):
        PlainModel(program, Shards()).read(torch.tensor([25.0, 0.0]))


def test_randomness_at_a_single_draw_is_not_hidden_by_a_shared_seed():
    case = Case(with_factor(lambda x: x * torch.rand(()) if x > 20 else x))
    assert case.witness(column(0.0, 1.0), column(26.0)).refit and case.density.noisy
