"""Draw the README's figure: the eight schools' scale by NUTS, AutoMultivariateNormal and fit()."""

import argparse

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from pyro.infer.reparam import LocScaleReparam

from pyro_wavecopula import fit

Y, ERRORS = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12]), torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])


def model():
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", 8):
        pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(mu, tau)), ERRORS), obs=Y)


def by_nuts():
    kernel = NUTS(
        pyro.poutine.reparam(model, {"theta": LocScaleReparam(0.0)}), jit_compile=True, ignore_jit_warnings=True
    )
    mcmc = MCMC(kernel, num_samples=4000, warmup_steps=300, disable_progbar=True)
    mcmc.run()
    return mcmc.get_samples()["tau"]


def by_gaussian():
    guide = AutoMultivariateNormal(model)
    elbo = Trace_ELBO(num_particles=16, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.01 ** (1 / 3000)}), elbo)
    for _ in range(3000):
        svi.step()
    with torch.no_grad(), pyro.plate("draws", 100_000, dim=-2):
        return guide()["tau"].ravel()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="where to write the picture")
    path = parser.parse_args().path
    pyro.set_rng_seed(0)
    edges = np.linspace(0, 16, 33)
    figure, ax = pyplot.subplots(figsize=(6.4, 3), layout="constrained")

    def density(draws):
        return np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)

    ax.stairs(density(by_nuts()), edges, fill=True, color="0.82", label="NUTS, non-centred by hand")
    centres = (edges[1:] + edges[:-1]) / 2
    ax.plot(centres, density(by_gaussian()), "--", color="C1", label="AutoMultivariateNormal")
    ax.plot(
        centres,
        density(fit(model, progress=False).sample(100_000, ["tau"])["tau"]),
        color="C0",
        label="pyro-wavecopula",
    )
    ax.set(xlabel="tau, the SD between schools", ylabel="posterior density", xlim=(0, 16))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(path, dpi=110)
