"""The patterns of Pyro's tutorials, under SVI and under ``fit``. docs/pyro_programs.md lists the results."""

import math

import numpy as np
import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.forecast import Forecaster, ForecastingModel
from pyro.infer import (
    HMC,
    MCMC,
    Predictive,
    Trace_ELBO,
    TraceEnum_ELBO,
    TraceMeanField_ELBO,
    config_enumerate,
    infer_discrete,
)
from pyro.infer.reparam import AutoReparam, HaarReparam, NeuTraReparam
from pyro.nn import PyroModule, PyroSample
from scipy import stats
from support import (
    assert_matches,
    groups,
    groups_data,
    ks,
    quick_fit,
    regression,
    regression_data,
    regression_posterior,
    tau_cdf,
    train,
)
from torch import nn

from pyro_wavecopula import AutoWaveletCopula

both_ways = pytest.mark.parametrize("way", ["svi", "fit"])


def trained(way, model, *args, steps=100, **options):
    """A guide, and 4,000 draws. Those of ``fit`` are the ones that it vouches for."""
    if way == "fit":
        result = quick_fit(model, *args, check=True)
        assert result.ok
        return result.guide, result.sample()
    guide = AutoWaveletCopula(model)
    train(model, guide, *args, steps=steps, rate=0.02, **options)
    return guide, guide.sample_posterior(4000)


def cdf_on(grid, log_density):
    mass = torch.as_tensor(log_density).double().softmax(0)
    return lambda x: np.interp(x, grid, mass.cumsum(0) - mass / 2)


def gaussian_posterior(design, y, noise, prior):
    """Of w, where w is normal with the covariance ``prior``, and y ~ Normal(design @ w, noise)."""
    design, y = design.double(), y.double()
    covariance = torch.linalg.inv(design.T @ design / noise**2 + torch.linalg.inv(prior.double()))
    return dist.MultivariateNormal(covariance @ design.T @ y / noise**2, (covariance + covariance.T) / 2)


def bayesian_layer(inputs, outputs, scale):
    layer = PyroModule[nn.Linear](inputs, outputs)
    layer.weight = PyroSample(dist.Normal(0.0, scale).expand([outputs, inputs]).to_event(2))
    layer.bias = PyroSample(dist.Normal(0.0, scale).expand([outputs]).to_event(1))
    return layer


class Network(PyroModule):
    def __init__(self, *layers):
        super().__init__()
        self.layers = PyroModule[nn.Sequential](*layers)

    def forward(self, X, y=None):
        mean = self.layers(X).squeeze(-1)
        with pyro.plate("rows", len(X)):
            pyro.sample("y", dist.Normal(mean, 0.5), obs=y)


@both_ways
def test_a_regression_module_with_pyro_sample(way):
    X, y = regression_data()
    _, draws = trained(way, Network(bayesian_layer(2, 1, 3.0)), X, y)
    truth = gaussian_posterior(torch.cat([X, torch.ones(len(X), 1)], 1), y, 0.5, 9 * torch.eye(3))
    assert_matches(torch.cat([draws["layers.0.weight"][:, 0], draws["layers.0.bias"]], 1), truth, 0.15, 0.1)


@both_ways
def test_a_small_bayesian_neural_network(way):
    """Its weights have mirrored modes, so the comparison is of predictions, with importance sampling from the prior."""
    X, new = torch.linspace(-2, 2, 6)[:, None], torch.tensor([[-1.0], [0.5], [1.5]])
    y = X[:, 0].tanh()
    w, b, v, c = torch.randn(4, 200_000, 1, 2)
    curves = (v * (w * torch.cat([X, new]) + b).tanh()).sum(-1) + c[..., 0]
    weights = dist.Normal(curves[:, :6], 0.5).log_prob(y).sum(1).softmax(0)
    mean = weights @ curves[:, 6:]
    truth = dist.Normal(mean, (weights @ (curves[:, 6:] - mean).square() + 0.25).sqrt())

    model = Network(bayesian_layer(1, 2, 1.0), nn.Tanh(), bayesian_layer(2, 1, 1.0))
    if way == "fit":
        assert_matches(quick_fit(model, X, y, check=True).predict(new)["y"], truth)
    else:
        guide, _ = trained(way, model, X, y, steps=300)
        assert_matches(Predictive(model, guide=guide, num_samples=400)(new)["y"], truth, 0.4, 0.25)


class RandomWalk(ForecastingModel):
    def model(self, zero_data, covariates):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0).expand([1]).to_event(1))
        with self.time_plate:
            steps = pyro.sample("steps", dist.Normal(0.0, 0.3).expand([1]).to_event(1))
        self.predict(dist.Normal(0.0, 0.5), slope * covariates + steps.cumsum(-2))


@both_ways
def test_a_forecaster(way):
    past, total = 12, 15
    covariates = torch.randn(total, 1)
    data = covariates[:past] + 0.3 * torch.randn(past, 1).cumsum(0) + 0.5 * torch.randn(past, 1)
    model = RandomWalk()
    if way == "fit":
        guide, _ = trained(way, model, data, covariates[:past])
        forecaster = Forecaster(model, data, covariates[:past], guide=guide, num_steps=0)
    else:
        guide = AutoWaveletCopula(model)
        forecaster = Forecaster(model, data, covariates[:past], guide=guide, num_steps=100, log_every=0)

    sums = torch.ones(total, total).tril()
    joint = covariates @ covariates.T + 0.09 * sums @ sums.T + 0.25 * torch.eye(total)
    gain = joint[past:, :past] @ torch.linalg.inv(joint[:past, :past])
    truth = dist.Normal(gain @ data[:, 0], (joint[past:, past:] - gain @ joint[:past, past:]).diag().sqrt())
    assert_matches(forecaster(data, covariates, num_samples=4000)[..., 0], truth, 0.15, 0.1)


@both_ways
def test_a_gaussian_process_with_a_prior_on_its_kernel(way):
    X = torch.linspace(0, 5, 12)
    y = X.sin() + 0.3 * torch.randn(12)
    kernel = gp.kernels.RBF(1)
    kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 0.5))
    process = gp.models.GPRegression(X, y, kernel, noise=torch.tensor(0.09))
    for parameter in (kernel.variance_unconstrained, process.noise_unconstrained):
        parameter.requires_grad_(False)
    _, draws = trained(way, process.model, steps=200)

    grid = np.linspace(0.1, 5, 300)
    squares = (X[:, None] - X).double().square().numpy()
    covariances = (np.exp(-squares / (2 * length**2)) + 0.09 * np.eye(12) for length in grid)
    likelihood = np.array([stats.multivariate_normal(cov=covariance).logpdf(y) for covariance in covariances])
    assert ks(draws["kernel.lengthscale"], cdf_on(grid, likelihood + stats.lognorm(0.5).logpdf(grid))) < 0.06

    length = draws["kernel.lengthscale"][0]
    mean, _ = poutine.condition(process, {"kernel.lengthscale": length})(X)
    covariance = np.exp(-squares / (2 * length.item() ** 2))
    assert np.allclose(mean, covariance @ np.linalg.solve(covariance + 0.09 * np.eye(12), y.numpy()), atol=1e-3)


@both_ways
@pytest.mark.parametrize("sparse", [False, True])
def test_a_variational_gaussian_process_is_refused(way, sparse):
    X, kernel, likelihood = torch.arange(4.0), gp.kernels.RBF(1), gp.likelihoods.Gaussian()
    if sparse:
        process = gp.models.VariationalSparseGP(X, X.sin(), kernel, X[:2].clone(), likelihood)
    else:
        process = gp.models.VariationalGP(X, X.sin(), kernel, likelihood)
    with pytest.raises(ValueError, match="parameters of its own guide.*MultivariateNormal site"):
        trained(way, process.model)


@both_ways
def test_a_gaussian_hmm(way):
    length = 8
    y = torch.randn(length, 1).cumsum(0)

    def model():
        drift = pyro.sample("drift", dist.Normal(0.0, 1.0))
        unit, one = dist.Normal(torch.zeros(1), 1.0).to_event(1), torch.eye(1)
        hmm = dist.GaussianHMM(unit, one, dist.Normal(drift[..., None], 0.5).to_event(1), one, unit, duration=length)
        pyro.sample("y", hmm, obs=y)

    times = torch.arange(1.0, length + 1)
    whiten = torch.linalg.inv(
        torch.linalg.cholesky(1 + 0.25 * torch.minimum(times[:, None], times) + torch.eye(length))
    )
    truth = gaussian_posterior(whiten @ times[:, None], whiten @ y[:, 0], 1.0, torch.eye(1))
    assert_matches(trained(way, model, steps=50)[1]["drift"][:, None], truth, 0.15, 0.1)


@both_ways
def test_a_discrete_hmm(way):
    means = torch.tensor([-1.0, 1.0])
    y = means[torch.arange(16) // 4 % 2] + 0.5 * torch.randn(16)

    def model():
        stay = pyro.sample("stay", dist.Beta(2.0, 2.0))
        transition = stay * torch.eye(2) + (1 - stay) * (1 - torch.eye(2))
        pyro.sample("y", dist.DiscreteHMM(torch.zeros(2), transition.log(), dist.Normal(means, 0.7)), obs=y)

    grid = np.linspace(0.001, 0.999, 500)
    forward = np.full((500, 2), 0.5)
    for value in y.tolist():
        forward = (grid[:, None] * forward + (1 - grid[:, None]) * forward[:, ::-1]) * stats.norm(means, 0.7).pdf(value)
    truth = cdf_on(grid, np.log(forward.sum(1) * grid * (1 - grid)))
    assert ks(trained(way, model, steps=200)[1]["stay"], truth) < 0.06


@both_ways
def test_an_enumerated_mixture_with_infer_discrete(way):
    y = torch.tensor([-0.5, 0.1, 0.3, 1.5, 2.6, 3.1, 3.4, 2.9])

    @config_enumerate
    def model():
        loc = pyro.sample("loc", dist.Normal(3.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(loc * pyro.sample("k", dist.Bernoulli(0.5)), 1.0), obs=y)

    grid = torch.linspace(-1, 7, 801)
    first, second = dist.Normal(0.0, 1.0).log_prob(y), dist.Normal(grid[:, None], 1.0).log_prob(y)
    log_density = torch.logaddexp(first, second).sum(1) - (grid - 3).square() / 2
    membership = log_density.softmax(0) @ (second - first).sigmoid()

    guide, draws = trained(way, model, elbo=TraceEnum_ELBO(max_plate_nesting=1))
    assert ks(draws["loc"], cdf_on(grid, log_density)) < 0.06
    plate = pyro.plate("draws", 4000, dim=-2)
    replayed = poutine.replay(plate(model), poutine.trace(plate(guide)).get_trace())
    k = poutine.trace(infer_discrete(replayed, first_available_dim=-3)).get_trace().nodes["k"]["value"]
    assert torch.allclose(k.mean(0), membership, atol=0.04)


@both_ways
def test_auto_reparam(way):
    data = groups_data()
    _, draws = trained(way, AutoReparam()(groups), *data, steps=300)
    assert "theta_decentered" in draws
    assert ks(draws["tau"], tau_cdf(*data)) < (0.04 if way == "fit" else 0.1)


@both_ways
def test_a_haar_transform(way):
    y = torch.randn(7).cumsum(0)

    def walk():
        steps = pyro.sample("steps", dist.Normal(torch.zeros(7), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(steps.cumsum(-1), 0.5).to_event(1), obs=y)

    _, draws = trained(way, poutine.reparam(walk, {"steps": HaarReparam()}))
    steps = dist.transforms.HaarTransform().inv(draws["steps_haar"])
    truth = gaussian_posterior(torch.ones(7, 7).tril(), y, 0.5, torch.eye(7))
    assert_matches(steps, truth, 0.15, 0.1)
    if way == "fit":
        assert torch.allclose(draws["steps"], steps, atol=1e-5)


@both_ways
def test_neutra_lets_pyros_hmc_take_unit_steps(way):
    X, y = regression_data()
    guide, _ = trained(way, regression, X, y)
    neutra = NeuTraReparam(guide.requires_grad_(False))
    # A quarter turn of a standard normal's orbit gives independent draws, and nothing is adapted.
    kernel = HMC(
        neutra.reparam(regression), step_size=math.pi / 4, num_steps=2, adapt_step_size=False, adapt_mass_matrix=False
    )
    mcmc = MCMC(kernel, num_samples=200, warmup_steps=5, disable_progbar=True)
    mcmc.run(X, y)
    draws = neutra.transform_sample(mcmc.get_samples()["beta_shared_latent"])
    assert_matches(draws["beta"], regression_posterior(X, y), 0.3, 0.2)


@both_ways
def test_the_mean_field_elbo(way):
    X, y = regression_data()
    guide, draws = trained(way, regression, X, y, elbo=TraceMeanField_ELBO())
    assert_matches(draws["beta"], regression_posterior(X, y), 0.15, 0.1)
    evidence = dist.MultivariateNormal(torch.zeros(len(y)), 9 * X @ X.T + 0.25 * torch.eye(len(y))).log_prob(y)
    assert -TraceMeanField_ELBO(20).loss(regression, guide, X, y) == pytest.approx(evidence.item(), abs=0.1)


@pytest.mark.parametrize(("way", "local"), [("svi", True), ("fit", True), ("fit", False)])
def test_the_elbo_module_under_a_torch_optimiser(way, local):
    """After ``fit``, the loop goes on from the fitted guide."""
    X, y = regression_data()
    with pyro.settings.context(module_local_params=local):
        model = Network(bayesian_layer(2, 1, 3.0))
        guide = trained(way, model, X, y)[0] if way == "fit" else AutoWaveletCopula(model, warm_start=False)
        loss = Trace_ELBO()(model, guide)
        loss(X, y)
        steps, rate = (20, 0.01) if way == "fit" else (600, 0.1)
        optimiser = torch.optim.Adam(loss.parameters(), rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        for _ in range(steps):
            optimiser.zero_grad()
            loss(X, y).backward()
            optimiser.step()
            schedule.step()
        draws = guide.sample_posterior(4000)
    truth = gaussian_posterior(torch.cat([X, torch.ones(len(X), 1)], 1), y, 0.5, 9 * torch.eye(3))
    assert_matches(torch.cat([draws["layers.0.weight"][:, 0], draws["layers.0.bias"]], 1), truth, 0.2, 0.15)
