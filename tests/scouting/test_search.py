"""Posteriors with mass that a guide leaves out, each against a closed form or a quadrature."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value
from scipy import stats
from support import ks, planted, quick_fit, regression, regression_data, standard_normal, train

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, check, load, to_arviz
from pyro_wavecopula.correction import jumps
from pyro_wavecopula.scouting import search

pytestmark = pytest.mark.usefixtures("float64")


def unknown_sign(unit=1.0):
    """Only the square is measured. The two modes are 4,000 of their SDs apart, and the prior prefers one."""
    x = pyro.sample("x", dist.Normal(0.1 * unit, unit))
    pyro.sample("square", dist.Normal((x / unit) ** 2, 0.004), obs=torch.tensor(4.0))
    pyro.sample("new", dist.Normal(x / unit, 0.1))


POSITIVE = 1 / (1 + math.exp(-0.4))


@pytest.fixture(scope="module")
def two_modes():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        return quick_fit(unknown_sign, check=True)
    finally:
        torch.set_default_dtype(before)


def positive_share(values):
    return pytest.approx((torch.as_tensor(values) > 0).double().mean().item(), abs=0.03)


def test_every_output_has_the_modes_in_their_proportions(two_modes):
    assert two_modes.status == "corrected" and two_modes.diagnosis.scouted
    assert positive_share(two_modes.sample()["x"]) == POSITIVE
    assert positive_share(two_modes.sample(50_000, ["x"])["x"][-15_000:]) == POSITIVE
    assert positive_share(two_modes.predict(sites=["new"])["new"]) == POSITIVE
    assert positive_share(two_modes.to_arviz().posterior["x"].values) == POSITIVE
    assert two_modes.summary().loc["x", "mean"] == pytest.approx(4 * POSITIVE - 2, abs=0.12)


def test_the_evidence_counts_every_mode(two_modes):
    exact = math.log(stats.norm(0.1).pdf([-2, 2]).sum() / 4)
    assert two_modes.log_evidence(seed=0) == pytest.approx(exact, abs=0.04)


def test_the_printed_fit_names_the_modes_with_their_masses(two_modes):
    (larger, smaller), words = two_modes.diagnosis.modes, str(two_modes)
    assert (larger.mass, smaller.mass) == pytest.approx((POSITIVE, 1 - POSITIVE), abs=0.03)
    assert f"{larger.mass:.0%} near `x` = 2," in words and f"{smaller.mass:.0%} near `x` = -2" in words


def test_a_saved_fit_keeps_its_modes_and_goes_on_jumping_between_them(two_modes, tmp_path):
    two_modes.save(tmp_path / "fit.pt")
    loaded = load(tmp_path / "fit.pt", unknown_sign)
    assert str(loaded) == str(two_modes) and loaded.refine(progress=False, seed=0).status == "corrected"
    chains = torch.as_tensor(loaded.to_arviz().posterior["x"].values)
    assert (chains.amin(1) < 0).all() and (chains.amax(1) > 0).all()


@pytest.mark.parametrize("unit", [1e-5, 1e6])
def test_the_search_does_not_depend_on_the_units(unit):
    assert positive_share(quick_fit(unknown_sign, unit, check=True).sample()["x"]) == POSITIVE


def test_check_finds_the_mode_that_a_guide_from_svi_leaves_out():
    guide = AutoWaveletCopula(unknown_sign)
    train(unknown_sign, guide, steps=2, rate=1e-3)
    with pytest.warns(PosteriorWarning, match=r"about [3-6]\d% of the mass is left out, in another mode of `x`"):
        assert check(guide, seed=0).status == "wrong"


def test_modes_beside_group_effects():
    y = torch.tensor([3.1, 4.4, 3.6, 5.0, 4.2, 3.3])

    def model():
        root, tau = pyro.sample("root", dist.Laplace(0.3, 1.0)), pyro.sample("tau", dist.HalfNormal(1.0))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Normal(root**2 + pyro.sample("effect", dist.Normal(0.0, tau)), 0.5), obs=y)

    result = quick_fit(model, check=True)
    assert result.guide.setup.frame is not None and result.status == "corrected"
    assert positive_share(result.sample()["root"]) == 1 / (1 + math.exp(-0.6))


def test_a_density_with_steps():
    heights = torch.tensor([1.0, 6.0, 0.01, 3.0, 0.5])

    def model():
        x = pyro.sample("x", dist.Uniform(0.0, 5.0))
        pyro.factor("steps", heights.log().diff() @ (x > torch.arange(1, 5)).double())

    result = quick_fit(model, check=True)
    exact = stats.rv_histogram((heights.numpy(), range(6)), density=True)
    assert result.status == "corrected" and ks(result.sample()["x"], exact.cdf) < 0.035


def mixture(y, prior_means):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
    locs = pyro.sample("locs", dist.Normal(prior_means, 5.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(locs, 0.5)), obs=y)


def clusters():
    return torch.tensor([-4.0] * 10 + [0.0] * 20 + [4.0] * 30) + 0.5 * torch.randn(60)


@pytest.mark.filterwarnings("ignore:The log evidence may be too low")
def test_a_relabelling_is_named_and_one_labelling_is_shown():
    y = clusters()
    result = quick_fit(mixture, y, torch.zeros(3), check=True)
    assert result.status == "verified" and "show one labelling of 6" in str(result) and not result.diagnosis.modes
    assert len(result.sample()["locs"].argsort().unique(dim=0)) == 1

    # The clusters are far apart, so each labelling assigns every row with certainty.
    groups = y.split([10, 20, 30])
    exact = sum(stats.multivariate_normal(cov=25 + 0.25 * torch.eye(len(g))).logpdf(g) for g in groups)
    exact += math.log(2 * 6) + sum(math.lgamma(len(g) + 1) for g in groups) - math.lgamma(63)
    assert result.log_evidence(seed=0) == pytest.approx(exact, abs=0.05)


def test_a_swap_that_changes_the_density_is_no_relabelling():
    result = quick_fit(mixture, clusters(), torch.tensor([-1.0, 0.0, 1.0]), check=True)
    assert result.status == "corrected" and result.diagnosis.labellings == 1 and len(result.diagnosis.modes) == 6


def test_chains_that_stray_into_another_labelling_keep_to_the_posterior(monkeypatch):
    centres = torch.tensor([[-1.9, 1.9], [1.9, -1.9]])

    def model():
        components = dist.Normal(centres, 1.0).to_event(1)
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 30.0).to_event(1))
        pyro.factor("either", components.log_prob(x[..., None, :]).logsumexp(-1))

    monkeypatch.setattr(jumps, "SWEEPS", 1)  # So that later moves cannot hide a bad one.
    data = to_arviz(planted(model, shift=centres[0]), refine=True, num_samples=40_000, seed=0, log_likelihood=False)
    x = torch.as_tensor(data.posterior["x"].values).flatten(0, 1)
    assert len((x[:, 0] < x[:, 1]).unique()) == 1 and x.abs().max() < 1.9 + 5.5
    assert ks(x.amax(1), lambda top: stats.norm.cdf(top, -1.9) * stats.norm.cdf(top, 1.9)) < 0.02


def test_false_peaks_of_rounding_error_are_not_modes():
    y = torch.tensor([3.0, 9, 5, 14, 7, 2, 11, 6]).repeat(5)

    def model():
        mean, size = pyro.sample("mean", dist.Beta(1.0, 1.0)), pyro.sample("size", dist.LogNormal(2.0, 4.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.BetaBinomial(mean * size, (1 - mean) * size, 20), obs=y)

    result = quick_fit(model, check=True)
    assert result.status == "verified" and result.diagnosis.scouted


def test_a_verdict_says_whether_it_searched():
    small, large = quick_fit(regression, *regression_data(), check=True), quick_fit(standard_normal, 100, check=True)
    assert small.status == large.status == "verified"
    assert small.diagnosis.scouted and "only near the mode" not in str(small)
    assert not large.diagnosis.scouted and "checked only near the mode that it found" in str(large)


@pytest.mark.parametrize("curve", [torch.abs, lambda x: x * x / 2])
def test_a_normal_parameter_of_a_curve_is_searched_beside_effects(curve):
    """The likelihood is even in x, so the prior alone sets the odds of its two signs."""
    group = torch.arange(40) % 4
    slope = torch.linspace(-3, 3, 40)
    y = 2 * slope + torch.tensor([0.5, -1.0, 0.2, 0.8])[group]

    def model():
        x, tau = pyro.sample("x", dist.Normal(0.1, 1.0)), pyro.sample("tau", dist.HalfNormal(1.0))
        level = pyro.sample("level", dist.Normal(0.0, tau).expand([4]).to_event(1))
        pyro.sample("y", dist.Normal(curve(x) * slope + level[group], 0.3).to_event(1), obs=y)

    result = quick_fit(model, check=True)
    assert "other latents: level." in str(result) and result.status == "corrected"
    assert positive_share(result.sample()["x"]) == POSITIVE


def test_a_second_mode_of_an_effect_is_named_and_the_remedy_weighs_it():
    def model():
        tau = pyro.sample("tau", dist.LogNormal(0.0, 0.01))
        x = pyro.sample("x", dist.Normal(0.1, tau).expand([2]).to_event(1))
        pyro.sample("square", dist.Normal(x**2, 0.1).to_event(1), obs=torch.full((2,), 4.0))

    with pytest.warns(PosteriorWarning, match="`x` has another mode.*conditional=False"):
        assert quick_fit(model, check=True).status == "wrong"
    result = quick_fit(model, check=True, guide=AutoWaveletCopula(model, conditional=False))
    assert result.status == "corrected" and positive_share(result.sample()["x"]) == POSITIVE


def test_a_guide_that_is_far_from_its_effects_is_not_told_of_another_mode():
    def model(y):
        x = pyro.sample("x", dist.Normal(0.0, pyro.sample("tau", dist.HalfNormal(3.0))).expand([3]).to_event(1))
        pyro.sample("y", dist.Normal(x, 0.1).to_event(1), obs=y)

    guide, y = AutoWaveletCopula(model), torch.tensor([1.0, -2.0, 3.0])
    guide(y)
    with pytest.warns(PosteriorWarning, match="`x` is off") as caught:
        check(guide, y + 1, seed=0)
    assert "`x` has another mode" not in str(caught[0].message)


def test_a_peak_on_one_axis_is_weighed_though_tempering_lost_it(monkeypatch):
    temper = search.temper

    def forgetful(*args):
        particles = temper(*args)
        return particles.take(particles.original[:, 0] > 0)

    def model():
        x = pyro.sample("x", dist.Normal(0.1, 1.0))
        pyro.sample("square", dist.Normal(x**2, 0.4), obs=torch.tensor(4.0))

    monkeypatch.setattr(search, "temper", forgetful)
    result = quick_fit(
        model, guide=AutoWaveletCopula(model, init_loc_fn=init_to_value(values={"x": torch.tensor(2.0)})), check=True
    )
    assert result.status == "corrected" and positive_share(result.sample()["x"]) == POSITIVE


def test_a_winding_ridge_is_not_named_as_several_modes():
    def model():
        pyro.sample("y", dist.Normal(torch.sin(2 * pyro.sample("x", dist.Normal(0.0, 3.0))), 0.1))

    with pytest.warns(PosteriorWarning):
        diagnosis = quick_fit(model, check=True, refine=False).diagnosis
    assert diagnosis.left_out > 0.1 and not diagnosis.modes
