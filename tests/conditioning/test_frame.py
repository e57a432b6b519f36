import pyro
import pyro.distributions as dist
import pytest
import torch
from support import groups, groups_data, ks, quick_fit, recorded_model, regression, regression_data, tau_cdf
from torch.autograd.functional import jacobian

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning
from pyro_wavecopula.conditioning.detect.hierarchy import find_hierarchy
from pyro_wavecopula.conditioning.expansion import Expander
from pyro_wavecopula.conditioning.linalg import layout

pytestmark = pytest.mark.usefixtures("float64")
GROUPS, ROWS = 6, 24
WHO = torch.arange(ROWS) % (GROUPS - 1)  # The last group has no data.


def correlated(form):
    def effects():
        tril = pyro.sample("sd", dist.HalfNormal(torch.ones(2)).to_event(1))[:, None] * pyro.sample(
            "corr", dist.LKJCholesky(2, 2.0)
        )
        if form == "noncentred":
            return (tril @ pyro.sample("b", dist.Normal(torch.zeros(2, GROUPS), 1.0).to_event(2))).T[WHO].sum(-1)
        covariance = tril @ tril.T
        given = {"scale_tril": tril, "covariance_matrix": covariance, "precision_matrix": covariance.inverse()}[form]
        with pyro.plate("groups", GROUPS):
            b = pyro.sample("b", dist.MultivariateNormal(torch.zeros(2), **{form: given}))
        return b[WHO, 0] + b[WHO, 1] * torch.linspace(-1, 1, ROWS)

    return effects


def standard(name, size):
    return pyro.sample(name, dist.Normal(torch.zeros(size), 1.0).to_event(1))


def scale(name="tau"):
    return pyro.sample(name, dist.HalfNormal(1.0))


def nested():
    top = pyro.sample("top", dist.Normal(torch.zeros(3), scale("top_sd")).to_event(1))
    return pyro.sample("b", dist.Normal(top.repeat(2), scale()).to_event(1))[WHO]


def crossed():
    first = pyro.sample("b", dist.Normal(torch.zeros(GROUPS), scale()).to_event(1))
    return first[WHO] + scale("other_sd") * standard("other", 4)[torch.arange(ROWS) % 4]


def crossed_by_row():
    other = scale("other_sd") * standard("other", 4)[torch.arange(ROWS) % 4]
    return scale() * standard("b", GROUPS)[WHO] + other


def discriminated():
    item = torch.arange(ROWS) % 4
    gain = pyro.sample("gain", dist.HalfNormal(torch.ones(4)).to_event(1))
    level = pyro.sample("level", dist.Normal(standard("mean", 1).expand(4), scale("level_sd")).to_event(1))
    return gain[item] * (standard("b", GROUPS)[WHO] - level[item])


def per_coefficient():
    local = pyro.sample("local", dist.HalfCauchy(torch.ones(GROUPS)).to_event(1))
    X = torch.arange(1.0 * ROWS * GROUPS).view(ROWS, GROUPS).square().sin()
    return X @ pyro.sample("b", dist.Normal(0.0, local * scale()).to_event(1))


def process():
    x = torch.arange(1.0 * GROUPS)
    kernel = (-((x[:, None] - x) / scale("length")).square()).exp() + 1e-3 * torch.eye(GROUPS)
    return (torch.linalg.cholesky(kernel) @ standard("b", GROUPS))[WHO]


def walk_in_place():
    tau, z, path = scale(), standard("b", GROUPS), torch.zeros(GROUPS)
    for t in range(1, GROUPS):
        path[t] = 0.8 * path[t - 1] + tau * z[t]
    return path[WHO]


EFFECTS = {
    **{form: correlated(form) for form in ("scale_tril", "covariance_matrix", "precision_matrix", "noncentred")},
    **{fn.__name__: fn for fn in (nested, crossed, per_coefficient, process, walk_in_place)},
    **{fn.__name__: fn for fn in (crossed_by_row, discriminated)},
    "scaled_after_indexing": lambda: scale() * standard("b", GROUPS)[WHO],
    "log_scale": lambda: (pyro.sample("log_tau", dist.Normal(0.0, 1.0)).exp() * standard("b", GROUPS))[WHO],
}


def frame_of(name, poisson=False):
    y = torch.arange(1.0 * ROWS).cos()

    def model():
        mean = pyro.sample("intercept", dist.StudentT(3.0)) + EFFECTS[name]()
        fn = dist.Poisson(mean.exp()) if poisson else dist.Normal(mean, scale("noise"))
        pyro.sample("y", fn.to_event(1), obs=(3 * y).abs().round() if poisson else y)

    return settled(model)


def settled(model):
    recorded = recorded_model(model)
    hierarchy = find_hierarchy(recorded)
    expander = Expander(hierarchy, recorded.initial_point, recorded.joint.shards)
    return recorded.joint, expander.settle(
        recorded.initial_point[hierarchy.others], recorded.initial_point[hierarchy.effects]
    )


@pytest.fixture(params=["dense", "structured"])
def structure(request, monkeypatch):
    monkeypatch.setattr(layout, "_OVERHEAD", 0 if request.param == "structured" else 10**9)


@pytest.mark.usefixtures("structure")
@pytest.mark.parametrize("name", EFFECTS)
def test_eta_is_standard_normal_under_a_gaussian_likelihood(name):
    joint, frame = frame_of(name)
    assert "b" in frame.names and not {"log_tau", "intercept"} & set(frame.names)
    for theta in frame.theta + 0.7 * torch.randn(3, len(frame.theta)):
        eta = torch.randn(4, len(frame.unit))
        z, log_det = frame(torch.cat([theta.expand(4, -1), eta], 1))
        excess = torch.stack([joint(point) for point in z]) + log_det + 0.5 * eta.square().sum(1)
        assert excess.std() < 1e-5


@pytest.mark.parametrize("name", ["crossed_by_row", "discriminated"])
def test_effects_that_are_scaled_row_by_row_take_one_probe_for_each_grouping(name, monkeypatch):
    monkeypatch.setattr(layout, "_OVERHEAD", 0)
    frame = frame_of(name)[1]
    assert frame.probes == 2 < frame.layout.colours and len(frame.curvature.centre) == ROWS


@pytest.mark.usefixtures("structure")
@pytest.mark.parametrize(
    "name", ["scale_tril", "noncentred", "nested", "per_coefficient", "scaled_after_indexing", "discriminated"]
)
def test_log_determinant_is_the_autograd_jacobians_and_the_map_inverts(name):
    frame = frame_of(name, poisson=True)[1]
    y = torch.cat([frame.theta + 0.3 * torch.randn_like(frame.theta), torch.randn_like(frame.unit)])
    z, log_det = frame(y[None])
    assert torch.allclose(log_det, jacobian(lambda y: frame(y[None])[0][0], y).slogdet()[1])
    assert all(torch.allclose(a, b, atol=1e-7) for a, b in zip(frame.inverse(z), (y[None], log_det)))
    assert torch.autograd.gradcheck(frame, y[None].requires_grad_(), fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("error", [0.05, 2.0])
def test_a_scale_gets_its_exact_posterior_with_strong_data_or_weak(centred, error):
    data = groups_data(error)
    assert ks(quick_fit(groups, *data, centred).sample(10_000)["tau"], tau_cdf(*data)) < 0.03


def wide(centred, columns=150):
    """A regression with far more coefficients than rows, each with its own scale."""
    X, y = torch.randn(8, columns), torch.randn(8)

    def model():
        sd = scale() * pyro.sample("local", dist.HalfCauchy(torch.ones(columns)).to_event(1))
        b = pyro.sample("b", dist.Normal(0.0, sd).to_event(1)) if centred else sd * standard("b", columns)
        mean = X @ b + pyro.sample("intercept", dist.Normal(0.0, 2.0))
        pyro.sample("y", dist.Normal(mean, scale("noise")).to_event(1), obs=y)

    return model


@pytest.mark.parametrize("centred", [True, False])
def test_a_low_rank_curvature_conditions_exactly_in_the_space_of_the_rows(centred):
    joint, frame = settled(wide(centred))
    assert frame.rank == 8
    theta, eta = frame.theta + 0.5 * torch.randn_like(frame.theta), torch.randn(4, len(frame.unit))
    y = torch.cat([theta.expand(4, -1), eta], 1)
    z, log_det = frame(y)
    assert (torch.stack([joint(point) for point in z]) + log_det + 0.5 * eta.square().sum(1)).std() < 1e-5
    assert torch.allclose(jacobian(lambda y: frame(y[None])[0][0], y[0], vectorize=True).slogdet()[1], log_det[0])
    assert torch.allclose(frame.inverse(z)[0], y) and torch.allclose(frame.unwarped(theta[None], eta[None])[0], z)


def through_numpy():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return torch.from_numpy(x.detach().numpy() ** 2)

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, slope):
            return 2 * slope * ctx.saved_tensors[0]

    pyro.factor("f", -Square.apply(pyro.sample("b", dist.Normal(torch.zeros(4), scale()).to_event(1))).sum())


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: regression(*regression_data()), "have a latent scale"),
        (through_numpy, "cannot be traced"),
    ],
)
def test_an_unsuitable_model_gets_the_plain_family_and_the_reason(model, reason):
    with pytest.warns(PosteriorWarning, match=f"No site is conditioned: .*{reason}"):
        quick_fit(model, max_steps=2)
    with pytest.raises(ValueError, match=f"conditional=True, but .*{reason}"):
        AutoWaveletCopula(model, conditional=True)()


def test_conditioning_that_would_cost_too_much_is_left_off_and_says_so():
    X = torch.randn(500, 1300)

    def model():
        coefficients = scale() * standard("z", X.shape[1]) / 100
        pyro.sample("y", dist.Bernoulli(logits=X @ coefficients).to_event(1), obs=torch.ones(500))

    guide = AutoWaveletCopula(model, warm_start=False)
    guide()
    assert guide.setup.frame is None and "each draw would cost more" in guide.setup.note
