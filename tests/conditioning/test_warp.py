import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from support import ks, quick_fit
from torch.autograd.functional import jacobian

from pyro_wavecopula import AutoWaveletCopula, load
from pyro_wavecopula.conditioning.warp.spline import KNOTS, Spline
from pyro_wavecopula.model.density.standardise import extent

pytestmark = pytest.mark.usefixtures("float64")
UNITS = 30
MEASURED = torch.tensor(stats.norm(0, 1.15).ppf((np.arange(UNITS) + 0.5) / UNITS))
COUNTS = torch.tensor(stats.nbinom(2, 0.55).ppf((np.arange(UNITS) + 0.5) / UNITS))
REALS = torch.linspace(-8, 8, 4001, dtype=torch.float64).sinh()[:, None] / 100
POSITIVES = torch.linspace(-40, 4, 4001, dtype=torch.float64).exp()[:, None]
SHARES = torch.linspace(-30, 30, 4001, dtype=torch.float64).sigmoid()[:, None]

#: The effects' prior given a scale, the data's distribution given the effects, the data, and a grid of one effect.
STYLES = {
    "laplace": (lambda tau: dist.Laplace(0.0, tau), lambda x: dist.Normal(x, 1.0), MEASURED, REALS),
    "cauchy": (lambda tau: dist.Cauchy(0.0, tau), lambda x: dist.Normal(x, 1.0), MEASURED**3, REALS),
    "normal": (lambda tau: dist.Normal(0.0, 3 * tau), lambda x: dist.Poisson(x.exp()), COUNTS, REALS),
    "gamma": (lambda tau: dist.Gamma(tau**-2, tau**-2), lambda x: dist.Poisson(1.6 * x), COUNTS, POSITIVES),
    "beta": (lambda tau: dist.Beta(tau**-2, 4 * tau**-2), lambda x: dist.Binomial(8, x), COUNTS, SHARES),
}
SCALE_PRIOR = dist.LogNormal(-1.0, 0.8)


def model_of(style):
    prior, likelihood, data, _ = STYLES[style]

    def model():
        tau = pyro.sample("tau", dist.LogNormal(torch.tensor(-1.0), 0.8))
        with pyro.plate("units", UNITS):
            pyro.sample("y", likelihood(pyro.sample("effect", prior(tau))), obs=data)

    return model


def scale_cdf(style):
    """By quadrature over each effect, then over the scale."""
    prior, likelihood, data, grid = STYLES[style]
    taus = torch.linspace(-4.0, 1.0, 200).exp()
    marginals = torch.stack([prior(tau).log_prob(grid).exp()[:, 0] for tau in taus]) * torch.gradient(grid[:, 0])[0]
    log_posterior = (marginals @ likelihood(grid).log_prob(data).exp()).log().sum(1)
    mass = (log_posterior + SCALE_PRIOR.log_prob(taus) + taus.log()).softmax(0)
    return lambda x: np.interp(x, taus.numpy(), (mass.cumsum(0) - mass / 2).numpy())


def frame_of(style):
    guide = AutoWaveletCopula(model_of(style))
    guide()
    return guide.setup.frame


def test_a_spline_has_autograds_derivative_and_inverts_inside_its_knots_and_beyond():
    spline = Spline(torch.randn(5, 1 + KNOTS))
    eta = (3 * torch.randn(5, 40)).requires_grad_()
    xi, derivative = spline(eta)
    assert torch.allclose(derivative, torch.autograd.grad(xi.sum(), eta)[0])
    assert all(map(torch.allclose, spline.inverse(xi), (eta, derivative)))


@pytest.mark.parametrize("style", ["cauchy", "gamma"])
def test_a_warped_frame_has_autograds_log_determinant_and_inverts(style):
    frame = frame_of(style)
    assert frame.warp is not None
    y = torch.cat([frame.theta + 0.5, 1.5 * torch.randn(UNITS)])
    z, log_det = frame(y[None])
    assert torch.allclose(log_det, jacobian(lambda y: frame(y[None])[0][0], y).slogdet()[1])
    assert all(map(torch.allclose, frame.inverse(z), (y[None], log_det)))
    assert torch.autograd.gradcheck(frame, y[None].requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("style", STYLES)
def test_the_scale_of_effects_in_any_style_gets_its_exact_posterior(style):
    assert ks(quick_fit(model_of(style)).sample(10_000)["tau"], scale_cdf(style)) < 0.05


def test_a_gaussian_conditional_gets_no_warp():
    def model():
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        with pyro.plate("units", UNITS):
            pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, tau)), 1.0), obs=MEASURED)

    guide = AutoWaveletCopula(model)
    guide()
    assert guide.setup.frame.names == ["effect"] and guide.setup.frame.warp is None


def test_a_warp_is_stored(tmp_path):
    result = quick_fit(model_of("laplace"))
    result.save(tmp_path / "fit.pt")
    assert result.guide.setup.frame.warp is not None
    loaded = load(tmp_path / "fit.pt", model_of("laplace"))
    assert torch.equal(loaded.sample(5, seed=1)["effect"], result.sample(5, seed=1)["effect"])


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.StudentT(30.0, 2.0, 0.3),
        lambda: dist.LogNormal(2.0, 0.3),
        lambda: dist.HalfNormal(0.01),
        lambda: dist.Weibull(5.0, 3.0),
        lambda: dist.Gamma(20.0, 0.1),
        lambda: dist.InverseGamma(20.0, 0.1),
        lambda: dist.Beta(10.0, 50.0),
        lambda: dist.Dirichlet(torch.tensor([10.0, 40.0, 20.0, 5.0])),
    ],
)
def test_a_priors_extent_is_about_that_of_its_unconstrained_draws(make):
    fn = make()
    draws = torch.distributions.biject_to(fn.support).inv(fn.sample((20_000,)))
    centre, spread = extent(fn, torch.zeros(()))
    assert ((draws.median(0).values - centre).abs() < 0.2 * spread).all()
    assert ((draws.std(0) / spread).log().abs() < 0.2).all()
