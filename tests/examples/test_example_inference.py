import pyro
import pyro.distributions as dist
import pytest
import torch
from plumbing import inference


def test_lbfgs_backs_away_from_a_density_that_is_not_finite():
    met = []

    def model():
        x = pyro.sample("x", dist.Normal(0.3, 0.05))
        met.append((x > 0.6).any())
        pyro.factor("wall", 0 * torch.sqrt(0.6 - x))  # The first step goes through this.

    with pyro.validation_enabled(False):
        x = inference.paper_lbfgs(model, (), 0.5)[0]["x"]
    assert any(met)
    # The tails beyond the fixed draws are unchecked, so the SD depends on rounding. A normal's IQR is 1.349 SDs.
    spread = (x.quantile(0.75) - x.quantile(0.25)) / 1.349
    assert x.mean() == pytest.approx(0.3, abs=0.01) and spread == pytest.approx(0.05, abs=0.01)
