"""What ``plot_marginals`` draws, and what a notebook shows."""

import re

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib import pyplot
from scipy import stats
from support import quick_fit

from pyro_wavecopula import AutoWaveletCopula


def correlated():
    x = pyro.sample("x", dist.MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, 0.9], [0.9, 1.0]])))
    pyro.deterministic("shifted", x + torch.tensor([10.0, -10.0]))
    pyro.deterministic("positive", x[0] > 0.5)
    pyro.deterministic("constant", torch.tensor(3.0))


@pytest.fixture(scope="module")
def corrected():
    """The guide's SDs are √(1 - 0.9²), and the true ones are 1."""
    return quick_fit(correlated, guide=AutoWaveletCopula(correlated, copula="independent"), check=True)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def drawn(ax):
    """By label, the points and heights of each curve and histogram."""
    steps = {patch.get_label(): patch.get_data() for patch in ax.patches}
    histograms = {label: ((edges[1:] + edges[:-1]) / 2, heights) for label, (heights, edges, _) in steps.items()}
    return histograms | {line.get_label(): line.get_data() for line in ax.lines}


def test_the_guide_is_drawn_against_the_corrected_draws_for_latent_and_deterministic_sites(corrected):
    figure = corrected.plot_marginals(["x", "shifted"])
    assert [ax.get_title() for ax in figure.axes] == ["x[0]", "x[1]", "shifted[0]", "shifted[1]"]
    for ax, mean in zip(figure.axes, [0, 0, 10, -10]):
        for label, sd in [("learned", 0.19**0.5), ("corrected", 1.0)]:
            x, density = drawn(ax)[label]
            assert np.abs(density - stats.norm(mean, sd).pdf(x)).max() < 0.1
        left, right = ax.get_xlim()
        assert left < mean - 2 and right > mean + 2


def test_sites_with_few_values_are_shown_by_their_probabilities(corrected):
    positive, constant = corrected.plot_marginals(["positive", "constant"]).axes
    for label, sd in [("learned", 0.19**0.5), ("corrected", 1.0)]:
        values, shares = drawn(positive)[label]
        assert list(values) == [0, 1] and shares[1] == pytest.approx(stats.norm.sf(0.5 / sd), abs=0.04)
    assert [list(column) for column in drawn(constant)["learned"]] == [[3], [1]]


@pytest.mark.parametrize("wrap", [np.asarray, lambda draws: draws.requires_grad_()])
def test_a_reference_may_come_in_chains(corrected, wrap):
    ax = corrected.plot_marginals(["x"], reference={"x": wrap(2 * torch.randn(4, 5000, 2))}, max_panels=1).axes[0]
    x, density = drawn(ax)["reference"]
    assert np.abs(density - stats.norm(0, 2).pdf(x)).max() < 0.03
    with pytest.raises(ValueError, match="must end with the site's shape"):
        corrected.plot_marginals(["x"], reference={"x": torch.randn(100, 3)})


def test_a_notebooks_table_has_the_corrected_numbers_and_leaves_the_random_state(corrected):
    state, shown = torch.get_rng_state(), corrected._repr_html_()
    assert torch.equal(torch.get_rng_state(), state)
    mean, sd = map(float, re.search(r"x\[0\]</th>\s*<td>(.*?)</td>\s*<td>(.*?)</td>", shown).groups())
    assert abs(mean) < 0.1 and sd == pytest.approx(1, abs=0.07)


def test_a_notebook_shows_a_large_fit_briefly_and_escapes_its_names():
    def model():
        pyro.sample("wide", dist.Normal(torch.zeros(300), 1.0).to_event(1))
        pyro.sample("<b>", dist.Normal(0.0, 1.0))

    shown = quick_fit(model, max_steps=200)._repr_html_()
    assert "<b>unverified</b>" in shown and "&lt;b&gt;" in shown and shown.count("<tr") < 45
    assert "Left to summary(): wide." in shown
