"""Models that float32 gets wrong are refused with the way out, and that way gives the closed form."""

from unittest import mock

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from support import ks, quick_fit, recorded_model

from pyro_wavecopula import PosteriorWarning
from pyro_wavecopula.fitting.loop import Trainer
from pyro_wavecopula.model.program.simplex import LogStickBreaking
from pyro_wavecopula.model.sandbox.float64 import in_float64
from pyro_wavecopula.model.witness.plain import PlainModel
from pyro_wavecopula.model.witness.reconcile import Reconciler, checked_density


def rare():
    pyro.sample("other", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Binomial(4e8, pyro.sample("x", dist.Beta(1.0, 1.0))), obs=torch.tensor(12.0))


def offset():
    pyro.sample("other", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(3e5, 1e3)), 0.02), obs=torch.tensor(3e5))


@pytest.mark.parametrize(("model", "exact"), [(rare, stats.beta(13, 4e8 - 11)), (offset, stats.norm(3e5, 0.02))])
def test_rounding_is_named_with_its_way_out(model, exact):
    with pytest.warns(PosteriorWarning, match=r"rounding in float32 moves `x`.*set_default_dtype\(torch.float64\)"):
        assert quick_fit(model, check=True).status == "wrong"
    torch.set_default_dtype(torch.float64)
    result = quick_fit(model, check=True)
    assert result.ok and ks(result.sample()["x"], exact.cdf) < 0.035


def test_a_density_that_rounding_makes_a_staircase_is_not_fitted_twice():
    waits = torch.tensor([3.4e7, 5.1e7, 1e6, 1.1e5, 2.8e7, 8.1e7, 3.4e7, 3.8e7, 1.4e8, 3e8])

    def model():
        x = pyro.sample("x", dist.Beta(1.0, 1.0))
        pyro.sample("y", dist.NegativeBinomial(1.0, probs=1 - x).expand([10]).to_event(1), obs=waits)

    with mock.patch.object(Trainer, "run", autospec=True, side_effect=Trainer.run) as run:
        result = quick_fit(model)
    assert run.call_count == 1
    with pytest.warns(PosteriorWarning, match="rounding in float32 moves `x`"):
        assert result.check(effort=0.01).status == "wrong"


@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
def test_a_model_that_cannot_run_in_float64_is_checked_by_the_spacing_of_its_numbers():
    layer = torch.nn.Linear(1, 1, bias=False).requires_grad_(False)
    layer.weight.fill_(1.0)
    scripted = torch.jit.script(layer)

    def model(centre):
        x = pyro.sample("x", dist.Normal(torch.tensor([centre]), 1e3).to_event(1))
        pyro.sample("y", dist.Normal(scripted(x), 0.02).to_event(1), obs=torch.tensor([centre]))

    with pytest.raises(RuntimeError):
        in_float64(model)(0.0)
    result = quick_fit(model, 0.0, check=True)
    assert result.ok and ks(result.sample()["x"][:, 0], stats.norm(0, 0.02).cdf) < 0.035
    with pytest.warns(PosteriorWarning, match="rounding in float32 moves `x`"):
        assert quick_fit(model, 3e5, check=True).status == "wrong"


def test_a_large_log_density_alone_is_no_alarm():
    y = torch.randn(200_000)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y)

    assert quick_fit(model, check=True).ok


def test_a_sparse_dirichlet_keeps_its_smallest_shares_in_float32():
    counts = torch.tensor([0.0, 7, 5, 0])

    def model():
        pyro.sample("y", dist.Multinomial(12, pyro.sample("x", dist.Dirichlet(torch.full([4], 0.08)))), obs=counts)

    result = quick_fit(model, check=True)
    assert result.ok and ks(result.sample()["x"][:, 3], stats.beta(0.08, 12.24).cdf) < 0.04


def test_a_share_that_has_lost_its_digits_does_not_cost_the_fast_path():
    def model():
        shares = pyro.sample("x", dist.Dirichlet(torch.full([6], 0.05)))
        pyro.sample("y", dist.Multinomial(30, shares), obs=torch.tensor([16.0, 10, 4, 0, 0, 0]))

    density = checked_density(recorded_model(model))
    for _ in range(30):  # Enough calls for a kernel to take over, which rounds such a share differently.
        density.evaluate(torch.randn(16, 5, dtype=torch.float64), gradient=True)
    reconciler = Reconciler(density, PlainModel(density.joint.program, density.joint.shards))
    typical, far = map(
        reconciler.observe, torch.tensor([[1.0, 2, 3, 0, 0], [2.0283, 3.9563, 9.8614, 24.2287, -67.8224]])
    )
    assert 0 < far.reading.values["x"].min() < torch.finfo(torch.float32).tiny
    assert not reconciler.reconcile([typical, far], direction=torch.ones(5))


def test_stick_breaking_in_logs_is_torchs_map():
    x = 3 * torch.randn(7, 4, dtype=torch.float64)
    ours, theirs = LogStickBreaking(), torch.distributions.StickBreakingTransform()
    assert torch.allclose(ours(x), theirs(x))
    assert torch.allclose(ours.log_abs_det_jacobian(x, ours(x)), theirs.log_abs_det_jacobian(x, theirs(x)))
