import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from support import recorded_model

from pyro_wavecopula.model.density import density
from pyro_wavecopula.model.density.gradients import Gradients, kernel_cost
from pyro_wavecopula.model.witness.reconcile import checked_density
from pyro_wavecopula.tapes.native import formulas
from pyro_wavecopula.tapes.native.kernel import Kernel
from pyro_wavecopula.tapes.native.library import SWITCH
from pyro_wavecopula.tapes.record import record


@pytest.fixture(autouse=True)
def with_kernels(monkeypatch, float64):
    monkeypatch.delenv(SWITCH, raising=False)


def quartic(points):
    return -(points**4).sum(1)


def assert_right(route, fn, sizes=(5, 5, 5, 1, 17, 5, 5, 5, 5), dtype=torch.float64):
    for size in sizes:
        points = torch.randn(size, 3, dtype=dtype, requires_grad=True)
        expected = fn(points)
        values, gradient = route(points)
        torch.testing.assert_close(values, expected)
        torch.testing.assert_close(gradient, torch.autograd.grad(expected.sum(), points)[0])
        torch.testing.assert_close(route(points, gradient=False)[0], expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_kernel_serves_every_batch_size_without_calling_the_function(dtype):
    calls = []
    route = Gradients(lambda points: calls.append(1) or quartic(points))
    assert_right(route, quartic, [4, 4, 4], dtype)
    calls.clear()
    assert_right(route, quartic, [1, 7, 8, 9, 300], dtype)
    assert not calls


@pytest.mark.parametrize(
    "fn",
    [
        lambda points: quartic(points - points.mean(0)),
        lambda points: quartic(points) * len(points),
        lambda points: quartic(points) * torch.arange(1, len(points) + 1),
        lambda points: quartic(points) * (2 if points[0, 0] > 0 else 1),
    ],
)
def test_a_function_that_one_row_does_not_describe_gets_no_kernel(fn):
    route = Gradients(fn)
    assert_right(route, fn, [1, 1, 1, 5, 5, 5, 5, 5, 1, 5])
    assert route.routes[True].by_kernel.kernel is None


def test_a_wrong_formula_is_caught(monkeypatch):
    monkeypatch.setitem(formulas.FORMULAS, "neg", lambda x: x * -1.000001)
    route = Gradients(quartic)
    assert_right(route, quartic)
    assert route.routes[True].by_kernel.declined and route.routes[True].by_tape.tapes


def test_rows_that_fail_are_no_evidence_and_keep_their_kind_of_failure():
    route = Gradients(lambda points: points.log().sum(1))
    for _ in range(4):
        route(-torch.ones(3, 2))
    assert not route.routes[True].by_kernel.serves(1)
    for _ in range(2):
        values = route(torch.tensor([[1.0, 1.0], [0.0, 1.0], [-1.0, 1.0], [1.0, math.e]]))[0]
        torch.testing.assert_close(values, torch.tensor([0, -math.inf, math.nan, 1]), equal_nan=True)
    assert route.routes[True].by_kernel.serves(4)


@pytest.mark.parametrize("noise", [lambda: torch.randn(()), lambda: np.random.randn()])
def test_noise_is_never_frozen(noise):
    route = Gradients(lambda points: quartic(points) + noise())
    assert len({route(torch.ones(2, 3))[0][0].item() for _ in range(10)}) == 10


class Attached(torch.autograd.Function):
    @staticmethod
    def forward(ctx, points, route):
        values, ctx.gradient = route(points)
        return values

    @staticmethod
    def backward(ctx, weights):
        return weights[:, None] * ctx.gradient, None


@pytest.mark.parametrize("inner_calls", [0, 3])
@pytest.mark.parametrize("outer_extras", [[], [torch.ones(1)]])
def test_one_may_be_called_within_another(inner_calls, outer_extras):
    inner = Gradients(quartic)
    for _ in range(inner_calls):
        inner(torch.randn(4, 3))
    outer = Gradients(lambda points, *_: Attached.apply(points.sin(), inner) + points[:, 0])
    assert_right(lambda points, **options: outer(points, outer_extras, **options), lambda x: quartic(x.sin()) + x[:, 0])
    assert outer.routes[True].by_tape.tapes if outer_extras else outer.routes[True].by_kernel.serves(2)


def test_without_the_interpreter_tapes_remain(monkeypatch):
    monkeypatch.setenv(SWITCH, "")
    route = Gradients(quartic)
    assert_right(route, quartic)
    assert route.routes[True].by_kernel.declined and route.routes[True].by_tape.tapes


def test_a_bernoulli_likelihood_keeps_its_gradient_in_both_arguments():
    def likelihood(point):
        logits = point[:2] * torch.tensor([1.0, 300.0])
        return torch.distributions.Bernoulli(logits=logits, validate_args=False).log_prob(point[2].expand(2)).sum()

    route = Gradients(torch.vmap(likelihood))
    assert_right(route, lambda points: torch.stack([likelihood(point) for point in points]))
    assert route.routes[True].by_kernel.serves(2)


def test_a_model_too_large_for_plain_batches_gives_its_kernel_whole_ones(monkeypatch):
    monkeypatch.setattr(density, "CHUNK_ELEMENTS", 1)
    found = checked_density(recorded_model(lambda: pyro.sample("x", dist.Normal(torch.ones(3), 2.0).to_event(1))))
    sizes, call = [], Gradients.__call__
    monkeypatch.setattr(Gradients, "__call__", lambda *args: sizes.append(len(args[1])) or call(*args))
    for points in torch.randn(3, 32, 3):
        torch.testing.assert_close(found.evaluate(points).gradient, (1 - points) / 4)
    assert sizes[-1] == 32


def test_values_come_from_the_gradients_kernel_without_the_backward_pass():
    calls = []
    route = Gradients(lambda points: calls.append(1) or quartic(points.sin()))
    for points in torch.randn(2, 4, 3):
        route(points)
    calls.clear()
    points = torch.randn(9, 3)
    torch.testing.assert_close(route(points, gradient=False), [quartic(points.sin())])
    kernel = route.routes[True].by_kernel.kernel
    assert not calls and len(kernel.first.code.segments[0]) < len(kernel.code.segments[0])


def test_a_value_kernel_that_disagrees_is_caught(monkeypatch):
    call = Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda self, rows: call(self, rows if self.first else rows + 1e-3))
    route = Gradients(quartic)
    assert_right(route, quartic)
    assert route.routes[True].by_kernel.declined


def test_values_get_their_own_kernel_if_the_gradients_calls_torch():
    route = Gradients(lambda points: quartic(points.asinh()))
    assert_right(route, lambda points: quartic(points.asinh()))
    assert route.routes[True].by_kernel.kernel.first is None and route.routes[False].by_kernel.serves(2)


def test_only_a_model_on_the_cpu_is_priced_as_a_kernel():
    tape = record(lambda points: [quartic(points)], torch.ones(1, 3)).tape
    assert kernel_cost(tape, torch.device("cpu")) and kernel_cost(tape, torch.device("cuda")) is None
