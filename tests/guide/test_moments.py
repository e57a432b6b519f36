"""The moments of the unconstrained vector, which Pyro's own code reads from an ``AutoContinuous``."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special
from support import groups, groups_data, quick_fit

from pyro_wavecopula import AutoWaveletCopula


def test_a_skewed_posterior_has_its_exact_moments_and_not_its_median():
    guide = quick_fit(lambda: pyro.sample("x", dist.Gamma(1.0, 1.0))).guide
    posterior = guide.get_posterior()
    assert posterior.mean.item() == pytest.approx(special.digamma(1), abs=0.04)  # The median is 0.21 higher.
    assert posterior.variance.item() == pytest.approx(special.polygamma(1, 1), rel=0.1)
    loc, scale = guide._loc_scale()
    assert torch.equal(loc, posterior.mean) and torch.equal(scale, posterior.variance.sqrt())


@pytest.mark.parametrize("options", [{}, {"conditional": False}, {"base": "uniform"}, {"copula": "lowrank", "rank": 1}])
def test_moments_are_those_of_the_guides_draws_at_any_weights(options):
    guide = AutoWaveletCopula(groups, **options)
    guide(*groups_data(count=3))
    guide.weights.data.normal_(0, 0.1)
    posterior, state = guide.get_posterior(), torch.get_rng_state()
    mean, stddev = posterior.mean, posterior.stddev
    assert torch.equal(torch.get_rng_state(), state) and torch.equal(mean, guide.get_posterior().mean)

    draws = posterior.sample((50_000,))
    assert mean.shape == stddev.shape == (5,) and mean.dtype == draws.dtype
    assert ((draws.mean(0) - mean) / stddev).abs().max() < 0.04 and torch.allclose(draws.std(0), stddev, rtol=0.05)
    assert posterior.expand((2,)).variance.shape == (2, 5)


def test_moments_follow_the_weights_and_the_initial_values():
    start = pyro.infer.autoguide.init_to_value(values={"x": torch.tensor([3.0, -1.0])})
    guide = AutoWaveletCopula(
        lambda: pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1)), init_loc_fn=start, init_scale=0.25
    )
    loc, scale = guide._loc_scale()
    assert loc.tolist() == pytest.approx([3, -1], abs=1e-3) and scale.tolist() == pytest.approx([0.25] * 2, rel=0.01)
    guide.weights.data[:2] += 1
    assert (guide._loc_scale()[0] > loc + 0.1).all()
