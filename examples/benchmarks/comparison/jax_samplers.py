"""NumPyro's NUTS and nutpie's, on the same twins."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model

from comparison.numpyro_models import twin_of


def numpyro_kernel(problem, **options):
    twin = twin_of(problem)
    return NUTS(twin.model, dense_mass=twin.dense_mass, init_strategy=twin.init_strategy, **options)


def numpyro_chain(problem, warmup, draws, seed):
    mcmc = MCMC(numpyro_kernel(problem), num_warmup=warmup, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(seed))
    return jax.device_get(mcmc.get_samples())


def nutpie_chain(problem, warmup, draws, seed):
    """nutpie on the twin's compiled gradient. Where NumPyro has a dense mass matrix, it has its low-rank one."""
    import nutpie  # It is optional.
    from nutpie.compiled_pyfunc import from_pyfunc

    twin = twin_of(problem)
    start, potential, constrain, _ = initialize_model(
        jax.random.key(seed), twin.model, init_strategy=twin.init_strategy
    )
    flat_start, unravel = ravel_pytree(start.z)
    compiled = jax.jit(jax.value_and_grad(lambda point: -potential(unravel(point))))

    def log_density_and_gradient(point):
        log_density, gradient = compiled(point)
        return float(log_density), np.asarray(gradient)

    model = from_pyfunc(
        ndim=flat_start.size,
        make_logp_fn=lambda: log_density_and_gradient,
        make_expand_fn=lambda *seeds: lambda point: {"point": point.copy()},
        expanded_dtypes=[np.dtype("float64")],
        expanded_shapes=[flat_start.shape],
        expanded_names=["point"],
        make_initial_point_fn=lambda seed: np.array(flat_start),
    )
    trace = nutpie.sample(
        model,
        draws=draws,
        tune=warmup,
        chains=1,
        seed=seed,
        progress_bar=False,
        low_rank_modified_mass_matrix=twin.dense_mass,
    )
    (points,) = trace.posterior["point"].values
    return jax.device_get(jax.jit(jax.vmap(lambda point: constrain(unravel(point))))(points))
