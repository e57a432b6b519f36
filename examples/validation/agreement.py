"""Check that a NumPyro twin has its Pyro model's posterior.

With u the twin's unconstrained coordinates and x(u) the Pyro model's latents,

    log p_twin(u) - log p_pyro(x(u)) - log |det dx/du|

must not depend on u. The Jacobian comes from autodiff, so a twin's own change of variables is tested too.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import constrain_fn, potential_energy
from pyro.distributions import constraints
from pyro.infer import TraceEnum_ELBO
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

TOLERANCE = 1e-6


class SetLatents(Messenger):
    """Fix a Pyro model's latents, noting their supports and the deterministic values that follow."""

    def __init__(self, values):
        super().__init__()
        self.values, self.supports, self.derived = values, {}, {}

    def _pyro_sample(self, msg):
        name = msg["name"]
        if msg["infer"].get("_deterministic"):
            self.derived[name] = msg["value"].numpy()
        elif not (msg["is_observed"] or msg["infer"].get("enumerate") or site_is_subsample(msg)):
            self.supports[name] = msg["fn"].support
            msg.update(value=torch.tensor(np.asarray(self.values[name])), is_observed=True)


def as_numpy(args):
    return tuple(arg.numpy() if torch.is_tensor(arg) else arg for arg in args)


def run_pyro(model, args, values):
    """The log density with enumerated sites summed out, the latents' supports and the deterministic values."""
    latents = SetLatents(values)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "TraceEnum_ELBO found no sample sites")
        log_density = -TraceEnum_ELBO(max_plate_nesting=2).loss(latents(model), lambda *args: None, *args)
    return log_density, latents.supports, latents.derived


def free_entries(value, support):
    """The entries with respect to which a density on ``support`` is defined."""
    if support is constraints.simplex:
        return value[..., :-1].ravel()
    if support is constraints.corr_cholesky:
        return value[np.tril_indices(len(value), -1)]
    return value.ravel()


def check_twin(model, args, twin, points):
    """Raise unless the two agree at ``points``, which are dicts of the twin's unconstrained latents.

    Returns the range of the gap between the log densities, and the Pyro model's latent and deterministic names.
    """
    data = as_numpy(args)
    _, unravel = ravel_pytree(points[0])

    @jax.jit
    def run_twin(u):
        values = constrain_fn(twin, data, {}, unravel(u), return_deterministic=True)
        return -potential_energy(twin, data, {}, unravel(u)), values

    flat_points = [ravel_pytree(point)[0] for point in points]
    _, supports, derived = run_pyro(model, args, run_twin(flat_points[0])[1])

    @jax.jit
    @jax.jacfwd
    def jacobian(u):
        _, values = run_twin(u)
        return jnp.concatenate([free_entries(values[name], support) for name, support in supports.items()])

    gaps = []
    for u in flat_points:
        twin_density, values = run_twin(u)
        pyro_density, _, derived = run_pyro(model, args, values)
        gaps.append(float(twin_density) - pyro_density - np.linalg.slogdet(jacobian(u)).logabsdet)
        for name, value in derived.items():
            np.testing.assert_allclose(values[name], value, rtol=TOLERANCE, atol=TOLERANCE, err_msg=name)
    mismatch = float(np.ptp(gaps))
    if not mismatch < TOLERANCE:
        raise ValueError(f"{twin.__name__} is no twin of {model.__name__}: the log densities differ by {mismatch:.2g}")
    return mismatch, [*supports, *derived]
