"""Pyro's own guides and hand-written ones, against a conjugate posterior."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import autoguide
from scipy import stats
from support import ks

from pyro_wavecopula import PosteriorWarning, check, to_arviz
from pyro_wavecopula.verdict.any_guide import read_guide

pytestmark = pytest.mark.usefixtures("float64")
COUNTS = [14.0, 31.0, 22.0]
EXACT = stats.gamma(3 + 31, scale=1 / 1.5)


def model(counts, subsample_size=None):
    pyro.sample("shares", dist.Dirichlet(torch.tensor([20.0, 30, 40])))
    with pyro.plate("rows", 3, subsample_size=subsample_size) as rows:
        pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(3.0, 0.5))), obs=counts[rows])


def by_hand(counts, subsample_size=None, spread=1.0):
    pyro.sample("shares", dist.Dirichlet(torch.tensor([20.0, 30, 40])))
    with pyro.plate("rows", 3, subsample_size=subsample_size) as rows:
        pyro.sample("rate", dist.Gamma((3 + counts[rows]) / spread, 1.5 / spread))


def parts(model):
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoNormal(poutine.block(model, expose=["rate"])))
    guide.append(autoguide.AutoDiagonalNormal(poutine.block(model, expose=["shares"])))
    return guide


@pytest.mark.parametrize(
    "kind",
    [
        autoguide.AutoNormal,
        autoguide.AutoMultivariateNormal,
        autoguide.AutoLowRankMultivariateNormal,
        autoguide.AutoNormalMessenger,
        autoguide.AutoGaussian,
        parts,
    ],
)
def test_the_log_density_of_an_untrained_autoguide_is_the_gaussian_of_its_draws(kind):
    guide = kind(model)
    guide(torch.tensor(COUNTS))
    with read_guide(guide, None, (torch.tensor(COUNTS),), None, needs_density=True) as subject:
        z, log_prob = map(torch.cat, zip(*subject.proposal.batches(1000)))
    gaussian = dist.MultivariateNormal(z.mean(0), z.T.cov())
    assert subject.proposal.covers_support and len(z.unique(dim=0)) == 1000
    assert abs((gaussian.log_prob(z) - log_prob).mean()) < 0.05 and (gaussian.log_prob(z) - log_prob).std() < 0.25


def test_a_poor_autoguide_is_wrong_and_can_be_corrected_and_nothing_joins_the_param_store():
    counts, guide = torch.tensor(COUNTS), autoguide.AutoNormal(model)
    guide(counts)
    names = set(pyro.get_param_store())
    with pytest.warns(PosteriorWarning, match="`rate`"):
        assert check(guide, counts, seed=0).status == "wrong"
    own, corrected = (to_arviz(guide, counts, refine=refine, seed=0).posterior["rate"] for refine in (False, True))
    assert ks(torch.as_tensor(corrected.values)[..., 1].flatten(), EXACT.cdf) < 0.035
    assert float(own[..., 1].median()) == pytest.approx(guide.median()["rate"][1].item(), rel=0.02)
    assert set(pyro.get_param_store()) == names


@pytest.mark.parametrize("subsample_size", [None, 2])
def test_a_hand_written_guide_that_is_exact_is_verified_with_the_exact_evidence(subsample_size):
    found = check(by_hand, torch.tensor(COUNTS), subsample_size, model=model, seed=0)
    assert found.status == "verified" and found.khat == 0
    assert found.elbo == pytest.approx(stats.nbinom(3, 1 / 3).logpmf(COUNTS).sum(), abs=1e-6)


def test_a_hand_written_guide_that_is_too_narrow_is_wrong():
    with pytest.warns(PosteriorWarning, match=r"`rate` is at least 1\.[23]\d* times too narrow"):
        check(lambda counts: by_hand(counts, spread=0.5), torch.tensor(COUNTS), model=model, seed=0)


def test_weights_are_not_trusted_where_a_guide_states_its_own_jacobian():
    def forgetful():
        log_rate = pyro.sample("log_rate", dist.Normal(0.0, 0.5), infer={"is_auxiliary": True})
        pyro.sample("rate", dist.Delta(log_rate.exp()))

    with pytest.warns(PosteriorWarning, match="`rate`"):
        found = check(forgetful, model=lambda: pyro.sample("rate", dist.LogNormal(0.25, 0.5)), seed=0)
    assert found.status == "wrong" and found.khat != found.khat


def test_a_point_estimate_can_be_exported_but_not_judged():
    counts, guide = torch.tensor(COUNTS), autoguide.AutoDelta(model)
    assert float(to_arviz(guide, counts, num_samples=5).posterior["rate"][..., 0].std()) < 1e-12
    with pytest.raises(ValueError, match="no density to judge.*point estimates, as of 'shares'"):
        check(guide, counts)


def test_bad_guides_are_refused_with_the_way_out():
    counts = torch.tensor(COUNTS)
    with pytest.raises(TypeError, match="model=model"):
        check(by_hand, counts)
    with pytest.raises(ValueError, match="does not draw site 'shares'"):
        check(lambda counts: None, counts, model=model)
    with pytest.raises(ValueError, match="site 'x' outside the model's support"):
        check(lambda: pyro.sample("x", dist.Normal(2.0, 1.0)), model=lambda: pyro.sample("x", dist.Gamma(4.0, 2.0)))
