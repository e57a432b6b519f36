"""Bayesian logistic regression, and data simulated from it."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch


def model(X, y=None):
    with pyro.plate("coefficient", X.shape[1]):
        beta = pyro.sample("beta", dist.Normal(0.0, 10.0))
    with pyro.plate("row", len(X)):
        pyro.sample("y", dist.Bernoulli(logits=beta @ X.T), obs=y)


# The true coefficients that the paper prints for each p. It leaves the others out.
PUBLISHED = {
    10: [-0.111, 0.120, -0.370, -0.240, -1.197],
    20: [0.337, -0.178, -0.304, -0.588, 1.581, 1.301, 1.275, -0.201, -0.161, -0.401],
    50: [0.337, -0.178, -0.304, -0.588, 0.349, 0.660, -0.220, -0.379, 0.767, -1.193],
}


def true_coefficients(p):
    """The paper's values, followed by standard normal ones that depend on ``p`` alone."""
    beta = np.random.default_rng(p).normal(size=p)
    known = PUBLISHED.get(p, [])
    beta[: len(known)] = known
    return torch.tensor(beta.tolist())


def simulate(p, n):
    """Return ``X`` (an intercept and standard normal columns), ``y`` and the true parameters."""
    beta = true_coefficients(p)
    X = torch.randn(n, p)
    X[:, 0] = 1.0
    y = torch.bernoulli(torch.sigmoid(X @ beta))
    return X, y, {"beta": beta}
