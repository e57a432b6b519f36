import math

import numpy as np
import pytest
import pywt
import torch
from scipy import stats

from pyro_wavecopula import WaveletMarginal
from pyro_wavecopula.family.basis import coefficient_count, idwt_matrix

pytestmark = pytest.mark.usefixtures("float64")
FORMS = pytest.mark.parametrize(
    ("base", "wavelet", "knots"),
    [
        ("normal", "db2", 64),
        ("uniform", "db2", 64),
        ("normal", "haar", 16),
        ("normal", "sym4", 31),
        ("uniform", "coif1", 9),
    ],
)


def random_marginal(base="normal", wavelet="db2", knots=64, batch=(3,)):
    coefficients = (0.3 * torch.randn(*batch, coefficient_count(wavelet, knots)).cumsum(-1)).exp()
    return WaveletMarginal(
        torch.randn(batch), torch.rand(batch) + 0.5, coefficients, base=base, wavelet=wavelet, knots=knots
    )


def grid_over(marginal):
    reach = 4 if marginal.base == "uniform" else 10
    return marginal.loc + marginal.scale * torch.linspace(-reach, reach, 40_001)[:, None]


@pytest.mark.parametrize("wavelet", ["haar", "db2", "db5", "sym4", "coif2"])
def test_idwt_matrix_matches_pywavelets_whatever_the_default_dtype(wavelet):
    torch.set_default_dtype(torch.float32)
    coefficients = np.random.default_rng(0).normal(size=coefficient_count(wavelet, 40))
    assert np.allclose(
        coefficients @ idwt_matrix(wavelet, 40).numpy(), pywt.idwt(coefficients, None, wavelet), atol=1e-13
    )


@FORMS
def test_density_integrates_to_its_cdf_and_to_one(base, wavelet, knots):
    marginal = random_marginal(base, wavelet, knots)
    grid = grid_over(marginal)
    integral = torch.cumulative_trapezoid(marginal.log_prob(grid).exp(), grid, dim=0)
    assert torch.allclose(integral[-1], torch.ones(3), atol=1e-5)
    assert torch.allclose(integral, marginal.cdf(grid[1:]), atol=1e-5)


@FORMS
def test_cdf_inverts_icdf(base, wavelet, knots):
    marginal = random_marginal(base, wavelet, knots)
    levels = torch.tensor([1e-9, 1e-3, 0.2, 0.5, 0.77, 0.999, 1 - 1e-9])[:, None]
    assert torch.allclose(marginal.cdf(marginal.icdf(levels)), levels.expand(-1, 3), rtol=1e-5, atol=0)


@FORMS
def test_draws_follow_the_cdf(base, wavelet, knots):
    marginal = random_marginal(base, wavelet, knots)
    assert stats.ks_1samp(marginal.cdf(marginal.sample((3000,))).ravel(), stats.uniform.cdf).pvalue > 0.001


@pytest.mark.parametrize("base", ["normal", "uniform"])
@pytest.mark.parametrize("method", ["log_prob", "cdf", "icdf"])
def test_gradients_match_finite_differences(base, method):
    start = random_marginal(base, knots=12, batch=(2,))
    value = 0.05 + 0.9 * torch.rand(4, 2)
    inputs = [
        x.clone().requires_grad_()
        for x in (start.loc, start.scale, start.coefficients, value if method == "icdf" else start.icdf(value))
    ]
    assert torch.autograd.gradcheck(lambda a, b, c, x: getattr(WaveletMarginal(a, b, c, base=base), method)(x), inputs)


def test_constant_coefficients_give_a_normal_far_into_both_tails():
    marginal, normal = WaveletMarginal(1.0, 2.0, torch.full((33,), 0.7)), stats.norm(1, 2)
    x = torch.linspace(-50, 50, 101)
    assert np.allclose(marginal.log_prob(x), normal.logpdf(x), rtol=1e-10)
    assert np.allclose(marginal.cdf(x), normal.cdf(x), rtol=1e-8, atol=0)
    assert torch.allclose(marginal.from_normal(x), 1 + 2 * x, atol=1e-8)
    assert marginal.icdf(torch.tensor([0.0, 1.0])).tolist() == [-math.inf, math.inf]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_and_gradients_are_finite_in_the_far_tails(dtype):
    coefficients = torch.randn(33, dtype=dtype).requires_grad_()  # With signs that change, so r has near zeros.
    x = torch.tensor([-1e4, -45, -9, -5.4, 0, 5.4, 9, 45, 1e4], dtype=dtype, requires_grad=True)
    for method in ("log_prob", "cdf", "from_normal"):
        value = getattr(WaveletMarginal(0.0, 1.0, coefficients), method)(x)
        assert value.dtype == dtype and value.isfinite().all()
        assert all(g.isfinite().all() for g in torch.autograd.grad(value.sum(), [x, coefficients]))
    assert (WaveletMarginal(0.0, 1.0, coefficients).from_normal(x).diff() > 0).all()


@pytest.mark.parametrize("base", ["normal", "uniform"])
def test_quadrature_entropy_is_near_the_exact_one(base):
    marginal = WaveletMarginal(torch.zeros(1), 2.0, (-(torch.linspace(-1.5, 2, 33) ** 2)).exp(), base=base)
    grid = grid_over(marginal)
    log_prob = marginal.log_prob(grid)
    assert torch.allclose(marginal.entropy(), -torch.trapezoid(log_prob.exp() * log_prob, grid, dim=0), atol=0.01)


def test_values_broadcast_against_the_batch():
    marginal, x = random_marginal(batch=(3, 1)), torch.randn(2, 1, 4)
    assert torch.allclose(marginal.log_prob(x), marginal.expand((3, 4)).log_prob(x.expand(2, 3, 4)))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"wavelet": "bior2.2"}, "orthogonal"), ({"base": "t"}, "base must"), ({"knots": 32}, "take 17 coefficients")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        WaveletMarginal(0.0, 1.0, torch.ones(33), **options)
