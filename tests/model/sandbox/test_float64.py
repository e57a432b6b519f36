"""A float32 model under ``in_float64`` has the density and the posterior that float64 gives."""

import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroSample
from scipy import stats

import pyro_wavecopula as wc
from pyro_wavecopula.model.sandbox.float64 import in_float64


@pytest.fixture(autouse=True)
def stays_float32(clean_state):
    yield
    assert torch.get_default_dtype() == torch.float32


def rare_events(events):
    rate = pyro.sample("rate", dist.Beta(1.0, 1.0))
    pyro.sample("events", dist.Binomial(1e9, rate), obs=events)


def assert_follows(result, name, truth):
    draws = result.sample(4000)[name]
    assert result.ok and draws.dtype == torch.float64
    assert stats.kstest(draws.reshape(-1).numpy(), truth.cdf).statistic < 0.05


@pytest.mark.filterwarnings("ignore:An output with one or more")  # torch warns so of any Binomial under vmap.
def test_a_rate_below_the_clamp_of_float32():
    model = pickle.loads(pickle.dumps(in_float64(rare_events)))
    result = wc.fit(model, torch.tensor(20.0), seed=0)
    assert_follows(result, "rate", stats.beta(21, 1e9 - 19))
    assert result.predict(None)["events"].mean() == pytest.approx(21, abs=1)


def test_a_mean_finer_than_the_spacing_of_float32_with_group_effects():
    y, group = 1e6 + 0.1 * torch.randn(120), torch.arange(120) % 30
    prior = dist.Normal(1e6, 100.0)

    def model():
        mu = pyro.sample("mu", prior)
        with pyro.plate("groups", 30):
            effect = pyro.sample("effect", dist.Normal(0.0, 0.05))
        with pyro.plate("rows", 120):
            pyro.sample("y", dist.Normal((mu + effect[group]).float(), 0.1), obs=y)

    sd = ((0.05**2 + 0.1**2 / 4) / 30) ** 0.5
    assert_follows(wc.fit(in_float64(model), seed=0), "mu", stats.norm(y.double().mean().item(), sd))


def test_the_parameters_of_a_module_are_fitted_and_left_alone():
    X, layer = torch.randn(50, 1), torch.nn.Linear(1, 1, bias=False)
    y, before = 3 * X[:, 0] + 1, layer.weight.clone()

    def model():
        pyro.module("layer", layer)
        offset = pyro.sample("offset", dist.Normal(0.0, 10.0))
        pyro.sample("y", dist.Normal(layer(X)[:, 0] + offset, 0.5).to_event(1), obs=y)

    result = wc.fit(in_float64(model), seed=0)
    assert result.params["layer$$$weight"].item() == pytest.approx(3, abs=0.05)
    assert layer.weight.dtype == torch.float32 and torch.equal(layer.weight, before)


def styles(X):
    """Ways to write X @ beta."""
    scratch, array = torch.zeros(len(X)), X.numpy()
    scripted = torch.jit.trace(lambda X, beta: X @ beta, (X, X[0]))

    def into_an_outside_tensor(beta):
        scratch[:] = X[:, 0] * beta[0]
        scratch[:3].add_(X[:3, 1] * beta[1])
        scratch[3:] += X[3:, 1] * beta[1]
        return scratch

    def into_a_new_tensor(beta):
        total = torch.from_numpy(np.zeros(len(X), np.float32))
        return total.add_(torch.mv(X, beta, out=torch.empty(len(X), dtype=torch.float32)))

    return [
        lambda beta: X @ beta,
        lambda beta: X.float() @ beta.float(),
        lambda beta: X @ beta.to(torch.float32).type(torch.FloatTensor).type_as(X).to(X),
        lambda beta: torch.einsum("ij,j", [torch.tensor(array), beta]),
        lambda beta: torch.nn.functional.linear(input=torch.cat([X[:2], X[2:]]), weight=beta),
        lambda beta: X.to_sparse_csr() @ beta,
        lambda beta: scripted(X, beta),
        into_an_outside_tensor,
        into_a_new_tensor,
    ]


def assert_density(model, name, X, y):
    beta = torch.tensor([[1 / 3, 1e3 + 1e-6]], dtype=torch.float64)
    found = poutine.trace(poutine.condition(in_float64(model), {name: beta})).get_trace().log_prob_sum()
    expected = stats.norm.logpdf(beta).sum() + stats.norm.logpdf(y.double() - X.double() @ beta[0]).sum()
    assert found.item() == pytest.approx(expected, rel=1e-13)


@pytest.mark.filterwarnings("ignore:Sparse", "ignore:.*torch.jit.*deprecated")
def test_no_style_rounds_to_float32():
    X, y = torch.randn(6, 2), torch.randn(6)
    prior = dist.MultivariateNormal(torch.zeros(1, 2), torch.eye(2))
    for mean in styles(X):

        def model(mean=mean):
            pyro.sample("y", dist.Normal(mean(pyro.sample("beta", prior)[0]), 1.0), obs=y)

        assert_density(model, "beta", X, y)


def test_a_bayesian_module_and_a_distribution_that_reads_its_closure():
    X, y = torch.randn(6, 2), torch.randn(6)
    net = PyroModule[torch.nn.Linear](2, 1, bias=False)
    net.weight = PyroSample(dist.Normal(torch.zeros(1, 2), 1.0).to_event(2))
    assert_density(lambda: pyro.sample("y", dist.Normal(net(X)[:, 0], 1.0), obs=y), "weight", X, y)

    class Regression(dist.TorchDistribution):
        arg_constraints = {}

        def __init__(self, beta):
            self.beta = beta
            super().__init__(event_shape=y.shape)

        def log_prob(self, value):
            return dist.Normal((X @ self.beta[0]).float(), 1.0).log_prob(value).sum()

    prior = dist.Normal(torch.zeros(1, 2), 1.0)
    assert_density(lambda: pyro.sample("y", Regression(pyro.sample("beta", prior)), obs=y), "beta", X, y)


def test_logits_that_were_cached_in_float32_are_not_used():
    likelihood, events = dist.Bernoulli(torch.tensor(2.0**-40)), torch.tensor(1.0)
    assert likelihood.log_prob(events) > -20
    trace = poutine.trace(in_float64(lambda: pyro.sample("y", likelihood, obs=events))).get_trace()
    assert trace.log_prob_sum().item() == pytest.approx(-40 * np.log(2))


def test_the_default_dtype_is_restored_after_an_error():
    with pytest.raises(ZeroDivisionError):
        in_float64(lambda: 1 / 0)()
    assert torch.ones(1).dtype == torch.float32
