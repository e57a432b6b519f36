"""An exact sampler for the ARD regression of ``examples/ard.py``."""

import itertools

import pyro.distributions as dist
import torch

# The model's priors: var_noise ~ InverseGamma(NOISE_PRIOR, NOISE_PRIOR), alpha ~ Gamma(ALPHA_PRIOR, ALPHA_PRIOR).
NOISE_PRIOR = 0.01
ALPHA_PRIOR = 0.001
WARMUP = 1000


def sweeps(X, y):
    """Yield the states of a Gibbs chain after its warm-up, for ``X`` of shape (n, p) and ``y`` of shape (n,).

    With A = XᵀX + diag(alpha), a sweep draws in turn

        var_noise | alpha        ~ InverseGamma(NOISE_PRIOR + n / 2, NOISE_PRIOR + (yᵀy - yᵀX A⁻¹ Xᵀy) / 2)
        beta | var_noise, alpha  ~ Normal(A⁻¹ Xᵀy, var_noise A⁻¹)
        alpha | beta, var_noise  ~ Gamma(ALPHA_PRIOR + 1 / 2, ALPHA_PRIOR + beta² / (2 var_noise))
    """
    gram = X.T @ X
    projection = (X.T @ y)[:, None]
    alpha = torch.ones(X.shape[1])
    for sweep in itertools.count():
        tril = torch.linalg.cholesky(gram + alpha.diag())
        white_mean = torch.linalg.solve_triangular(tril, projection, upper=False)
        residual = y @ y - white_mean.square().sum()
        var_noise = 1 / gamma(NOISE_PRIOR + len(y) / 2, NOISE_PRIOR + residual / 2)

        white = white_mean + var_noise.sqrt() * torch.randn_like(white_mean)
        beta = torch.linalg.solve_triangular(tril.T, white, upper=True)[:, 0]

        alpha = gamma(ALPHA_PRIOR + 1 / 2, ALPHA_PRIOR + beta.square() / (2 * var_noise))
        if sweep >= WARMUP:
            yield {"var_noise": var_noise, "beta": beta, "alpha": alpha}


def gamma(concentration, rate):
    return dist.Gamma(concentration, rate, validate_args=False).sample()


def take(chain, count, thinning=1):
    """The next ``count`` draws of ``sweeps``, each of shape ``(count, *site_shape)``."""
    # They are copied out as they come: small tensors kept between large ones fragment the heap by gigabytes.
    draws = {}
    for index, state in enumerate(itertools.islice(chain, thinning - 1, count * thinning, thinning)):
        draws = draws or {name: value.new_empty(count, *value.shape) for name, value in state.items()}
        for name, value in state.items():
            draws[name][index] = value
    return draws
