"""The response distributions under Pyro's plates and masks, under vmap and the recorder, and in a whole fit."""

import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

from pyro_wavecopula import fit
from pyro_wavecopula.tapes.record import record_pure
from pyro_wavecopula.transformation import TransformedContinuous, TransformedCount

Y = torch.tensor([0.0, 2.0, 3.0, 4.0])


@pytest.fixture(params=["continuous", "table", "steps"])
def kind(request):
    return request.param


@pytest.fixture(params=["normal", "logistic"])
def response(request, kind):
    return {
        "continuous": lambda steps, shift: TransformedContinuous(steps, shift, 0, 3, baseline=request.param),
        "table": lambda steps, shift: TransformedCount(steps.cumsum(-1), shift, baseline=request.param),
        "steps": lambda steps, shift: TransformedCount.from_steps(steps, shift, 3, baseline=request.param),
    }[kind]


def test_plates_expand_every_method_and_masks_drop_rows(response):
    steps, keep = torch.rand(2, 1, 4) + 0.1, torch.tensor([True, False, True, True])

    def model():
        with pyro.plate("draws", 2, dim=-2), pyro.plate("rows", 4, dim=-1), poutine.mask(mask=keep):
            pyro.sample("y", response(steps, -1.0), obs=Y)

    trace = poutine.trace(model).get_trace()
    expanded = pickle.loads(pickle.dumps(trace.nodes["y"]["fn"]))
    each = [response(row[0], -1.0) for row in steps]
    torch.testing.assert_close(trace.log_prob_sum(), sum(one.log_prob(Y[keep]).sum() for one in each))
    for method, value in [("log_prob", 2.0), ("cdf", 2.0), ("icdf", 0.7)]:
        expected = torch.stack([getattr(one, method)(value) for one in each])
        torch.testing.assert_close(getattr(expanded, method)(value), expected[:, None].expand(2, 4))
    assert expanded.sample([3]).shape == (3, 2, 4)
    with pytest.raises(ValueError, match="cannot expand"):
        response(steps, -1.0).expand([4])


@pytest.mark.parametrize("method, value", [("log_prob", 2.0), ("cdf", 2.0), ("icdf", 0.3)])
def test_a_scalar_value_is_as_precise_as_a_vector_of_them(response, method, value):
    """torch lets a float32 vector decide the dtype of its sum with a float64 scalar."""
    evaluate = getattr(response(torch.full([4], 0.01), torch.tensor([-5000.3, -3.3, 0.1, 700.7])), method)
    assert torch.equal(evaluate(torch.tensor(value)), evaluate(torch.full([4], value)))


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap_and_a_recording_give_the_plain_density_and_gradient(response):
    def log_density(point):
        return response(point[:4].exp(), point[4:]).log_prob(Y).sum()

    def with_gradient(point):
        return [value := log_density(point), torch.autograd.grad(value, point)[0]]

    points = 3 * torch.randn(5, 8)
    expected = [torch.stack(part) for part in zip(*(with_gradient(row.clone().requires_grad_()) for row in points))]
    with pyro.validation_enabled(False):
        gradients, values = torch.vmap(torch.func.grad_and_value(log_density))(points)
        recording = record_pure(with_gradient, torch.zeros(8, requires_grad=True))
    assert not recording.fault
    torch.testing.assert_close([values, gradients], expected)
    torch.testing.assert_close([torch.stack(part) for part in zip(*map(recording.tape, points))], expected)


def test_a_fit_with_a_linear_h_has_the_posterior_and_predictions_of_a_normal_mean():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", TransformedContinuous(torch.ones(3), -mean, 0, 3), obs=y)

    result = fit(model, Y, seed=0, progress=False)
    assert stats.kstest(result.sample(4000)["mean"], stats.norm(1.8, 0.2**0.5).cdf).statistic < 0.04
    predicted = result.predict(None, num_samples=4000)["y"]
    assert stats.kstest(predicted[:, 0], stats.norm(1.8, 1.2**0.5).cdf).statistic < 0.04
    assert np.corrcoef(predicted.T)[0, 1] == pytest.approx(0.2 / 1.2, abs=0.05)
