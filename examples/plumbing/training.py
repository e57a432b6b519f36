"""The model scripts' training loop. It is plain Pyro, and would serve any autoguide."""

from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from tqdm import trange

LEARNING_RATE = 0.03
DECAY = 0.03  # The last step's rate over the first's: a small final rate stills the noise of the gradients.
PARTICLES = 8  # Vectorised, they cost little more than one.


def train(model, guide, *args, steps):
    optimiser = ClippedAdam({"lr": LEARNING_RATE, "lrd": DECAY ** (1 / steps)})
    elbo = Trace_ELBO(num_particles=PARTICLES, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(model, guide, optimiser, elbo)
    for _ in trange(steps, desc="SVI", disable=None):
        svi.step(*args)
