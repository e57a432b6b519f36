"""Kinds of model that Pyro runs: mixture priors, compiled functions, sparse matrices, initialisers with enumeration."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, autoguide
from support import assert_matches, ks, quick_fit, recorded_model, train
from torch.distributions import biject_to, transform_to

from pyro_wavecopula import AutoWaveletCopula, fit, load
from pyro_wavecopula.errors import ModelError
from pyro_wavecopula.model.witness.reconcile import checked_density
from pyro_wavecopula.tapes.record import record

pytestmark = pytest.mark.filterwarnings("ignore:Sparse", "ignore:.*torch.jit.*deprecated")
INITIALISERS = ["init_to_feasible", "init_to_mean", "init_to_median", "init_to_sample", "init_to_uniform"]


# Mixture priors


def mixture(components):
    weights = torch.tensor([0.3, 0.7]).expand(components.batch_shape)
    return dist.MixtureSameFamily(dist.Categorical(weights), components)


def sizes(*shape):
    return 1 + torch.rand(shape)


@pytest.mark.parametrize(
    ("prior", "like"),
    [
        (lambda: mixture(dist.Normal(sizes(2), 1.0)).expand([3]).to_event(1), dist.Normal(0.0, 1.0)),
        (lambda: mixture(dist.Gamma(sizes(3, 2), 1.0)).mask(torch.tensor(True)).to_event(1), dist.Exponential(1.0)),
        (lambda: mixture(dist.Beta(sizes(2, 3), 1.0).to_event(1)), dist.Beta(1.0, 1.0)),
        (lambda: mixture(dist.Dirichlet(sizes(4, 2, 3))).to_event(1), dist.Dirichlet(torch.ones(3))),
        (lambda: mixture(dist.LKJCholesky(3, sizes(2))), dist.LKJCholesky(3)),
        (lambda: mixture(dist.MultivariateNormal(sizes(2, 2), torch.eye(2))), dist.Normal(0.0, 1.0)),
        (lambda: mixture(mixture(dist.LogNormal(sizes(2, 2), 1.0))), dist.Exponential(1.0)),
        (
            lambda: mixture(dist.Pareto(torch.tensor([[1.0], [5.0]]), sizes(2, 2))).to_event(1),
            dist.Pareto(torch.tensor([1.0, 5.0]), 1.0),
        ),
    ],
)
def test_a_mixture_prior_has_its_density_on_its_components_support(float64, prior, like):
    prior = prior()
    density = checked_density(recorded_model(lambda: pyro.sample("x", prior)))
    (site,) = density.joint.program.sites
    assert density.batched and site.shape == list(prior.shape())

    points, transform = torch.randn(3, site.size), biject_to(like.support)
    for point, found in zip(points, density.evaluate(points).log_density):
        free = point.reshape(site.free_shape)
        value = transform(free)
        assert found == pytest.approx(prior.log_prob(value) + transform.log_abs_det_jacobian(free, value).sum())


def mixed_rates():
    with pyro.plate("rows", 2):
        rate = pyro.sample("rate", mixture(dist.Gamma(torch.tensor([2.0, 6.0]), 1.0)))
        pyro.sample("y", dist.Poisson(rate), obs=torch.tensor([3.0, 3.0]))


def mixed_rate_cdf(x):
    grid = torch.linspace(1e-3, 30, 6000)
    prior = 0.3 * dist.Gamma(2.0, 1.0).log_prob(grid).exp() + 0.7 * dist.Gamma(6.0, 1.0).log_prob(grid).exp()
    mass = (prior * grid**3 * (-grid).exp()).cumsum(0)
    return (mass / mass[-1])[torch.bucketize(torch.as_tensor(x).float(), grid)].numpy()


def test_a_mixture_prior_is_fitted_by_fit_and_by_svi():
    result = fit(mixed_rates, seed=0, progress=False)
    assert result.ok and ks(result.sample(4000)["rate"][:, 0], mixed_rate_cdf) < 0.04
    guide = AutoWaveletCopula(mixed_rates)
    train(mixed_rates, guide, steps=50, rate=0.003)
    assert ks(guide.sample_posterior(4000)["rate"][:, 1], mixed_rate_cdf) < 0.08


@pytest.mark.parametrize("name", INITIALISERS)
def test_every_initialiser_starts_a_mixture_and_the_registries_are_left_alone(name):
    registered = len(biject_to._registry), len(transform_to._registry)
    assert (AutoWaveletCopula(mixed_rates, init_loc_fn=getattr(autoguide, name))()["rate"] > 0).all()
    assert (len(biject_to._registry), len(transform_to._registry)) == registered


def test_components_with_different_supports_are_refused():
    with pytest.raises(ModelError, match="mixture at site 'x' have different supports"):
        quick_fit(lambda: pyro.sample("x", mixture(dist.Uniform(0.0, torch.tensor([1.0, 2.0])))))


# Regressions whose mean is written in other ways


def linear_model(mean):
    def model(X, y=None):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(4), 1.0).to_event(1))
        with pyro.plate("rows", X.shape[0]):
            pyro.sample("y", dist.Normal(pyro.deterministic("mean", mean(X, beta), event_dim=0), 1.0), obs=y)

    return model


def linear_data():
    X = torch.randn(40, 4) * (torch.rand(40, 4) < 0.3)
    y = X @ torch.tensor([1.0, -2.0, 0.5, 0.0]) + torch.randn(40)
    precision = X.T @ X + torch.eye(4)
    return X, y, dist.MultivariateNormal(torch.linalg.solve(precision, X.T @ y), precision_matrix=precision)


def product(X, beta):
    return X @ beta


class Product(torch.nn.Module):
    def forward(self, X, beta):
        return (X * beta).sum(-1)


def assert_fitted(model, X, y, truth, *, svi=True):
    result = fit(model, X, y, seed=0, progress=False)
    draws = result.sample(4000)
    assert result.ok and torch.allclose(draws["mean"], draws["beta"] @ X.to_dense().T, atol=1e-4)
    assert_matches(draws["beta"], truth)
    if svi:
        guide = AutoWaveletCopula(model)
        train(model, guide, X, y, steps=20, rate=0.003)
        assert_matches(guide.sample_posterior(4000)["beta"], truth, mean_sds=0.2, sd_ratio=0.15)
    return result


@pytest.mark.filterwarnings("ignore:Dynamo", "error:.*global hooks")
@pytest.mark.parametrize(
    "build",
    [
        lambda: linear_model(torch.compile(product, backend="aot_eager")),
        lambda: linear_model(torch.compile(Product(), backend="eager", fullgraph=True)),
        lambda: torch.compile(linear_model(product), backend="eager"),
        lambda: linear_model(torch.jit.script(Product())),
        lambda: linear_model(torch.jit.trace(product, (torch.ones(40, 4), torch.ones(4)))),
    ],
    ids=["function", "module", "model", "script", "trace"],
)
def test_compiled_code_gives_the_conjugate_posterior(build):
    assert_fitted(build(), *linear_data())


def test_the_users_own_calls_are_still_compiled():
    graphs = []
    mean = torch.compile(lambda X, beta: X @ beta, backend=lambda graph, inputs: graphs.append(graph) or graph)
    X, y, _ = linear_data()
    AutoWaveletCopula(linear_model(mean))(X, y)
    assert not graphs
    mean(X, torch.ones(4))
    assert graphs


@pytest.mark.parametrize(
    ("layout", "mean"),
    [
        (torch.sparse_coo, lambda X, beta: torch.sparse.mm(X, beta[:, None])[:, 0]),
        (torch.sparse_csr, product),
        (torch.sparse_csc, lambda X, beta: (beta[None] @ X.t())[0]),
        (torch.sparse_bsr, lambda X, beta: X.to_dense() @ beta),
        (torch.sparse_bsc, lambda X, beta: X.to_dense() @ beta),
    ],
    ids=["coo", "csr", "csc", "bsr", "bsc"],
)
def test_a_sparse_design_matrix_through_to_every_output(layout, mean, tmp_path):
    X, y, truth = linear_data()
    sparse = X.to_sparse(layout=layout, blocksize=(2, 2) if layout in (torch.sparse_bsr, torch.sparse_bsc) else None)
    model = linear_model(mean)
    assert_fitted(model, sparse, y, truth).save(tmp_path / "fit.pt")
    result = load(tmp_path / "fit.pt", model, model_kwargs={"X": sparse, "y": y})
    assert "beta[3]" in result.summary().index and result.to_arviz(20).posterior["mean"].shape[-1] == 40
    assert torch.allclose(result.predict(sparse, num_samples=2000)["y"].mean(0), X @ truth.mean, atol=0.15)


def test_effects_behind_a_sparse_matrix_are_conditioned_as_behind_a_dense_one(tmp_path):
    Z = torch.eye(12).repeat(3, 1)
    y = Z @ torch.randn(12) + torch.randn(36)

    def grouped(Z):
        def model():
            tau = pyro.sample("tau", dist.HalfNormal(1.0))
            effects = pyro.sample("effects", dist.Normal(torch.zeros(12), tau).to_event(1))
            pyro.sample("y", dist.Normal(Z @ effects, 1.0).to_event(1), obs=y)

        return model

    grid = torch.linspace(0, 5, 1001)
    marginal = dist.MultivariateNormal(torch.zeros(36), grid[:, None, None] ** 2 * (Z @ Z.T) + torch.eye(36))
    mass = (marginal.log_prob(y) - grid**2 / 2).softmax(0).cumsum(0)
    model = grouped(Z.to_sparse_csr())
    result = quick_fit(model)
    assert "Drawn given the other latents" in str(result)
    result.save(tmp_path / "fit.pt")
    tau = load(tmp_path / "fit.pt", model).sample(4000)["tau"]
    assert ks(tau, lambda x: mass[torch.bucketize(torch.as_tensor(x).float(), grid)].numpy()) < 0.05


@pytest.mark.parametrize("columns", [1, 30])
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
def test_a_recorded_sparse_product_is_the_dense_one(layout, columns):
    X, offset = linear_data()[0], torch.randn(40, columns)

    def products(X, B):
        return [X @ B[:, 0], X @ B, B.T @ X.t(), torch.addmm(offset, X, B, beta=2, alpha=3)]

    sparse, B = X.to_sparse(layout=layout), torch.randn(2, 4, columns)
    tape = record(lambda B: products(sparse, B), torch.ones(4, columns)).tape
    for found, expected in zip(torch.vmap(tape)(B), torch.vmap(lambda B: products(X, B))(B), strict=True):
        assert torch.allclose(found, expected, atol=1e-5)


def test_nan_in_a_sparse_matrix_is_named():
    X, y, _ = linear_data()
    X[3, 1] = torch.nan
    with pytest.raises(ModelError, match="Argument 1: 1 NaN"):
        quick_fit(linear_model(product), X.to_sparse_csr(), y)


# Initialisers beside an enumerated site


def two_groups():
    gap = pyro.sample("gap", dist.Normal(3.0, 1.0))
    with pyro.plate("rows", 3):
        group = pyro.sample("group", dist.Categorical(torch.ones(2)), infer={"enumerate": "parallel"})
        pyro.sample("y", dist.Normal(gap * group, 1.0), obs=torch.tensor([0.0, 3.0, 4.0]))


@pytest.mark.parametrize("blocked", [False, True])
def test_initialisers_leave_an_enumerated_site_alone(blocked):
    model = poutine.block(two_groups, hide=["group"]) if blocked else two_groups
    for name in INITIALISERS:
        assert list(AutoWaveletCopula(model, init_loc_fn=getattr(autoguide, name))()) == ["gap"]
        pyro.clear_param_store()
    for options in ({}, {"fallback": None}):
        pyro.clear_param_store()
        guide = AutoWaveletCopula(
            model, init_loc_fn=autoguide.init_to_value(values={"gap": torch.tensor(7.0)}, **options)
        )
        guide()
        assert guide.median()["gap"].item() == pytest.approx(7, abs=0.01)
    train(two_groups, guide, steps=3, elbo=TraceEnum_ELBO(max_plate_nesting=1))
    assert guide.median()["gap"].item() < 7
