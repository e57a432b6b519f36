"""What works with Pyro's AutoMultivariateNormal, on a plain model and on a conditioned one."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer, poutine
from pyro.infer import Predictive, autoguide, config_enumerate
from pyro.infer.reparam import LocScaleReparam, NeuTraReparam, TransformReparam
from pyro.nn import PyroModule, PyroParam, PyroSample
from scipy import stats
from support import (
    assert_matches,
    groups,
    groups_data,
    ks,
    regression,
    regression_data,
    regression_posterior,
    tau_cdf,
    train,
)

from pyro_wavecopula import AutoWaveletCopula, check

MODELS = pytest.mark.parametrize(
    ("model", "data"),
    [(regression, regression_data), (groups, groups_data), (lambda y, e: groups(y, e, False), groups_data)],
    ids=["plain", "centred", "noncentred"],
)


def many(particles=16, **options):
    return infer.Trace_ELBO(num_particles=particles, vectorize_particles=True, **options)


PRIORS = {
    "positive": lambda: dist.Gamma(3.0, 2.0),
    "interval": lambda: dist.Uniform(-2.0, 5.0),
    "simplex": lambda: dist.Dirichlet(torch.tensor([2.0, 3.0, 6.0])),
    "lkj2": lambda: dist.LKJCholesky(2, 2.0),
    "lkj3": lambda: dist.LKJCholesky(3, 3.0),
    "ordered": lambda: dist.TransformedDistribution(
        dist.Normal(torch.zeros(3), 0.5).to_event(1), dist.transforms.OrderedTransform()
    ),
    "matrix": lambda: dist.LogNormal(torch.zeros(2, 3), 0.5).to_event(2),
}


@pytest.mark.parametrize("name", PRIORS)
def test_any_support_is_fitted_with_true_rising_quantiles(name):
    def model():
        with pyro.plate("outer", 2, dim=-2), pyro.plate("inner", 1, dim=-1):
            pyro.sample("x", PRIORS[name]())

    guide = AutoWaveletCopula(model)
    train(model, guide, steps=100, elbo=many())
    truth, quantiles = PRIORS[name]().sample((5000,)), guide.quantiles([0.1, 0.5, 0.9])["x"]
    if name == "lkj3":  # torch's sampler is biased above two dimensions. A Wishart's correlations are LKJ too.
        rows = torch.nn.functional.normalize(torch.randn(5000, 3, 8), dim=-1)
        truth = torch.linalg.cholesky(rows @ rows.mT)
    assert quantiles.shape == (3, 2, 1, *truth.shape[1:]) and (quantiles.diff(dim=0) >= 0).all()
    assert PRIORS[name]().support.check(guide()["x"]).all()
    below = (truth[:, None, None, None] < quantiles).float().mean(0)
    errors = (below.movedim(0, -1) - torch.tensor([0.1, 0.5, 0.9])).abs().amax(-1)
    assert (errors * (truth.std(0) > 1e-6)).max() < 0.06


@MODELS
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*")
@pytest.mark.parametrize(
    "name",
    ["Trace_ELBO", "TraceGraph_ELBO", "TraceEnum_ELBO", "JitTrace_ELBO", "JitTraceGraph_ELBO", "JitTraceEnum_ELBO"],
)
@pytest.mark.parametrize(("particles", "vectorise"), [(1, False), (2, False), (4, True)])
def test_every_elbo_gives_the_same_loss_and_gradient(model, data, name, particles, vectorise):
    args, guide = data(), AutoWaveletCopula(model)
    guide(*args)
    options = {
        "num_particles": particles,
        "vectorize_particles": vectorise,
        "max_plate_nesting": 1,
        "strict_enumeration_warning": False,
    }
    results = []
    for elbo in (infer.Trace_ELBO(**options), getattr(infer, name)(ignore_jit_warnings=True, **options)):
        torch.manual_seed(1)
        guide.weights.data.normal_(0, 0.3)
        elbo.loss_and_grads(model, guide, *args)  # Compiles, at other weights than those compared.
        guide.weights.data.normal_(0, 0.1, generator=torch.Generator().manual_seed(2))
        guide.weights.grad = None
        torch.manual_seed(3)
        results.append((elbo.loss_and_grads(model, guide, *args), guide.weights.grad.clone()))
    assert results[0][0] == pytest.approx(results[1][0], rel=1e-4)
    assert torch.allclose(results[0][1], results[1][1], atol=2e-3, rtol=1e-2)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*")
@pytest.mark.parametrize("elbo", [infer.Trace_ELBO, infer.JitTrace_ELBO])
def test_svi_recovers_many_correlated_latents(elbo):
    X = torch.randn(400, 130) + torch.randn(400, 1)
    y, guide = X.sum(1) + 0.5 * torch.randn(400), AutoWaveletCopula(regression)
    guide(X, y)
    guide.weights.data[: 2 * 130] = 0.2  # Every location and log scale.
    train(regression, guide, X, y, steps=400, rate=0.01, elbo=elbo(max_plate_nesting=1, ignore_jit_warnings=True))
    assert_matches(guide.sample_posterior(10_000)["beta"], regression_posterior(X, y))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"copula": "lowrank", "rank": 1},
        {"base": "uniform"},
        {"wavelet": "sym4", "knots": 24},
        {"path_gradient": False},
        {"warm_start": False},
    ],
    ids=str,
)
def test_svi_reaches_a_conjugate_posterior(options):
    X, y = regression_data()
    guide = AutoWaveletCopula(regression, **options)
    train(regression, guide, X, y=y, steps=900 if "warm_start" in options else 250, rate=0.05, elbo=many(64))
    assert_matches(guide.sample_posterior(4000)["beta"], regression_posterior(X, y))


def test_the_independence_copula_gives_conditional_sds():
    X, y = regression_data()
    guide, truth = AutoWaveletCopula(regression, copula="independent"), regression_posterior(X, y)
    train(regression, guide, X, y, steps=150, elbo=many())
    assert_matches(guide.sample_posterior(4000)["beta"], dist.Normal(truth.mean, truth.precision_matrix.diag().rsqrt()))


def test_a_skewed_target_is_fitted_better_than_by_any_gaussian():
    def model():
        pyro.sample("x", dist.Exponential(1.0))

    guide = AutoWaveletCopula(model)
    train(model, guide, steps=350, elbo=many())
    # The best Gaussian for log x is N(-1/2, 1), at a KL divergence of 1 - log(2π) / 2 = 0.081.
    assert many(20_000).loss(model, guide) < 0.01


def test_plates_masks_factors_and_improper_priors():
    y, seen = torch.tensor([1.0, 2.0, 99.0, 3.0]), torch.tensor([True, True, False, True])

    def model():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.factor("prior", -0.5 * x**2)
        with pyro.plate("rows"), poutine.mask(mask=seen):
            pyro.sample("y", dist.Normal(x, 1.0), obs=y)
        for i in pyro.plate("loop", 2):
            pyro.sample(f"w{i}", dist.Normal(i, 2.0))
        with pyro.plate("sizeless"):
            pyro.sample("u", dist.Normal(torch.ones(3), 3.0))

    guide = AutoWaveletCopula(model)
    train(model, guide, steps=60, rate=0.01)
    draws = guide.sample_posterior(4000)
    for name, truth in {"x": dist.Normal(1.5, 0.5), "w1": dist.Normal(1.0, 2.0), "u": dist.Normal(1.0, 3.0)}.items():
        assert_matches(draws[name], truth)


def test_obs_mask_imputes_and_its_unused_elements_stay_put():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample(
                "y", dist.Normal(x, 1.0), obs=torch.tensor([3.0, 0.0, 3.0]), obs_mask=torch.tensor([True, False, True])
            )

    guide = AutoWaveletCopula(model)
    train(model, guide, steps=100, elbo=many())
    assert_matches(
        guide.sample_posterior(4000)["y_unobserved"],
        dist.Normal(torch.tensor([0, 2.0, 0]), torch.tensor([1, 4 / 3, 1]).sqrt()),
    )


def test_a_support_that_depends_on_a_latent():
    def model():
        pyro.sample("x", dist.Uniform(0, pyro.sample("upper", dist.Gamma(2.0, 1.0))))

    guide = AutoWaveletCopula(model)
    train(model, guide, steps=150, elbo=many())
    draws = guide.sample_posterior(5000)
    assert (draws["x"] < draws["upper"]).all() and ks(draws["x"], stats.expon.cdf) < 0.03
    assert guide.median()["x"].item() == pytest.approx(stats.expon.median(), abs=0.05)


def test_vague_priors_start_without_overflow():
    y = 40 + 3 * torch.randn(50)

    def model():
        precision = pyro.sample("precision", dist.Gamma(0.001, 0.001))
        mean = pyro.sample("a", dist.Uniform(-1000, 1000)) + 0 * pyro.sample("b", dist.Normal(0, 1e4))
        with pyro.plate("rows", 50):
            pyro.sample("y", dist.Normal(mean, precision.rsqrt()), obs=y)

    guide = AutoWaveletCopula(model)
    train(model, guide, steps=100, rate=0.01)
    draws = guide.sample_posterior(4000)
    assert ks(draws["a"], stats.t(49, y.mean(), y.std() / 50**0.5).cdf) < 0.05
    assert ks(draws["b"], stats.norm(0, 1e4).cdf) < 0.05


def test_reparameterisers():
    data = groups_data()
    model = poutine.reparam(groups, {"theta": LocScaleReparam(0.0)})
    guide = AutoWaveletCopula(model)
    train(model, guide, *data, steps=200, elbo=many())
    assert set(guide.median()) == {"mu", "tau", "theta_decentered"}
    assert ks(guide.sample_posterior(5000)["tau"], tau_cdf(*data)) < 0.04

    pyro.clear_param_store()
    model = poutine.reparam(lambda: pyro.sample("x", dist.LogNormal(1.0, 2.0)), {"x": TransformReparam()})
    assert AutoWaveletCopula(model).median()["x_base"].item() == pytest.approx(1, abs=0.01)


def test_neutra_sees_a_standard_normal():
    data, guide = regression_data(), AutoWaveletCopula(regression)
    guide(*data)
    neutra = NeuTraReparam(guide).reparam(regression)
    traces = [poutine.trace(neutra).get_trace(*data) for _ in range(5)]
    excess = torch.stack(
        [t.log_prob_sum() + 0.5 * t.nodes["beta_shared_latent"]["value"].square().sum() for t in traces]
    )
    assert excess.std() < 0.01


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.linear = PyroModule[torch.nn.Linear](2, 1, bias=False)
        self.linear.weight = PyroSample(dist.Normal(0.0, 3.0).expand([1, 2]).to_event(2))
        self.noise = PyroParam(torch.tensor(2.0), dist.constraints.positive)

    def forward(self, X, y=None):
        mean = self.linear(X)[..., 0]
        with pyro.plate("rows", len(X)):
            pyro.sample("y", dist.Normal(mean, self.noise), obs=y)


@pytest.mark.parametrize("local", [False, True])
def test_modules_with_their_own_parameters_under_a_torch_optimiser(local):
    X, y = regression_data(200)
    with pyro.settings.context(module_local_params=local):
        model = Network()
        guide = AutoWaveletCopula(model)
        loss = infer.Trace_ELBO()(model, guide)
        loss(X, y)
        optimiser = torch.optim.Adam(loss.parameters(), 0.03)
        for step in range(500):
            optimiser.param_groups[0]["lr"] = 0.05 * 0.99**step
            optimiser.zero_grad()
            loss(X, y).backward()
            optimiser.step()
    assert bool(pyro.get_param_store()) != local
    assert model.noise.item() == pytest.approx(0.5, abs=0.07)
    assert_matches(guide.sample_posterior(4000)["linear.weight"][:, 0], regression_posterior(X, y), 0.3, 0.25)


def test_the_guide_follows_a_model_parameter_that_moves_far():
    def model():
        x = pyro.sample("x", dist.Normal(pyro.param("centre", torch.tensor(0.0)), 0.25))
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(5.0))

    guide = AutoWaveletCopula(model)
    train(model, guide, steps=500, rate=0.08, elbo=many())
    assert guide.median()["x"].item() == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("block", [{"hide": ["k"]}, {"expose": ["loc"]}, None], ids=str)
def test_enumerated_discrete_sites(block):
    y = torch.cat([torch.randn(40) - 4, torch.randn(40) + 4])

    @config_enumerate
    def model():
        loc = pyro.sample("loc", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", 80):
            pyro.sample("y", dist.Normal(loc + 8 * pyro.sample("k", dist.Bernoulli(0.5)) - 4, 1.0), obs=y)

    guide = AutoWaveletCopula(poutine.block(model, **block) if block else model)
    train(model, guide, steps=60, rate=0.01, elbo=infer.TraceEnum_ELBO(max_plate_nesting=1))
    assert_matches(guide.sample_posterior(4000)["loc"], dist.Normal(y.mean(), 80**-0.5))


def test_as_part_of_a_guide_list():
    def model():
        a = pyro.sample("a", dist.Normal(3.0, 1.0))
        with pyro.plate("pair", 2):
            pyro.sample("y", dist.Normal(pyro.sample("b", dist.Normal(a, 1.0)), 1.0), obs=torch.ones(2))

    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoNormal(poutine.block(model, expose=["a"])))
    guide.append(AutoWaveletCopula(poutine.block(model, hide=["a"])))
    train(model, guide, steps=400, rate=0.05, elbo=many())
    assert_matches(guide[1].sample_posterior(4000)["b"], dist.Normal(1.5, 0.5**0.5))
    assert guide.quantiles([0.5])["a"].item() == pytest.approx(2, abs=0.1)


def test_scaling_both_model_and_guide_leaves_the_posterior():
    data, model = regression_data(), poutine.scale(regression, 0.01)
    guide = AutoWaveletCopula(model)
    train(model, poutine.scale(guide, 0.01), *data, steps=5, rate=0.001)
    assert check(guide, *data, seed=0).ok
    assert_matches(guide.sample_posterior(4000)["beta"], regression_posterior(*data))


def test_init_loc_fn_and_init_scale_are_honoured_exactly():
    values = {"mu": torch.tensor(7.0), "tau": torch.tensor(0.3), "theta": torch.arange(10.0)}
    guide = AutoWaveletCopula(groups, autoguide.init_to_value(values=values), 0.02)
    guide(*groups_data())
    low, median = zip(*(value for value in guide.quantiles([stats.norm.cdf(-1), 0.5]).values()))
    assert all(torch.allclose(a, b, atol=1e-6) for a, b in zip(median, values.values()))
    assert torch.allclose(median[2] - low[2], torch.tensor(0.02), atol=1e-5)


@MODELS
def test_posterior_latent_and_call_agree(model, data):
    args, guide = data(), AutoWaveletCopula(model)
    train(model, guide, *args, steps=10)
    site = poutine.trace(guide).get_trace(*args).nodes["_AutoWaveletCopula_latent"]
    assert torch.allclose(guide.get_posterior().log_prob(site["value"]), site["fn"].log_prob(site["value"]), atol=1e-3)
    assert guide.sample_latent().shape == (guide.latent_dim,)
    assert [x.shape for x in guide.call(*args)] == [x.shape for _, x in sorted(guide.median().items())]


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_on_new_data(parallel):
    X, y = regression_data()

    def model(X, y=None):
        with pyro.plate("terms", 2):
            beta = pyro.sample("beta", dist.Normal(0.0, 3.0))
        with pyro.plate("rows", len(X)):
            pyro.sample("y", dist.Normal(beta @ X.T, 0.5), obs=y)

    guide, truth, new = AutoWaveletCopula(model), regression_posterior(X, y), 3 * torch.randn(4, 2)
    guide(X, y)
    draws = Predictive(model, guide=guide, num_samples=3000 if parallel else 500, parallel=parallel)(new)["y"]
    expected = dist.Normal(new @ truth.mean, (0.25 + (new @ truth.covariance_matrix * new).sum(1)).sqrt())
    assert_matches(draws, expected, 0.15, 0.12)
    assert "beta" in poutine.trace(guide).get_trace(new, None)


def test_new_data_do_not_move_a_conditioned_posterior():
    y, errors = groups_data()
    guide, draws = AutoWaveletCopula(groups), []
    guide(y, errors)
    for args in [(y, errors), (y + 50, errors / 100), (None, errors)]:
        torch.manual_seed(0)
        draws.append(guide(*args)["theta"])
    assert torch.equal(draws[0], draws[1]) and torch.equal(draws[0], draws[2])


def test_the_first_call_is_quiet_repeatable_and_leaves_global_state(capsys):
    results = []
    for _ in range(2):
        pyro.clear_param_store()
        pyro.set_rng_seed(4)
        results.append(AutoWaveletCopula(groups)(*groups_data())["theta"])
    assert torch.equal(*results) and capsys.readouterr() == ("", "")
    assert (
        torch.get_default_dtype() == torch.float32
        and dist.is_validation_enabled()
        and not poutine.runtime.am_i_wrapped()
    )
