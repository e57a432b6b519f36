import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import config_enumerate
from support import recorded_model, regression, regression_data

from pyro_wavecopula.model.program import program
from pyro_wavecopula.model.witness.reconcile import checked_density

pytestmark = pytest.mark.usefixtures("float64")


def value_and_gradient(fn, points):
    points = points.clone().requires_grad_()
    values = fn(points)
    return values.detach(), torch.autograd.grad(values.sum(), points)[0]


def vectorisable(x):
    return -(x**2).sum() - (x[0] * x[1]).sin()


def in_place(x):
    total = torch.zeros(2)
    total[0], total[1] = -(x**2).sum(), -(x[0] * x[1]).sin()
    return total.sum()


def scattered(x):
    return -torch.zeros(3).select_scatter(-vectorisable(x), 0, 1).sum()


def library_writes(x):
    """Both distributions write in place, by slices and by a mask."""
    ordinal = dist.OrderedLogistic(x[0], torch.tensor([-1.0, 0.0, 1.0])).log_prob(torch.arange(4))
    return ordinal.sum() + dist.Multinomial(3, logits=x).log_prob(torch.tensor([0.0, 3.0]))


def branching(x):
    return -(x**2).sum() * (1 if x[0] > 0 else 3)


def through_item(x):
    return -(x**2).sum() - x[0].item() ** 4


@pytest.mark.parametrize(
    ("written", "truth", "traced"),
    [
        (vectorisable, vectorisable, True),
        (in_place, vectorisable, True),
        (scattered, vectorisable, True),
        (library_writes, library_writes, True),
        (branching, branching, False),
        (through_item, lambda x: -(x**2).sum() - x[0] ** 4, False),
    ],
)
def test_every_call_is_right_however_the_model_is_written(written, truth, traced):
    def model():
        pyro.factor("f", written(pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (2,)))))

    density = checked_density(recorded_model(model))
    for points in torch.randn(6, 5, 2):
        expected = value_and_gradient(lambda rows: torch.stack([truth(x) for x in rows]), points)
        assert all(torch.allclose(a, b, atol=1e-6) for a, b in zip(value_and_gradient(density, points), expected))
    assert density._gradients.trace == traced


def test_a_dependent_support_has_its_jacobian():
    def model():
        pyro.sample("x", dist.Uniform(0, pyro.sample("upper", dist.Exponential(1.0))))

    z = torch.randn(4, 2)
    expected = z[:, 0] - z[:, 0].exp() + (z[:, 1].sigmoid() * (-z[:, 1]).sigmoid()).log()
    assert torch.allclose(checked_density(recorded_model(model))(z), expected)


def test_enumerated_sites_are_summed_out():
    y, weights = torch.randn(7), torch.tensor([0.3, 0.7])

    @config_enumerate
    def model():
        loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("rows", 7):
            pyro.sample("y", dist.Normal(loc[pyro.sample("k", dist.Categorical(weights))], 1.0), obs=y)

    z, normal = torch.randn(3, 2), dist.Normal(0.0, 1.0)
    expected = normal.log_prob(z).sum(1) + (normal.log_prob(y[:, None] - z[:, None]).exp() @ weights).log().sum(1)
    assert torch.allclose(checked_density(recorded_model(model))(z), expected)


def test_subsampled_data_count_in_full_and_minibatches_are_never_frozen(monkeypatch):
    monkeypatch.setattr(program, "PART_ROWS", 70)
    data, z = regression_data(200), torch.randn(4, 2)
    whole = checked_density(recorded_model(regression, *data))
    parted = checked_density(recorded_model(lambda: regression(*data, subsample_size=10)))
    assert len(parted.parts) == 3 and torch.allclose(parted(z), whole(z))

    estimate = parted.anchored(z[0])
    values = torch.stack([estimate(z) for _ in range(60)])
    assert len(values[:, 1].unique()) == 60
    assert torch.allclose(values[:, 0], whole(z)[0])
    assert ((values.mean(0) - whole(z)).abs()[1:] < 4 * values.std(0)[1:] / 60**0.5).all()


@pytest.mark.parametrize("draw", [lambda: torch.randn(()), lambda: torch.tensor(np.random.randn())])
def test_the_models_own_random_draws_are_never_frozen(draw):
    def model():
        pyro.sample("x", dist.Normal(draw(), 1.0))

    density = checked_density(recorded_model(model))
    assert density.noisy
    assert len({density(torch.zeros(2, 1))[0].item() for _ in range(10)}) == 10


def test_a_point_where_the_model_fails_gets_nan_and_spares_the_others():
    def model():
        x = pyro.sample("x", dist.Normal(2.0, 1.0))
        pyro.factor("f", torch.linalg.cholesky(x.view(1, 1)).sum())

    density = checked_density(recorded_model(model))
    for _ in range(5):
        assert density(torch.tensor([[1.0], [-1.0], [2.0]])).isnan().tolist() == [False, True, False]
