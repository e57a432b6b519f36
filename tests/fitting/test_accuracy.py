"""Posteriors on which a plain ascent of the ELBO goes wrong, against quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from support import groups, groups_data, ks, quick_fit, tau_cdf

from pyro_wavecopula import AutoWaveletCopula
from pyro_wavecopula.fitting import loop
from pyro_wavecopula.fitting.tempering import Tempering

pytestmark = pytest.mark.usefixtures("float64")


def test_a_concentration_whose_effects_cannot_be_conditioned_keeps_its_width():
    counts = torch.tensor([3.0, 9, 5, 12, 7, 4, 10, 6, 8, 5])

    def model():
        concentration = pyro.sample("concentration", dist.Gamma(2.0, 0.1))
        with pyro.plate("groups", 10):
            rate = pyro.sample("rate", dist.Gamma(concentration, concentration / 7))
            pyro.sample("y", dist.Poisson(rate), obs=counts)

    grid = torch.linspace(0.05, 200, 8000)
    log_p = dist.GammaPoisson(grid[:, None], grid[:, None] / 7).log_prob(counts).sum(1) + grid.log() - 0.1 * grid
    mass = log_p.softmax(0).cumsum(0)

    def error(**options):
        draws = quick_fit(model, guide=AutoWaveletCopula(model, **options)).sample(20_000, seed=0)["concentration"]
        return ks(draws, lambda x: np.interp(x, grid, mass))

    assert error() < 0.025
    assert error(conditional=False) > 0.04  # The paper's family keeps the ELBO.


def test_a_scales_far_tail_does_not_fall_back_to_the_bases():
    data = groups_data()
    near, far = quick_fit(groups, *data).guide.quantiles([0.999, 0.99999])["tau"].tolist()
    cdf = tau_cdf(*data)
    assert cdf(near / 1.25) < 0.999 < cdf(near * 1.1)
    assert cdf(far / 2.3) < 0.99999 < cdf(far * 1.2)


@pytest.mark.parametrize("spread, least, most", [(0.1, 1, 1), (2, 0.05, 0.5), (100, 0.01, 0.02)])
def test_tempering_goes_as_far_as_the_weights_bear(spread, least, most):
    tempering = Tempering(active=True)
    for _ in range(200):
        shares = tempering.shares(spread * torch.randn(16))
    assert least <= tempering.power <= most and torch.isclose(shares.sum(), torch.tensor(1.0))
    assert Tempering(active=False).shares(spread * torch.randn(16)).eq(1 / 16).all()


@pytest.mark.filterwarnings("ignore::pyro_wavecopula.PosteriorWarning")
def test_a_fit_does_not_stop_while_its_elbo_climbs(monkeypatch):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 10.0))
        pyro.sample("y", dist.Normal(x, 0.2), obs=torch.tensor(5.0))

    monkeypatch.setattr(loop, "movement", lambda *_: 0.0)
    result = quick_fit(model, guide=AutoWaveletCopula(model, init_scale=1.0))
    assert len(result.elbo) > 100 and abs(result.guide.median()["x"] - 5) < 0.3
