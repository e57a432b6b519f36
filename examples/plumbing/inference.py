"""The methods that the studies compare.

Each is a function ``method(model, args, effort)`` that returns posterior draws of shape
``(draws, *site_shape)`` and a dict of numbers about the run. ``effort`` scales its iterations.
"""

import warnings

import arviz as az
import pyro
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, JitTrace_ELBO, Predictive
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_feasible
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import LocScaleReparam

from pyro_wavecopula import AutoWaveletCopula, fit

NUM_DRAWS = 4000
LEAST_ITERATIONS = 4  # ArviZ needs four draws for an effective sample size.

PAPER_PARTICLES = 50
PAPER_LEARNING_RATE = 0.01
LBFGS_HISTORY = 10
REFUSED_LOSS = 1e12  # A line search would accept NaN. It backs away from a large number.

# The Gaussian autoguides' learning rate decays a hundredfold, and their gradients are not clipped.
GAUSSIAN_ADAM = {"lr": 0.05, "betas": (0.9, 0.99), "clip_norm": torch.inf}
GAUSSIAN_DECAY = 0.01
GAUSSIAN_PARTICLES = 8

NUTS_FIRST_STEP_SIZE = 0.1  # The warm-up adapts it.

# The mode only sets a chain's starting point and coordinates, so it need not be found precisely.
MODE_ADAM_RATE = 0.1
MODE_ADAM_STEPS = 300
MODE_NEWTON_STEPS = 100
MODE_HALVINGS = 20
MODE_TOLERANCE = 0.01  # of the Newton step's length, in posterior SDs
LEAST_CURVATURE = 1e-6  # It keeps the step finite along a flat direction.


def scaled(iterations, effort):
    return max(round(iterations * effort), LEAST_ITERATIONS)


def next_seed():
    """A seed from the global random state, which the harness has set."""
    return int(torch.randint(2**31, ()))


def train(model, guide, args, optimiser, steps, particles):
    """SVI on a compiled ELBO. The arguments are bound first, since the compiler takes only tensors."""
    guide(*args)
    elbo = JitTrace_ELBO(particles, max_plate_nesting=1, vectorize_particles=True, ignore_jit_warnings=True)
    svi = SVI(lambda: model(*args), lambda: guide(*args), optimiser, elbo)
    for _ in range(steps):
        svi.step()


def paper_guide(model, copula, init_scale=0.1):
    """The paper's family: bounded wavelet marginals, with no warm start and no conditioning."""
    return AutoWaveletCopula(
        model, copula=copula, base="uniform", conditional=False, warm_start=False, init_scale=init_scale
    )


def paper(model, args, effort, *, copula="gaussian", init_scale=0.1, steps=2000, optimiser=pyro.optim.Adam, **options):
    """The paper's family under a stochastic optimiser, at its learning rate and number of particles."""
    guide = paper_guide(model, copula, init_scale)
    train(model, guide, args, optimiser({"lr": PAPER_LEARNING_RATE, **options}), scaled(steps, effort), PAPER_PARTICLES)
    return guide.sample_posterior(NUM_DRAWS), {}


def paper_lbfgs(model, args, effort, *, iterations=150, particles=200):
    """The paper's independence copula under L-BFGS, on fixed base draws so that the line search sees one function.

    The entropy is the paper's quadrature. An estimate from the fixed draws could be raised without limit,
    by lowering the density just where they fall. With only 50 draws, the tails beyond them grow unchecked.
    """
    guide = paper_guide(model, "independent")
    seed = next_seed()
    guide(*args)
    optimiser = torch.optim.LBFGS(
        guide.parameters(),
        max_iter=scaled(iterations, effort),
        history_size=LBFGS_HISTORY,
        line_search_fn="strong_wolfe",
    )

    def negative_elbo():
        optimiser.zero_grad()
        with torch.random.fork_rng(), pyro.plate("particles", particles, dim=-2):
            torch.manual_seed(seed)
            drawn = poutine.trace(guide).get_trace(*args)
            log_joint = poutine.trace(poutine.replay(model, drawn)).get_trace(*args).log_prob_sum()
        log_jacobian = -drawn.log_prob_sum(lambda name, site: not site["infer"].get("is_auxiliary"))
        entropy = guide.get_posterior().family.marginals.entropy().sum()
        loss = -(log_joint + log_jacobian) / particles - entropy
        if not loss.isfinite():
            return torch.tensor(REFUSED_LOSS)
        loss.backward()
        return loss

    optimiser.step(negative_elbo)
    return guide.sample_posterior(NUM_DRAWS), {}


def defaults(model, args, effort):
    """``fit``, which chooses its own number of steps. Its check is left out, so every draw is variational."""
    result = fit(model, *args, seed=next_seed(), progress=False, check=False)
    return result.sample(NUM_DRAWS), {"converged": result.converged}


def gaussian(model, args, effort, *, autoguide=AutoMultivariateNormal, steps=2000):
    """One of Pyro's Gaussian autoguides, under Adam with a rate that decays a hundredfold."""
    guide = autoguide(model, init_loc_fn=init_to_feasible)
    steps = scaled(steps, effort)
    optimiser = pyro.optim.ClippedAdam(GAUSSIAN_ADAM | {"lrd": GAUSSIAN_DECAY ** (1 / steps)})
    train(model, guide, args, optimiser, steps, GAUSSIAN_PARTICLES)
    return autoguide_draws(guide, args, NUM_DRAWS), {}


def autoguide_draws(guide, args, count):
    """Draws of shape ``(count, *site_shape)`` from an autoguide of a model whose plates are one deep."""
    with torch.no_grad(), pyro.plate("draws", count, dim=-2):
        draws = guide(*args)
    sites = guide.prototype_trace.nodes
    return {name: value.reshape(count, *sites[name]["value"].shape) for name, value in draws.items()}


def nuts(model, args, effort, *, warmup=200, samples=500, noncentred=(), whiten=False, **options):
    """One chain of Pyro's NUTS on a compiled potential.

    The Normal sites named in ``noncentred`` are sampled in standardised form. With ``whiten``, the chain
    starts at the mode, in coordinates where the curvature there is one. Neither changes the posterior.
    """
    if noncentred:
        model = poutine.reparam(model, {name: LocScaleReparam(0.0) for name in noncentred})
    start, site_potential, transforms, _ = initialize_model(model, args, init_strategy=init_to_feasible)
    sizes = [value.numel() for value in start.values()]

    def unpack(z):
        parts = zip(start.items(), z.split(sizes, -1))
        return {name: part.reshape(z.shape[:-1] + value.shape) for (name, value), part in parts}

    def potential(z):
        # Far in its tail, InverseGamma's log density overflows to +inf.
        return site_potential(unpack(z)).nan_to_num(torch.inf, torch.inf, torch.inf)

    origin = torch.zeros(sum(sizes))
    if whiten:
        with pyro.validation_enabled(False):  # Its checks branch on values, which torch.func cannot trace.
            mode, factor = laplace(potential, origin)

    def position(w):
        return mode + w @ factor.T if whiten else w

    with warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning):
        compiled = torch.jit.trace(lambda w: potential(position(w)), origin, check_trace=False)
    kernel = NUTS(potential_fn=lambda params: compiled(params["w"]), step_size=NUTS_FIRST_STEP_SIZE, **options)
    mcmc = MCMC(kernel, scaled(samples, effort), scaled(warmup, effort), {"w": origin}, disable_progbar=True)
    mcmc.run()

    chain = unpack(position(mcmc.get_samples()["w"]))
    draws = {name: transforms[name].inv(value) for name, value in chain.items()}
    if noncentred:
        centred = Predictive(model, draws, return_sites=noncentred)(*args)
        draws = {name: value for name, value in draws.items() if not name.endswith("_decentered")} | centred
    ess = az.ess({name: value[None].numpy() for name, value in draws.items()})
    return draws, {
        "least ESS": min(float(values.min()) for values in ess.values()),
        "divergences": len(mcmc.diagnostics()["divergences"]["chain 0"]),
    }


def laplace(potential, start):
    """The minimum of a potential, and a square root of the inverse Hessian there.

    Adam goes first. From a cold start, Newton's method collapses a variance before its coefficients
    have moved, and on the thefts it then stops at a minor mode.
    """
    z = start.clone().requires_grad_()
    adam = torch.optim.Adam([z], lr=MODE_ADAM_RATE)
    for _ in range(MODE_ADAM_STEPS):
        adam.zero_grad()
        potential(z).backward()
        adam.step()

    z = z.detach()
    for _ in range(MODE_NEWTON_STEPS):
        curvature, axes = torch.linalg.eigh(torch.func.hessian(potential)(z))
        factor = axes / curvature.abs().clamp(min=LEAST_CURVATURE).sqrt()
        gradient = factor.T @ torch.func.grad(potential)(z)
        if gradient.norm() < MODE_TOLERANCE:
            break
        step = factor @ gradient
        trials = [z - step / 2**halvings for halvings in range(MODE_HALVINGS)]
        z = min(trials, key=potential)
    return z, factor
