"""Linear regression with automatic relevance determination (ARD), on simulated data.

Each coefficient has its own prior precision, alpha. The data push the precisions of useless
predictors up, which shrinks their coefficients to zero.
"""

import arviz as az
import pyro
import pyro.distributions as dist
import torch
from options import example_parser, positive
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from tqdm import trange

from pyro_wavecopula import AutoWaveletCopula, to_arviz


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
    return X, X @ beta + torch.randn(n), beta


def select(alpha, share=0.5):
    """Mark the ``share`` of the predictors with the *smallest* precisions: a large one means irrelevant."""
    return alpha.argsort().argsort() < round(share * len(alpha))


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
    parser = example_parser(__doc__, steps=1000)
    parser.add_argument("--rows", type=positive, default=200)
    parser.add_argument("--predictors", type=positive, default=40)
    parser.add_argument("--sparsity", type=float, default=0.5, help="share of the coefficients that are zero")
    args = parser.parse_args(argv)
    if not 0 <= args.sparsity <= 1:
        parser.error("--sparsity must be between 0 and 1")

    pyro.set_rng_seed(args.seed)
    X, y, beta = simulate(args.rows, args.predictors, args.sparsity)

    guide = AutoWaveletCopula(model)
    optimiser = ClippedAdam({"lr": 0.03, "lrd": 0.03 ** (1 / args.steps)})
    svi = SVI(model, guide, optimiser, Trace_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=1))
    for _ in trange(args.steps, desc="SVI", disable=None):
        svi.step(X, y)

    idata = to_arviz(guide, X, y)
    summary = az.summary(idata, var_names=["beta", "var_noise"], kind="stats")
    summary["truth"] = [*beta.numpy().round(3), 1.0]
    print(summary.to_string())
    alpha = torch.as_tensor(idata.posterior["alpha"].mean(["chain", "draw"]).values)
    counts = confusion(select(alpha, 1 - args.sparsity), beta)
    print("\nSelection:", ", ".join(f"{name} {count}" for name, count in counts.items()))


if __name__ == "__main__":
    main()
