import pyro
import pyro.distributions as dist
import torch
from scipy import stats
from support import regression, regression_data

from pyro_wavecopula import AutoWaveletCopula
from pyro_wavecopula.start import first

LEVELS = [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]


def test_skewed_marginals_are_nearly_right_before_any_step(monkeypatch):
    def model():
        pyro.sample("x", dist.Gamma(torch.full([40], 0.5), 1.0).to_event(1))

    def error():
        pyro.clear_param_store()
        quantiles = AutoWaveletCopula(model).quantiles(LEVELS)["x"]
        return abs(stats.gamma(0.5).cdf(quantiles).T - LEVELS).max(1).mean()

    shaped = error()
    monkeypatch.setattr(first, "start_marginals", lambda setup, *_: setup)
    assert shaped < error() / 2


def test_a_gaussian_posterior_keeps_gaussian_marginals():
    guide = AutoWaveletCopula(regression)
    guide(*regression_data())
    assert guide.setup.family.start_shapes is None
