"""The bases and the smoothness prior, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import stats

from pyro_wavecopula.transformation import bernstein, monotone_bernstein, smoothness_tril


def test_the_bases_are_binomial_probabilities():
    x, k = torch.linspace(2, 6, 9, dtype=torch.float64), np.arange(1, 8)
    t = ((x - 2) / 4).numpy()[:, None]
    np.testing.assert_allclose(bernstein(x, 7, 2, 6), stats.binom.pmf(k, 7, t), atol=1e-12)
    np.testing.assert_allclose(monotone_bernstein(x, 7, 2, 6), stats.binom.sf(k - 1, 7, t), atol=1e-12)


def test_the_prior_penalises_third_differences_along_each_curve():
    curves = np.random.default_rng(0).normal(size=(6, 2))
    whitened = np.linalg.solve(smoothness_tril(6, curves=2).double(), curves.ravel())
    penalty = (np.diff(curves, 3, axis=0) ** 2).sum() + 1e-4 * (curves**2).sum()
    assert whitened @ whitened == pytest.approx(penalty, rel=1e-3)


def test_a_high_degree_does_not_overflow_float32():
    x = torch.linspace(0, 1, 9)
    basis = bernstein(x, 300, 0, 1)
    assert basis.dtype == torch.float32
    np.testing.assert_allclose(basis, stats.binom.pmf(np.arange(1, 301), 300, x.double()[:, None]), 1e-6, 1e-37)


@pytest.mark.parametrize("x", [[-3, 1, 9], np.array([-3.0, 1.0, 9.0]), torch.tensor([-3, 1, 9])])
def test_other_arrays_take_the_default_dtype_and_the_basis_is_flat_beyond_its_range(x):
    torch.testing.assert_close(bernstein(x, 2, 0, 2), torch.tensor([[0, 0], [0.5, 0.25], [0, 1]]))


@pytest.mark.parametrize(
    "function, args, message",
    [
        (bernstein, (0.5, 0, 0, 1), "degree must be an integer"),
        (bernstein, (0.5, 2.5, 0, 1), "degree must be an integer"),
        (bernstein, (0.5, 5000, 0, 1), "at most 1000"),
        (monotone_bernstein, (0.5, 3, 1, 1), "low < high"),
        (monotone_bernstein, (0.5, 3, 0, np.inf), "finite"),
        (monotone_bernstein, (0.5, 3, torch.tensor(np.nan), 1), "finite"),
        (smoothness_tril, (0,), "size"),
        (smoothness_tril, (5, 0), "curves"),
        (smoothness_tril, (5, 1, -1), "order"),
        (smoothness_tril, (5, 1, 2, 0.0), "ridge"),
    ],
)
def test_a_bad_argument_is_named(function, args, message):
    with pytest.raises(ValueError, match=message):
        function(*args)
