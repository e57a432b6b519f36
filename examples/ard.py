"""Linear regression with automatic relevance determination (ARD), on simulated data.

Each coefficient has its own prior precision, alpha. The data push the precisions of useless
predictors up, which shrinks their coefficients to zero.
"""

import warnings

import arviz as az
import pyro
import pyro.distributions as dist
import torch
from plumbing import options
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam
from tqdm import trange

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, check, to_arviz


def model(X, y=None):
    var_noise = pyro.sample("var_noise", dist.InverseGamma(0.01, 0.01))
    with pyro.plate("predictor", X.shape[1]):
        alpha = pyro.sample("alpha", dist.Gamma(0.001, 0.001))
        beta = pyro.sample("beta", dist.Normal(0.0, torch.sqrt(var_noise / alpha)))
    with pyro.plate("row", len(X)):
        pyro.sample("y", dist.Normal(beta @ X.T, var_noise.sqrt()), obs=y)


def simulate(n, p, sparsity):
    """Return ``X``, ``y`` and the true coefficients, of which the share ``sparsity`` are zero."""
    beta = torch.randn(p)
    beta[torch.randperm(p)[: round(sparsity * p)]] = 0.0
    X = torch.randn(n, p)
    y = X @ beta + torch.randn(n)
    return X, y, beta


def select(alpha, share=0.5):
    """Mark the ``share`` of the predictors with the *smallest* precisions: a large one means irrelevant."""
    ranks = alpha.argsort().argsort()
    return ranks < round(share * len(alpha))


def confusion(selected, beta):
    """Count true and false positives and negatives against the true coefficients."""
    relevant = beta != 0
    cells = {
        "TP": selected & relevant,
        "FP": selected & ~relevant,
        "FN": ~selected & relevant,
        "TN": ~selected & ~relevant,
    }
    return {name: int(cell.sum()) for name, cell in cells.items()}


def main(argv=None):
    args = options.for_ard(__doc__, argv)
    pyro.set_rng_seed(args.seed)
    pyro.clear_param_store()
    X, y, beta = simulate(args.rows, args.predictors, args.sparsity)

    guide = AutoWaveletCopula(model)
    svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())
    for _ in trange(args.steps, desc="SVI", disable=None):
        svi.step(X, y)

    idata = to_arviz(guide, X, y)
    summary = az.summary(idata, var_names=["beta", "var_noise"], kind="stats")
    summary["truth"] = [*beta.numpy().round(3), 1.0]  # The noise is standard normal.
    print(summary.to_string())

    alpha = torch.as_tensor(idata.posterior["alpha"].mean(["chain", "draw"]).values)
    counts = confusion(select(alpha, 1 - args.sparsity), beta)
    print("\nSelection:", ", ".join(f"{name} {count}" for name, count in counts.items()))

    with warnings.catch_warnings(action="ignore", category=PosteriorWarning):  # It would repeat the verdict.
        diagnosis = check(guide, X, y, effort=args.effort)
    print("", *diagnosis.verdict(), sep="\n")


if __name__ == "__main__":
    main()
