"""The continuous distribution, against closed forms and quadrature."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from pyro_wavecopula.transformation import TransformedContinuous

STEPS = torch.tensor([0.3, 2.0, 0.05, 0.01, 1.5, 0.2], dtype=torch.float64)
BASELINES = [("normal", stats.norm), ("logistic", stats.logistic)]


@pytest.mark.parametrize("baseline, truth", BASELINES)
@pytest.mark.parametrize("degree", [1, 8])
@pytest.mark.parametrize("dtype, tolerance", [(torch.float32, 1e-6), (torch.float64, 1e-12)])
def test_a_linear_h_is_ordinary_regression_far_into_both_tails(baseline, truth, degree, dtype, tolerance):
    # h(y) = (y + 2) / 2, so the mean is 3 and the scale is 2.
    response = TransformedContinuous(torch.full([degree], 4 / degree, dtype=dtype), -2.5, -2, 6, baseline=baseline)
    truth = truth(3, 2)
    y = torch.tensor([-1e6, -300, -20, -2, 0.5, 3, 6, 25, 1e6], dtype=dtype, requires_grad=True)
    points = y.detach().double().numpy()
    log_prob = response.log_prob(y)
    assert log_prob.dtype == response.sample().dtype == dtype
    np.testing.assert_allclose(log_prob.detach(), truth.logpdf(points), tolerance)
    score = (3 - points) / 4 if baseline == "normal" else np.tanh((3 - points) / 4) / 2
    np.testing.assert_allclose(torch.autograd.grad(log_prob.sum(), y)[0], score, tolerance, tolerance)
    np.testing.assert_allclose(response.cdf(y.detach()), truth.cdf(points), tolerance, 1e-37)
    levels = torch.tensor([0, 1e-30, 0.01, 0.5, 0.9, 1 - 1e-6, 1], dtype=dtype)
    np.testing.assert_allclose(response.icdf(levels), truth.ppf(levels.double()), tolerance, tolerance)
    assert response.cdf(torch.tensor([-np.inf, np.inf])).tolist() == [0, 1]


@pytest.mark.parametrize("baseline, truth", BASELINES)
def test_the_density_integrates_to_the_cdf_and_to_one(baseline, truth, float64):
    response = TransformedContinuous(STEPS, -1.5, 1, 4, baseline=baseline)
    edges = [-np.inf, 0, 1, 2.2, 4, 7, np.inf]
    masses = [integrate.quad(lambda y: response.log_prob(y).exp(), a, b)[0] for a, b in zip(edges, edges[1:])]
    np.testing.assert_allclose(np.cumsum(masses), [*response.cdf(edges[1:-1]), 1], rtol=1e-7)
    h = stats.binom.sf(np.arange(6), 6, 0.4) @ STEPS.numpy()
    assert response.cdf(2.2).item() == pytest.approx(truth.cdf(h - 1.5), rel=1e-12)


@pytest.mark.parametrize("baseline", ["normal", "logistic"])
def test_quantiles_and_samples_follow_the_cdf(baseline, float64):
    response = TransformedContinuous(STEPS, -1.5, 1, 4, baseline=baseline)
    levels = torch.linspace(0.001, 0.999, 50)
    np.testing.assert_allclose(response.cdf(response.icdf(levels)), levels, rtol=1e-12)
    assert stats.kstest(response.sample([5000]), lambda y: response.cdf(y).numpy()).pvalue > 0.01


@pytest.mark.parametrize("method, values", [("log_prob", [-1, 1.5, 3, 9]), ("icdf", [0.001, 0.3, 0.8, 0.9999])])
def test_gradients_match_finite_differences(method, values, float64):
    inputs = [STEPS.clone(), torch.tensor(-1.5), torch.tensor(values)]
    assert torch.autograd.gradcheck(
        lambda steps, shift, value: getattr(TransformedContinuous(steps, shift, 1, 4), method)(value),
        [tensor.requires_grad_() for tensor in inputs],
        atol=1e-4,
    )


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"steps": STEPS.log()}, "parameter steps"),
        ({"steps": torch.tensor(1.0)}, "steps must be a vector"),
        ({"steps": torch.ones(2, 6), "shift": torch.zeros(2, 5)}, r"\(draws, 1, size\)"),
        ({"shift": np.nan}, "parameter shift"),
        ({"low": 4}, "low < high"),
        ({"low": torch.zeros(3)}, "low must be one fixed number"),
        ({"high": torch.tensor(4.0, requires_grad=True)}, "high must be one fixed number"),
        ({"baseline": "probit"}, "'normal', 'logistic'"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        TransformedContinuous(**{"steps": STEPS, "shift": 0.0, "low": 1, "high": 4} | changes)
