"""Posteriors that are improper, or that floating-point numbers cannot hold, and proper ones that look like them."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from support import ks, quick_fit

from pyro_wavecopula import PosteriorWarning

pytestmark = pytest.mark.usefixtures("float64")
Y = [-9.0, 4.0, 11.0, -3.0, 7.0, 0.0]


def flat(name, support=dist.constraints.real):
    return pyro.sample(name, dist.ImproperUniform(support, (), ()))


def hierarchy(scale, centred=True):
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), scale()
    with pyro.plate("groups", len(Y)):
        effect = pyro.sample("effect", dist.Normal(mu, tau) if centred else dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(effect if centred else mu + tau * effect, 1.0), obs=torch.tensor(Y))


def jeffreys():
    tau = flat("tau", dist.constraints.positive)
    pyro.factor("prior", -tau.log())
    return tau


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("scale", "centred", "words"),
    [
        (lambda: flat("log_sd").exp(), True, "`log_sd` decreases"),
        (lambda: (-0.5 * flat("log_precision")).exp(), False, "`log_precision` increases"),
        (jeffreys, True, "`tau` decreases"),
    ],
)
def test_an_improper_posterior_is_named_with_its_direction_however_deep_its_plateau(scale, centred, words, dtype):
    torch.set_default_dtype(dtype)
    with pytest.warns(PosteriorWarning, match=f"improper.* {words}"):
        assert quick_fit(hierarchy, scale, centred, check=True).status == "wrong"


def test_a_tail_like_one_over_x_is_improper():
    def model():
        x = flat("x")
        pyro.factor("shape", torch.logaddexp(-0.5 * x**2, -12 - 0.5 * x.square().log1p()))

    with pytest.warns(PosteriorWarning, match="improper.*`x`"):
        quick_fit(model, check=True)


@pytest.mark.parametrize(
    "scale", [lambda: flat("tau", dist.constraints.positive), lambda: pyro.sample("tau", dist.Gamma(1e-3, 1e-3))]
)
def test_vague_priors_whose_posteriors_are_proper_pass(scale):
    assert quick_fit(hierarchy, scale, check=True).ok


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_plateau_that_only_torchs_clamp_makes_is_not_called_improper(dtype):
    torch.set_default_dtype(dtype)

    def model():
        chance = flat("logit").sigmoid()
        with pyro.plate("rows", 12):
            pyro.sample("y", dist.Bernoulli(chance), obs=(torch.arange(12) < 4).to(dtype))

    result = quick_fit(model, check=True)
    assert result.ok and ks(result.sample()["logit"].sigmoid(), stats.beta(4, 8).cdf) < 0.035


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_flat_cutpoints_are_proper_though_the_density_rises_beyond_the_clamp(dtype):
    torch.set_default_dtype(dtype)
    counts = torch.tensor([20, 35, 15, 30])

    def model():
        cutpoints = pyro.sample("cutpoints", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
        with pyro.plate("rows", 100):
            pyro.sample("y", dist.OrderedLogistic(torch.tensor(0.0), cutpoints), obs=torch.repeat_interleave(counts))

    result = quick_fit(model, check=True)
    assert result.ok
    assert torch.allclose(result.sample()["cutpoints"].sigmoid().mean(0), counts.cumsum(0)[:3] / 100, atol=0.01)


def test_mass_that_rounds_to_a_bound_in_float64_is_measured():
    def model():
        pyro.sample("y", dist.Binomial(5, pyro.sample("p", dist.Beta(0.03, 0.03))), obs=torch.tensor(5.0))

    with pytest.warns(PosteriorWarning, match=r"as `p` increases, about [34]\d% of its mass lies beyond what float64"):
        quick_fit(model, check=True)
    assert stats.beta(0.03, 5.03).cdf(2e-16) == pytest.approx(0.36, abs=0.01)


@pytest.mark.parametrize("is_separated", [True, False])
def test_outcomes_that_two_covariates_separate_together_make_flat_priors_improper(is_separated):
    X = torch.randn(25, 2)
    y = (X[:, 0] > X[:, 1] + (0 if is_separated else 3 * torch.randn(25))).double()

    def model():
        logits = flat("a") * X[:, 0] + flat("b") * X[:, 1]
        pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)

    if is_separated:
        with pytest.warns(PosteriorWarning, match="improper.*(`a` increases|`b` decreases)"):
            assert quick_fit(model, check=True, max_steps=100).status == "wrong"
    else:
        assert quick_fit(model, check=True).ok
