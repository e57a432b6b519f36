"""The BCTM's bases, prior and count distribution, against SciPy and closed forms."""

import numpy as np
import pytest
import torch
from plumbing.transformation import TransformedCount, bernstein, monotone_bernstein, smoothness_tril
from scipy import stats

H = torch.tensor([-1.5, -0.4, 0.1, 0.9, 2.0], dtype=torch.float64)
SHIFT = torch.tensor([-2.0, 0.0, 0.7], dtype=torch.float64)
COUNTS = torch.arange(6.0, dtype=torch.float64)[:, None]
CDF = np.vstack([stats.norm.cdf(H[:, None] + SHIFT), np.ones(3)])
PMF = np.diff(CDF, axis=0, prepend=0)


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


def test_the_pmf_sums_to_one_and_matches_the_cdf_from_zero_up():
    counts = TransformedCount(H, SHIFT)
    pmf = counts.log_prob(COUNTS).exp()
    np.testing.assert_allclose(pmf, PMF, atol=1e-12)
    np.testing.assert_allclose(pmf.sum(0), 1)
    np.testing.assert_allclose(counts.cdf(COUNTS), CDF)
    np.testing.assert_allclose(counts.cdf(torch.tensor(-1.0)), 0)
    np.testing.assert_allclose(counts.mean, (COUNTS.numpy() * PMF).sum(0))


def test_quantiles_and_samples_follow_the_cdf():
    counts = TransformedCount(H, SHIFT)
    for level in [0.01, 0.3, 0.5, 0.99]:
        assert counts.icdf(torch.tensor(level)).tolist() == (level <= CDF).argmax(0).tolist()
    torch.manual_seed(0)
    frequencies = (counts.sample([20_000])[:, None] == COUNTS).double().mean(0)
    np.testing.assert_allclose(frequencies, PMF, atol=0.012)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_both_far_tails_keep_their_precision(dtype):
    shift = torch.tensor([-30.0, 30.0], dtype=dtype, requires_grad=True)
    log_prob = TransformedCount(H.to(dtype), shift).log_prob(COUNTS.to(dtype))
    # This far out, an interval's probability is that of its end nearer zero, to within exp(-15).
    np.testing.assert_allclose(log_prob[:-1, 0].detach(), stats.norm.logcdf(H - 30), rtol=1e-5)
    np.testing.assert_allclose(log_prob[1:, 1].detach(), stats.norm.logsf(H + 30), rtol=1e-5)
    assert torch.autograd.grad(log_prob.sum(), shift)[0].isfinite().all()


def test_gradients_match_finite_differences():
    inputs = H.clone().requires_grad_(), SHIFT.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda h, shift: TransformedCount(h, shift).log_prob(COUNTS), inputs)


def test_a_batch_of_transformations_gives_each_one_its_own_result():
    batch, y = torch.stack([H, 2 * H]), torch.tensor([0.0, 3.0, 5.0])
    each = torch.stack([TransformedCount(h, SHIFT).log_prob(y) for h in batch])
    torch.testing.assert_close(TransformedCount(batch[:, None], SHIFT).log_prob(y), each)


@pytest.mark.parametrize("count", [-1.0, 0.5, 6.0])
def test_a_value_outside_the_support_is_refused(count):
    with pytest.raises(ValueError, match="support"):
        TransformedCount(H, SHIFT, validate_args=True).log_prob(torch.tensor(count))
