"""Our own runs of a model must leave no mark on it."""

import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from support import quick_fit, train
from torch import nn

from pyro_wavecopula import AutoWaveletCopula

X = 5 + torch.linspace(-1, 1, 24).view(3, 2, 4).square()


class Counter(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("written", torch.zeros(2))
        self.register_buffer("assigned", torch.zeros(()))
        self.number = 0

    def forward(self, x):
        self.written[1] += 1
        self.assigned = self.assigned + 1
        self.number += 1
        return x

    def get_extra_state(self):
        return self.number


LAYERS = {
    "batch": lambda: nn.BatchNorm1d(2, affine=False),
    "instance": lambda: nn.InstanceNorm1d(2, track_running_stats=True),
    "spectral": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4), n_power_iterations=1),
    "counter": Counter,
}


def model_of(layer):
    def model():
        w = pyro.sample("w", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(w * layer(X).detach(), 1.0).to_event(3), obs=X - 5)

    return model


@pytest.mark.parametrize("name", LAYERS)
def test_svi_changes_a_module_only_by_its_own_steps(name):
    layer = LAYERS[name]()
    twin = copy.deepcopy(layer)
    train(model_of(layer), AutoWaveletCopula(model_of(layer)), steps=10)
    for _ in range(10):
        twin(X)
    torch.testing.assert_close(layer.state_dict(), twin.state_dict())


@pytest.mark.parametrize("name", ["batch", "instance", "counter"])
def test_fit_and_its_methods_leave_a_module_as_it_was(name):
    layer = LAYERS[name]()
    before = copy.deepcopy(layer.state_dict())
    result = quick_fit(model_of(layer))
    result.predict(num_samples=5)
    result.log_evidence(1000)
    torch.testing.assert_close(layer.state_dict(), before)


def test_tensors_in_a_closure_are_kept_and_a_cache_that_is_filled_once_stays_filled():
    mean, variance, runs, cache, filled = torch.zeros(2), torch.ones(2), torch.zeros(()), torch.zeros(()), []

    def model():
        torch.nn.functional.batch_norm(X, mean, variance, training=True)
        runs.add_(1)
        if not filled:
            filled.append(cache.fill_(7.0))
        pyro.sample("x", dist.Normal(cache, 1.0))

    guide = AutoWaveletCopula(model)
    assert guide.median()["x"].item() == pytest.approx(7, abs=0.01)
    assert runs == 0 and not mean.any() and cache == 7
