"""The loop's gradient estimator for a density with an edge."""

import math

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from support import ks, quick_fit

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.filterwarnings("ignore::pyro_wavecopula.PosteriorWarning")
@pytest.mark.parametrize("edge", [-1.5, 1.0])
def test_a_fit_follows_a_density_that_drops_to_zero(edge):
    def model():
        x = pyro.sample("x", dist.Normal(-2.0, 1.0))
        pyro.sample("free", dist.Normal(x, 1.0))
        pyro.factor("edge", torch.where(x > edge - 2, 0.0, -math.inf))

    result = quick_fit(model)
    x = result.sample(20_000, seed=0)["x"] + 2
    assert not result.converged
    assert (x < edge).double().mean() < 0.05
    assert ks(x[x > edge], scipy.stats.truncnorm(edge, math.inf).cdf) < 0.08
