"""The cost of one SVI step on a logistic regression, beside AutoMultivariateNormal's."""

import time

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal

from pyro_wavecopula import AutoWaveletCopula


def model(X, y):
    with pyro.plate("coefficients", X.shape[1]):
        beta = pyro.sample("beta", dist.Normal(0.0, 10.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=beta @ X.T), obs=y)


def milliseconds(columns, rows, particles):
    """The best of several turns for each guide, taken alternately."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    data = torch.randn(rows, columns), torch.rand(rows).round()
    elbo = Trace_ELBO(num_particles=particles, vectorize_particles=True, max_plate_nesting=1)
    guides = AutoWaveletCopula(model), AutoMultivariateNormal(model)
    loops = [SVI(model, guide, pyro.optim.Adam({"lr": 0.001}), elbo) for guide in guides]
    best = [float("inf")] * 2
    for _ in range(8):
        for index, svi in enumerate(loops):
            start = time.perf_counter()
            for _ in range(25):
                svi.step(*data)
            best[index] = min(best[index], 40 * (time.perf_counter() - start))
    return best


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| Latents | Rows | Particles | Ours | AutoMultivariateNormal | Ratio |\n" + "|---" * 6 + "|")
    for size in [(10, 200, 1), (10, 200, 16), (50, 5000, 1), (50, 5000, 16), (300, 2000, 1), (1000, 2000, 1)]:
        ours, theirs = milliseconds(*size)
        print(f"| {' | '.join(map(str, size))} | {ours:.1f} ms | {theirs:.1f} ms | {ours / theirs:.2f} |", flush=True)
