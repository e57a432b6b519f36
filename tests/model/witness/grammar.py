"""Small random Pyro programs, and the density that Pyro's own ELBO gives each.

``python tests/model/test_differential.py FIRST LAST`` runs any range of seeds.
"""

import math
import random
from contextlib import ExitStack

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from pyro.infer.reparam import LocScaleReparam, TransformReparam
from torch.distributions import biject_to

ROWS, GROUPS = 4, 3
PARALLEL = {"enumerate": "parallel"}


def written_in_place(a, b):
    out = torch.zeros(3)
    out[0] = a
    out[1:] += b
    return out.cumsum(0).mul_(0.3).sum()


def masked_write(a, b):
    out = torch.stack([a, b])
    out[out < 0] = 0.2
    return out.sum()


def through_module(a, b):
    layer = torch.nn.utils.skip_init(torch.nn.Linear, 2, 1).requires_grad_(False)
    layer.weight.data, layer.bias.data = torch.stack([a, b])[None], torch.ones(1)
    return layer(torch.tensor([0.5, -0.3]))[0]


def without_gradient(a, b):
    with torch.no_grad():
        return a.sin() + b


#: Each makes one real scalar of two. The first kind stay in autograd's sight.
PLAIN = [
    lambda a, b: a,
    lambda a, b: a + 0.5 * b,
    lambda a, b: a * b.tanh(),
    lambda a, b: torch.where(a > 0.3, a, 0.5 * a + 0.15),
    lambda a, b: torch.stack([a, b]).logsumexp(0),
    written_in_place,
    masked_write,
]
ESCAPING = [
    lambda a, b: a + b.item(),
    lambda a, b: a + math.sin(b),
    lambda a, b: torch.tensor([[1.0, a], [b, 1.0]]).sum() / 2,
    lambda a, b: torch.as_tensor([a, b]).mean(),
    lambda a, b: a.new_tensor([a, 2.0]).prod(),
    lambda a, b: torch.Tensor([b])[0] + a,
    lambda a, b: a + torch.as_tensor(np.tanh(b.detach().numpy())),
    lambda a, b: a + b.detach(),
    lambda a, b: a * b.data.cos(),
    lambda a, b: a if b > 0.4 else a + 2 * (b - 0.4),
    lambda a, b: a if abs(b) < 2 else a + abs(b) - 2,
    through_module,
    without_gradient,
]

#: Each takes a real and a positive scalar.
PRIORS = [
    lambda r, p: dist.Normal(r, p),
    lambda r, p: dist.StudentT(4.0, r, p),
    lambda r, p: dist.LogNormal(r.tanh(), 0.5),
    lambda r, p: dist.Gamma(2.0, p),
    lambda r, p: dist.HalfCauchy(p),
    lambda r, p: dist.Beta(p, 2.0),
    lambda r, p: dist.Uniform(-1.0, 2.0),
    lambda r, p: dist.TransformedDistribution(dist.Exponential(p), dist.transforms.AffineTransform(-0.7, 1.0)),
]
#: Each takes a real and a positive tensor, and has data in the unit interval or, if it says so, whole ones.
LIKELIHOODS = [
    (lambda r, p: dist.Normal(r, p), False),
    (lambda r, p: dist.Laplace(r, p), False),
    (lambda r, p: dist.Gamma(p, 1.0), False),
    (lambda r, p: dist.Pareto(0.2 * p, 2.0), False),
    (lambda r, p: dist.Uniform(-p, 2 * p), False),
    (lambda r, p: dist.Exponential(r + 2), False),
    (lambda r, p: dist.Bernoulli(logits=r), True),
    (lambda r, p: dist.Bernoulli(0.5 * p), True),
    (lambda r, p: dist.Poisson(r + 1.5), True),
    (lambda r, p: dist.Binomial(3, 0.4 + 0.2 * r), True),
    (lambda r, p: dist.Geometric(0.4 * p), True),
    (lambda r, p: dist.Categorical(torch.stack([r + 2, p.expand_as(r)], -1)), True),
]


class Generated:
    """A model drawn from the grammar. It replays its choices in every run, so it is one fixed program."""

    def __init__(self, seed):
        self.seed = seed
        self.subsample = True  # The oracle turns this off, to get the density on all the rows.
        self.enumerates = False
        self.network = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Tanh(), torch.nn.Linear(2, 1))

    def __call__(self):
        self.choices = random.Random(self.seed)
        self.escapes = self.choices.random() < 0.3
        self.scalars = [pyro.sample("root", dist.Normal(0.0, 1.0))]
        for index in range(self.choices.randint(1, 2)):
            self.pick([self.scalar, self.scalar, self.dependent, self.vector, self.reparameterised])(f"x{index}")
        for index in range(self.choices.randint(1, 2)):
            forms = [self.rows, self.rows, self.nested, self.sequential, self.event, self.factor, self.mixture]
            self.pick([*forms, self.mixture, self.chain, self.networked])(f"y{index}")

    def pick(self, options):
        return self.choices.choice(options)

    def chance(self, probability):
        return self.choices.random() < probability

    def numbers(self, *shape):
        return torch.tensor([self.choices.uniform(0.3, 0.9) for _ in range(math.prod(shape))]).reshape(shape)

    def real(self):
        forms = ESCAPING if self.escapes and self.chance(0.5) else PLAIN
        return self.pick(forms)(self.pick(self.scalars), self.pick(self.scalars))

    def positive(self):
        return self.pick([lambda x: (0.3 * x).exp(), lambda x: 0.5 + x.sigmoid(), lambda x: 1 + 0.2 * x])(self.real())

    def handlers(self, *shape):
        """Perhaps a mask, and perhaps a scale, each for the whole site or by element."""
        stack = ExitStack()
        if self.chance(0.3):
            stack.enter_context(poutine.mask(mask=self.pick([True, False, *4 * [self.numbers(*shape) > 0.5]])))
        if self.chance(0.3):
            stack.enter_context(poutine.scale(scale=self.pick([2.5, torch.tensor(0.4), self.numbers(*shape)])))
        return stack

    def plate(self, name, size, **options):
        subsampled = self.chance(0.25) and self.subsample
        return pyro.plate(name, size, subsample_size=2 if subsampled else None, **options)

    def observe(self, name, real, positive, data):
        likelihood, whole = self.pick(LIKELIHOODS)
        data = (data > 0.6).double() if whole else data
        if self.chance(0.02):
            data = data - 7.5
        pyro.sample(name, likelihood(real, positive), obs=data)

    # Latents.

    def scalar(self, name):
        self.scalars.append(pyro.sample(name, self.pick(PRIORS)(self.real(), self.positive())))

    def dependent(self, name):
        bound = self.pick(self.scalars)
        prior = self.pick([dist.Uniform(bound, bound + 2), dist.Pareto(bound.sigmoid(), 3.0)])
        self.scalars.append(pyro.sample(name, prior))

    def vector(self, name):
        priors = [
            lambda: dist.Dirichlet(self.numbers(3) + self.positive()),
            lambda: dist.Normal(self.real(), self.numbers(2)).to_event(1),
            lambda: dist.MultivariateNormal(
                self.numbers(2), torch.eye(2) + self.real().tanh() * (1 - torch.eye(2)) / 2
            ),
            lambda: dist.LKJCholesky(2, 2.0),
        ]
        self.scalars.append(pyro.sample(name, self.pick(priors)()).flatten()[-2])

    def reparameterised(self, name):
        loc, scale = self.real(), 0.5 + self.real().sigmoid()
        if self.chance(0.5):
            reparam, prior = LocScaleReparam(self.pick([0.0, 0.4])), dist.Normal(loc, scale)
        else:
            shift = dist.transforms.AffineTransform(loc, scale)
            reparam, prior = TransformReparam(), dist.TransformedDistribution(dist.Normal(0.0, 1.0), shift)
        with poutine.reparam(config={name: reparam}):
            self.scalars.append(pyro.sample(name, prior))

    # Data.

    def rows(self, name):
        real, positive = self.real() * self.numbers(ROWS), self.positive()
        data, mask, scale = self.numbers(ROWS), self.numbers(ROWS) > 0.4, self.numbers(ROWS)
        with self.plate(f"{name}_rows", ROWS) as rows, poutine.mask(mask=mask[rows]), poutine.scale(scale=scale[rows]):
            real = real[rows]
            if self.chance(0.3):
                with poutine.scale(scale=1.5):
                    effect = pyro.sample(f"{name}_effect", dist.Normal(0.0, 1.0))
                real = real + 0.2 * effect
            if self.chance(0.06):
                real = real[:, None]
            self.observe(name, real, positive, data[rows])

    def nested(self, name):
        real, positive, data = self.real(), self.positive(), self.numbers(ROWS, GROUPS)
        with pyro.plate(f"{name}_groups", GROUPS, dim=-1):
            effect = pyro.sample(f"{name}_effect", dist.Normal(real, 1.0))
            with self.handlers(GROUPS), self.plate(f"{name}_rows", ROWS, dim=-2) as rows:
                self.observe(name, 0.3 * effect, positive, data[rows])

    def sequential(self, name):
        state, data = self.real(), self.numbers(2)
        for step in pyro.plate(f"{name}_steps", 2):
            state = pyro.sample(f"{name}_state{step}", dist.Normal(0.5 * state, 1.0))
            with self.handlers():
                self.observe(f"{name}_{step}", state, self.positive(), data[step])

    def event(self, name):
        fn = dist.Normal(self.real() * self.numbers(ROWS), self.positive()).mask(self.numbers(ROWS) > 0.4)
        with self.handlers():
            pyro.sample(name, fn.to_event(1), obs=self.numbers(ROWS))

    def factor(self, name):
        terms = [
            lambda: -self.real().square(),
            lambda: dist.Pareto(0.2 * self.positive(), 2.0).log_prob(self.numbers(2)).sum(),
        ]
        term = self.pick(terms)()
        with self.handlers():
            pyro.factor(name, pyro.deterministic(f"{name}_term", term))

    def networked(self, name):
        network = pyro.module("network", self.network)
        mean = network(self.real() * self.numbers(ROWS, 1))[:, 0]
        with pyro.plate(f"{name}_rows", ROWS):
            self.observe(name, mean, self.positive(), self.numbers(ROWS))

    def mixture(self, name):
        self.enumerates = True
        locs, weight, data = torch.stack([self.real(), self.real() + 1]), self.real().sigmoid(), self.numbers(ROWS)
        prior, is_global = dist.Categorical(torch.stack([weight, 1 - weight])), self.chance(0.3)
        with self.handlers():
            if is_global:
                component = pyro.sample(f"{name}_k", prior, infer=PARALLEL)
            with pyro.plate(f"{name}_rows", ROWS), self.handlers(ROWS):
                if not is_global:
                    component = pyro.sample(f"{name}_k", prior, infer=PARALLEL)
                mean = locs[component]
                if self.chance(0.2):
                    mean = pyro.sample(f"{name}_effect", dist.Normal(mean, 1.0))
                with poutine.mask(mask=self.pick([True, self.numbers(ROWS) > 0.4])):
                    pyro.sample(name, dist.Normal(mean, 0.7), obs=data)

    def chain(self, name):
        self.enumerates = True
        stay, shift, state = self.real().sigmoid(), self.real(), torch.tensor(0.0)
        with self.handlers():
            for step in pyro.markov(range(3)):
                fn = dist.Bernoulli(state * stay + (1 - state) * 0.3)
                state = pyro.sample(f"{name}_k{step}", fn, infer=PARALLEL)
                pyro.sample(f"{name}_{step}", dist.Normal(state * shift, 1.0), obs=self.numbers())


def pyro_log_density(model, coordinates, unused):
    """Minus the loss of Pyro's ELBO under a point mass, on all the rows. It raises whatever Pyro raises.

    :param coordinates: Each latent's unconstrained value, by name.
    :param unused: By name, which elements have a standard normal density in place of a Jacobian.
    """
    log_dets = []

    class AtPoint(poutine.messenger.Messenger):
        def _pyro_sample(self, msg):
            if msg["name"] in coordinates:
                x, transform = coordinates[msg["name"]], biject_to(msg["fn"].support)
                msg["value"], msg["is_observed"] = transform(x), True
                log_det = transform.log_abs_det_jacobian(x, msg["value"])
                if msg["name"] in unused:
                    log_det = torch.where(unused[msg["name"]], dist.Normal(0.0, 1.0).log_prob(x), log_det)
                log_dets.append(log_det.sum().item())

    elbo = TraceEnum_ELBO(max_plate_nesting=2) if model.enumerates else Trace_ELBO()
    model.subsample = False
    try:
        with torch.no_grad():
            return -elbo.loss(AtPoint()(model), lambda: None) + sum(log_dets)
    finally:
        model.subsample = True
