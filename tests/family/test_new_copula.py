"""Adds a copula as docs/code_map.md says: one file, and one entry in ``KINDS``."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from clayton import Clayton, ClaytonCopula
from scipy import stats
from support import groups, groups_data, ks, quick_fit, train

from pyro_wavecopula import AutoWaveletCopula, GaussianCopula, load
from pyro_wavecopula.family.copulas import Copula
from pyro_wavecopula.family.kinds import KINDS

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(KINDS, "clayton", Clayton)


def tied():
    """Standard normal marginals, under the textbook density of Clayton's copula with θ = 2."""
    u, v = dist.Normal(0.0, 1.0).cdf(pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1)))
    pyro.factor("copula", (3 * (u * v) ** -3 * (u**-2 + v**-2 - 1) ** -2.5).log())


def test_its_density_is_that_of_its_map():
    copula, noise = ClaytonCopula(torch.tensor(1.7), 4), torch.randn(4)
    x = copula.correlate(noise)
    log_det = torch.autograd.functional.jacobian(copula.correlate, noise).logdet()
    assert torch.allclose(copula.decorrelate(x), noise)
    assert torch.allclose(copula.log_density(x, noise), 0.5 * (x.square() - noise.square()).sum() - log_det)


def test_fit_learns_it_verifies_it_and_stores_it(tmp_path):
    result = quick_fit(tied, guide=AutoWaveletCopula(tied, copula="clayton"), check=True)
    assert result.status == "verified"
    assert result.guide.get_posterior().family.copula.theta.item() == pytest.approx(2, rel=0.1)
    assert ks(result.sample()["x"][:, 1], stats.norm.cdf) < 0.035
    result.save(tmp_path / "fit.pt")
    assert torch.equal(load(tmp_path / "fit.pt", tied).sample(5, seed=0)["x"], result.sample(5, seed=0)["x"])


def test_it_serves_a_conditioned_hierarchy_under_svi():
    guide = AutoWaveletCopula(groups, copula="clayton")
    assert torch.tensor(train(groups, guide, *groups_data(), steps=5)).isfinite().all()
    assert guide.sample_posterior(7, ["tau"])["tau"].shape == (7,)


def test_the_gaussian_copulas_own_gradient_is_autograds():
    copula, noise = GaussianCopula(torch.randn(5, 5)), torch.randn(3, 5)
    x = copula.correlate(noise)
    assert torch.allclose(copula.gradient(x, noise), Copula.gradient(copula, x, noise))
