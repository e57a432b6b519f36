"""Models with known posteriors, and helpers, for all the tests."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from scipy import stats

from pyro_wavecopula import AutoWaveletCopula, fit
from pyro_wavecopula.model.density.joint import Joint
from pyro_wavecopula.model.program.program import Program
from pyro_wavecopula.model.program.shards import Shards
from pyro_wavecopula.start.examine import examine


def regression(X, y=None, **plate):
    beta = pyro.sample("beta", dist.Normal(X.new_zeros(X.shape[1]), 3.0).to_event(1))
    with pyro.plate("rows", len(X), **plate) as rows:
        mean = pyro.deterministic("mean", (X[rows] * beta).sum(-1), event_dim=0)
        pyro.sample("y", dist.Normal(mean, 0.5), obs=None if y is None else y[rows])


def regression_data(rows=30):
    generator = torch.Generator().manual_seed(rows)
    X = torch.randn(rows, 2, generator=generator) + 1
    return X, X @ torch.tensor([1.0, -2.0]) + 0.5 * torch.randn(rows, generator=generator)


def regression_posterior(X, y):
    covariance = torch.linalg.inv(X.T @ X / 0.25 + torch.eye(X.shape[1]) / 9)
    return dist.MultivariateNormal(covariance @ X.T @ y / 0.25, (covariance + covariance.T) / 2)


def groups(y, errors, centred=True):
    """Noisy measurements of exchangeable group means."""
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfNormal(3.0))
    with pyro.plate("groups", len(errors)):
        if centred:
            theta = pyro.sample("theta", dist.Normal(mu, tau))
        else:
            theta = pyro.deterministic("theta", mu + tau * pyro.sample("z", dist.Normal(0.0, 1.0)), event_dim=0)
        pyro.sample("y", dist.Normal(theta, errors), obs=y)


def groups_data(error=2.0, count=10):
    generator = torch.Generator().manual_seed(1)
    return 1 + (1 + error**2) ** 0.5 * torch.randn(count, generator=generator), torch.full((count,), error)


def tau_cdf(y, errors):
    """The exact posterior CDF of ``tau`` in :func:`groups`, by quadrature."""
    tau = torch.linspace(0, 12, 4001, dtype=torch.float64)
    covariance = 25 + torch.diag_embed(tau[:, None] ** 2 + errors**2)
    log_p = dist.MultivariateNormal(0 * y.double(), covariance).log_prob(y.double()) - tau**2 / 18
    mass = log_p.softmax(0).cumsum(0)
    return lambda x: mass[torch.bucketize(torch.as_tensor(x), tau).clamp(max=4000)].numpy()


def ks(draws, cdf):
    return stats.ks_1samp(draws.double().numpy(), cdf).statistic


def assert_matches(draws, truth, mean_sds=0.1, sd_ratio=0.08):
    assert ((draws.mean(0) - truth.mean) / truth.stddev).abs().max() < mean_sds
    assert (draws.std(0) / truth.stddev).log().abs().max() < sd_ratio


def train(model, guide, *args, steps=300, rate=0.03, elbo=None, **kwargs):
    optimiser = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.03 ** (1 / steps), "clip_norm": 1e6, "betas": (0.9, 0.99)})
    svi = SVI(model, guide, optimiser, elbo or Trace_ELBO())
    return [svi.step(*args, **kwargs) for _ in range(steps)]


def standard_normal(dim=1):
    pyro.sample("x", dist.Normal(torch.zeros(dim), 1.0).to_event(1))


def planted(model, *args, shift=0.0, scale=1.0, **options):
    guide = AutoWaveletCopula(model, init_loc_fn=lambda site: site["fn"].mean + shift, init_scale=scale, **options)
    guide(*args)
    return guide


def quick_fit(model, *args, **options):
    return fit(model, *args, **{"seed": 0, "progress": False, "check": False, **options})


def recorded_model(model, *args):
    return examine(Joint(Program(model, args), Shards()), AutoWaveletCopula(model).options)
