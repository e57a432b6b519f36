"""The count distribution, against SciPy, closed forms and arbitrary precision."""

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats

from pyro_wavecopula.transformation import TransformedCount, monotone_bernstein

H = torch.tensor([-1.5, -0.4, 0.1, 0.9, 2.0], dtype=torch.float64)
SHIFT = torch.tensor([-2.0, 0.0, 0.7], dtype=torch.float64)
COUNTS = torch.arange(6.0, dtype=torch.float64)[:, None]
CDF = np.vstack([stats.norm.cdf(H[:, None] + SHIFT), np.ones(3)])
PMF = np.diff(CDF, axis=0, prepend=0)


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


def exact_log_interval(lower, upper, baseline):
    if lower + upper > 0:
        lower, upper = -upper, -lower
    cdf = mpmath.ncdf if baseline == "normal" else lambda z: 1 / (1 + mpmath.exp(-z))
    return mpmath.log(cdf(upper) - cdf(lower))


@pytest.mark.parametrize("baseline", ["normal", "logistic"])
@pytest.mark.parametrize("dtype, tolerance", [(torch.float32, 1e-6), (torch.float64, 1e-7)])
def test_intervals_of_any_width_and_place_have_exact_probabilities_and_gradients(baseline, dtype, tolerance):
    h = torch.tensor([0, 1e-20, 1e-9, 1e-4, 0.009, 0.02, 1, 50, 1e7], dtype=dtype)
    cuts = [-mpmath.inf, *map(mpmath.mpf, h.tolist()), mpmath.inf]
    for place in [-1e9, -3e4, -200.0, -6.0, -0.5, 0.0, 2.0, 15.0, 900.0, 1e6]:
        shift = torch.full([10], place, dtype=dtype, requires_grad=True)
        log_prob = TransformedCount(h, shift, baseline=baseline).log_prob(torch.arange(10))
        assert log_prob.dtype == dtype
        with mpmath.workdps(80):
            nudge = mpmath.mpf(10) ** -20
            here, there = (
                np.array([exact_log_interval(a + at, b + at, baseline) for a, b in zip(cuts, cuts[1:])])
                for at in (place, place + nudge)
            )
            slopes = ((there - here) / nudge).astype(float)
        np.testing.assert_allclose(log_prob.detach(), here.astype(float), tolerance, 1e-12)
        np.testing.assert_allclose(torch.autograd.grad(log_prob.sum(), shift)[0], slopes, 10 * tolerance, 1e-9)


def test_steps_give_probabilities_that_a_float32_h_cannot_resolve():
    steps = torch.tensor([8.0, 1e-3, 1e-4, 1e-4], requires_grad=True)
    basis = stats.binom.sf(np.arange(4), 4, np.linspace(0, 1, 2001)[:, None])
    expected = np.diff(stats.norm.cdf(basis @ steps.detach().double().numpy() - 7), prepend=0, append=1)
    log_prob = TransformedCount.from_steps(steps, -7.0, high=2000).log_prob(torch.arange(2002))
    assert log_prob.dtype == torch.float32
    np.testing.assert_allclose(log_prob.detach(), np.log(expected), rtol=1e-6)

    rounded = TransformedCount(monotone_bernstein(torch.arange(2001), 4, 0, 2000) @ steps, -7.0, validate_args=True)
    assert (rounded.h.diff() <= 0).any()
    assert torch.autograd.grad(rounded.log_prob(torch.arange(2002)).sum(), steps)[0].isfinite().all()


@pytest.mark.parametrize("baseline", ["normal", "logistic"])
def test_the_quantile_of_a_cumulative_probability_is_its_count(baseline):
    counts = TransformedCount(H.float(), SHIFT.float(), baseline=baseline)
    assert torch.equal(counts.icdf(counts.cdf(COUNTS)), counts.enumerate_support())
    assert counts.cdf(torch.tensor([-np.inf, -0.5, np.inf])).tolist() == [0, 0, 1]


def test_without_validation_a_value_outside_the_support_is_impossible():
    assert (TransformedCount(H, SHIFT, validate_args=False).log_prob(torch.tensor([-1, 0.5, 6])) == -np.inf).all()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: TransformedCount(H.flip(0), 0.0), "parameter h .* Increasing"),
        (lambda: TransformedCount(H, 0.0).log_prob(torch.tensor(9)), "5 or more"),
        (lambda: TransformedCount(H, 0.0).icdf(torch.tensor(95.0)), "between 0 and 1"),
        (lambda: TransformedCount.from_steps(H, 0.0, 10), "parameter steps"),
        (lambda: TransformedCount.from_steps(H.exp(), 0.0, 2.5), "high must be an integer"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
