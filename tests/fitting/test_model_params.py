"""``fit`` on models with parameters of their own, against maxima of the evidence that are known exactly."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam
from support import assert_matches, quick_fit
from torch import nn
from torch.distributions import constraints

from pyro_wavecopula import load

either_store = pytest.mark.parametrize("local", [False, True], ids=["shared", "local"])


def observe(mean, y, noise=1.0):
    """Adds a latent level, whose prior is so wide that the best parameters are those of least squares."""
    level = pyro.sample("level", dist.Normal(0.0, 100.0))
    with pyro.plate("rows", len(mean)):
        pyro.sample("y", dist.Normal(level + mean, noise), obs=y)


def design(columns, rows=300):
    X = torch.randn(rows, columns)
    X = X - X.mean(0)
    return X, 2 + X @ (3 * torch.randn(columns)) + torch.randn(rows)


def assert_least_squares(weights, X, y, standard_errors=0.2):
    X, y = X.double(), y.double()
    covariance = torch.linalg.inv(X.T @ X)
    errors = (weights.flatten() - covariance @ X.T @ y) / covariance.diag().sqrt()
    assert errors.abs().max() < standard_errors


@pytest.mark.parametrize("columns", [3, 64, 150])
@pytest.mark.parametrize("kind", ["plain", "mixed units", "correlated"])
def test_any_number_of_parameters_reach_their_optimum(columns, kind):
    X, y = design(columns)
    if kind == "mixed units":
        X = X * torch.logspace(-2, 2, columns)
    if kind == "correlated":
        X = X + 3 * X[:, :1]
    result = quick_fit(lambda: observe(X @ pyro.param("w", torch.zeros(columns)), y))
    assert result.converged
    # Many parameters stop within about 0.1 nats of the optimum, which along one direction is 0.45 standard errors.
    assert_least_squares(result.params["w"], X, y, 0.45 if columns > 64 and kind == "correlated" else 0.2)


def test_a_priors_parameters_maximise_the_evidence_and_the_posterior_follows():
    y = 50 + 3 * torch.randn(40)

    def model():
        prior = dist.Normal(
            pyro.param("loc", torch.tensor(0.0)), pyro.param("scale", torch.tensor(1.0), constraints.positive)
        )
        with pyro.plate("rows", 40):
            pyro.sample("y", dist.Normal(pyro.sample("theta", prior), 1.0), obs=y)

    result, variance = quick_fit(model, check=True), y.var(correction=0)
    assert result.params["loc"].item() == pytest.approx(y.mean().item(), abs=0.05)
    assert result.params["scale"].item() == pytest.approx((variance - 1).sqrt().item(), rel=0.02)
    kept = 1 - 1 / variance
    assert_matches(result.sample()["theta"], dist.Normal(y.mean() + kept * (y - y.mean()), kept.sqrt()))
    evidence = dist.Normal(y.mean(), variance.sqrt()).log_prob(y).sum().item()
    assert result.log_evidence(2000) == pytest.approx(evidence, abs=0.05)


class Constrained(PyroModule):
    def __init__(self):
        super().__init__()
        self.inner = PyroModule()
        self.inner.noise = PyroParam(torch.tensor(1.0), constraints.interval(0.5, 20.0))
        self.shares = PyroParam(torch.ones(3) / 3, constraints.simplex)

    def forward(self, y, labels):
        observe(torch.zeros(len(y)), y, self.inner.noise)
        pyro.sample("labels", dist.Categorical(self.shares).expand([len(labels)]).to_event(1), obs=labels)


@either_store
def test_parameters_come_back_constrained_and_the_module_keeps_its_own(local, tmp_path):
    data = 5 * torch.randn(50), torch.tensor([0, 1, 1, 2, 2, 2, 2, 2]).repeat(10)
    with pyro.settings.context(module_local_params=local):
        model = Constrained()
        result = quick_fit(model, *data)
        assert not list(pyro.get_param_store().keys())
        result.save(tmp_path / "fit.pt")
        for each in (result, load(tmp_path / "fit.pt", Constrained(), *data)):
            assert set(each.params) == {"inner.noise", "shares"}
            assert each.params["inner.noise"].item() == pytest.approx(data[0].std().item(), rel=0.02)
            assert each.params["shares"].tolist() == pytest.approx([1 / 8, 2 / 8, 5 / 8], abs=0.01)
            assert each.predict(*data)["y"].std().item() == pytest.approx(data[0].std().item(), rel=0.04)
        assert model.inner.noise.item() == pytest.approx(1) and model.shares[0].item() == pytest.approx(1 / 3)


def test_a_registered_module_is_fitted_but_for_its_frozen_parameters():
    X, y = design(2)
    layer = nn.Linear(2, 1)
    layer.eval().bias.requires_grad_(False)
    before = {name: value.clone() for name, value in layer.state_dict().items()}
    result = quick_fit(lambda: observe(pyro.module("layer", layer)(X)[:, 0], y))
    assert_least_squares(result.params["layer$$$weight"], X, y)
    assert_matches(result.sample()["level"], dist.Normal(y.mean() - before["bias"], 300**-0.5))
    assert all(torch.equal(value, before[name]) for name, value in layer.state_dict().items())
    assert layer.weight.grad is None


def test_two_fits_of_one_module_and_later_training_of_it_do_not_mix():
    X, y = design(2)
    layer = nn.Linear(2, 1, bias=False)

    def model(X, y=None):
        observe(pyro.module("layer", layer)(X)[:, 0], y)

    fits = {sign: quick_fit(model, X, sign * y) for sign in (1, -1)}
    evidence = fits[1].log_evidence(200, seed=0)
    layer.weight.data.fill_(100.0)
    for sign, result in fits.items():
        weights = result.params["layer$$$weight"][0]
        assert_least_squares(weights, X, sign * y)
        assert torch.allclose(result.predict(torch.eye(2))["y"].mean(0), sign * y.mean() + weights, atol=0.08)
    assert fits[1].log_evidence(200, seed=0) == pytest.approx(evidence, abs=1e-2) and (layer.weight == 100).all()


def test_a_parameter_that_only_the_users_store_defines_is_fitted_as_a_copy():
    y = 5 * torch.randn(50)
    pyro.param("noise", torch.tensor(2.0), constraints.positive)
    pyro.param("unrelated", torch.tensor(1.0))
    result = quick_fit(lambda: observe(torch.zeros(50), y, pyro.param("noise")))
    assert list(result.params) == ["noise"] and result.params["noise"].item() == pytest.approx(y.std().item(), rel=0.02)
    assert pyro.param("noise").item() == pytest.approx(2)
    result.params["noise"].zero_()
    assert result.params["noise"] > 1


def test_a_second_fit_with_the_same_guide_finds_the_parameters_again():
    X, y = design(80)

    def model():
        observe(X @ pyro.param("w", torch.zeros(80)), y)

    assert_least_squares(quick_fit(model, guide=quick_fit(model).guide).params["w"], X, y)


def test_one_parameter_under_two_names_is_one_parameter():
    X, y = design(2)
    layer = nn.Linear(2, 1, bias=False)
    result = quick_fit(lambda: observe((pyro.module("a", layer)(X) + pyro.module("b", layer)(X))[:, 0], y))
    assert_least_squares(2 * result.params["a$$$weight"], X, y)


def test_two_local_modules_with_one_name_for_their_parameters_are_refused():
    X, y = design(2)
    with pyro.settings.context(module_local_params=True):
        first, second = PyroModule[nn.Linear](1, 1), PyroModule[nn.Linear](1, 1)
        with pytest.raises(ValueError, match="Two modules have a parameter named"):
            quick_fit(lambda: observe((first(X[:, :1]) + second(X[:, 1:]))[:, 0], y))


@pytest.mark.parametrize("training", [True, False])
def test_no_method_moves_a_batch_norms_statistics(training, tmp_path):
    X, y = design(1, rows=40)
    norm = nn.Sequential(nn.BatchNorm1d(1, affine=False), nn.Linear(1, 1, bias=False)).train(training)
    before = {name: value.clone() for name, value in norm.state_dict().items()}

    def model(X, y=None):
        observe(pyro.deterministic("mean", pyro.module("norm", norm)(X)[:, 0]), y)

    result = quick_fit(model, 3 * X, y, check=True)
    assert_least_squares(result.params["norm$$$1.weight"], X / X.std(correction=0) if training else 3 * X, y)
    result.sample(10), result.predict(X + 5, num_samples=10), result.to_arviz(10), result.log_evidence(200)
    result.save(tmp_path / "fit.pt")
    load(tmp_path / "fit.pt", model, 3 * X, y)
    assert all(torch.equal(value, before[name]) for name, value in norm.state_dict().items())


def test_a_fit_that_fails_gives_the_module_and_the_store_back():
    X, y = design(2)
    layer, runs = nn.Linear(2, 1), []
    before = layer.weight.detach().clone()

    def model():
        runs.append(torch.equal(layer.weight.data, before))
        if not runs[-1]:
            raise OSError("The data went away.")
        observe(pyro.module("layer", layer)(X)[:, 0], y)

    with pytest.raises(OSError, match="went away"):
        quick_fit(model)
    assert torch.equal(layer.weight, before) and not list(pyro.get_param_store().keys())
