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
    return nutpie_sampler(twin_of(problem), warmup, draws)(seed)


def nutpie_sampler(twin, warmup, draws):
    """A function from a seed to one chain's draws, which compiles the twin's gradient at its first call.

    Where NumPyro has a dense mass matrix, nutpie has its low-rank one.
    """
    import nutpie  # It is optional.
    from nutpie.compiled_pyfunc import from_pyfunc

    start, potential, constrain, _ = initialize_model(jax.random.key(0), twin.model, init_strategy=twin.init_strategy)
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
    values = jax.jit(jax.vmap(lambda point: constrain(unravel(point))))

    def chain(seed):
        options = {"chains": 1, "progress_bar": False, "low_rank_modified_mass_matrix": twin.dense_mass}
        (points,) = nutpie.sample(model, draws=draws, tune=warmup, seed=seed, **options).posterior["point"].values
        return jax.device_get(values(points))

    return chain
