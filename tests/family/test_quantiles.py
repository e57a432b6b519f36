"""The C extension's inverse CDF against torch's, whose derivatives come from autograd."""

import math
from functools import partial

import pytest
import torch

from pyro_wavecopula import WaveletMarginal
from pyro_wavecopula.family import quantiles as module
from pyro_wavecopula.family.basis import coefficient_count
from pyro_wavecopula.family.quantiles import quantiles
from pyro_wavecopula.family.shapes import Shapes
from pyro_wavecopula.tapes.native import library

pytestmark = pytest.mark.usefixtures("float64")
EDGES = [0.0, 1e-300, -1e-9, 5.0, -5.0, 8.0, -12.0, 29.9, -29.9, 30.5, -45.0]


def each_instruction_set(monkeypatch):
    extension, calls = library._extension(), []

    def run(level, *args):
        calls.append(level)
        extension.quantiles(level, *args)

    assert module._agrees_with_torch()
    for level in range(extension.BEST_LEVEL + 1):
        monkeypatch.setattr(module, "interpreter", lambda name, level=level: partial(run, level))
        yield
        assert calls[-1] == level


def with_gradients(function, logs, x, wavelet, knots):
    logs, x = logs.clone().requires_grad_(), x.clone().requires_grad_()
    found = function(Shapes(logs.exp(), wavelet, "normal", knots), x, True)
    return [*found, *torch.autograd.grad((found.w * x.detach().cos()).sum(), [logs, x])]


@pytest.mark.parametrize("roughness", [0.0, 0.3, 1.5])
@pytest.mark.parametrize(("wavelet", "knots", "densities", "points"), [("db2", 64, 7, 301), ("haar", 16, 3, 0)])
def test_values_and_derivatives_equal_torchs(roughness, wavelet, knots, densities, points, monkeypatch):
    logs = roughness * torch.randn(densities, coefficient_count(wavelet, knots))
    x = torch.cat([2 * torch.randn(points, densities), torch.tensor(EDGES)[:, None].expand(-1, densities)]).T
    expected = with_gradients(module._by_torch, logs, x, wavelet, knots)
    for _ in each_instruction_set(monkeypatch):
        found = with_gradients(quantiles, logs, x, wavelet, knots)
        torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-9)
        torch.testing.assert_close(found[0], expected[0], rtol=1e-12, atol=1e-11)
        assert torch.equal(quantiles(Shapes(logs.exp(), wavelet, "normal", knots), x).w, found[0])


def test_constant_coefficients_give_the_normal_to_rounding(monkeypatch):
    x = torch.linspace(-35, 35, 7001)[None]
    for _ in each_instruction_set(monkeypatch):
        found = quantiles(Shapes(torch.ones(1, 33), "db2", "normal", 64), x)
        torch.testing.assert_close(found.w, x, rtol=1e-13, atol=1e-13)
        torch.testing.assert_close(found.log_density, -(x**2 + math.log(2 * math.pi)) / 2, rtol=1e-12, atol=1e-12)


def test_a_number_that_is_not_finite_spoils_only_its_own_result():
    coefficients, x = torch.rand(4, 33) + 0.5, torch.randn(4, 3)
    coefficients[0, 5], coefficients[1, 5] = math.nan, math.inf
    x[2] = torch.tensor([math.nan, math.inf, -math.inf])
    shapes = Shapes(coefficients, "db2", "normal", 64)
    torch.testing.assert_close(quantiles(shapes, x).w, shapes.from_normal(x).w, equal_nan=True)
    assert quantiles(shapes, x[:, :0]).w.shape == (4, 0)


def test_a_second_derivative_is_right():
    def w(coefficients, x):
        return quantiles(Shapes(coefficients, "db2", "normal", 16), x + coefficients[:, :1], True).w

    inputs = (torch.rand(2, 9) + 1).requires_grad_(), torch.randn(2, 2, requires_grad=True)
    assert torch.autograd.gradcheck(w, inputs) and torch.autograd.gradgradcheck(w, inputs)


def test_torchs_function_transforms_see_through_it():
    marginal, x = WaveletMarginal(0.0, 2.0, torch.rand(33) + 0.5), torch.randn(5)
    torch.testing.assert_close(torch.vmap(marginal.from_normal)(x), marginal.from_normal(x))
    slopes = (marginal.from_normal(x + 1e-6) - marginal.from_normal(x - 1e-6)) / 2e-6
    with torch.autograd.forward_ad.dual_level():
        dual = marginal.from_normal(torch.autograd.forward_ad.make_dual(x, torch.ones(5)))
        torch.testing.assert_close(torch.autograd.forward_ad.unpack_dual(dual).tangent, slopes, rtol=1e-5, atol=1e-6)


def test_a_build_that_disagrees_with_torch_is_not_used(monkeypatch):
    monkeypatch.setattr(module, "_agrees_with_torch", module._agrees_with_torch.__wrapped__)
    monkeypatch.setattr(module, "FAR", 3.0)
    shapes, x = Shapes(torch.rand(2, 33) + 0.5, "db2", "normal", 64), 4 * torch.randn(2, 20)
    assert torch.equal(quantiles(shapes, x).w, shapes.from_normal(x).w)


def test_a_first_use_inside_vmap_works():
    marginal, x = WaveletMarginal(0.0, 2.0, torch.rand(33) + 0.5), torch.randn(5)
    module._agrees_with_torch.cache_clear()
    found = torch.vmap(lambda shift: shift + marginal.from_normal(x))(torch.zeros(1))
    torch.testing.assert_close(found[0], marginal.from_normal(x))
    assert module._agrees_with_torch()
