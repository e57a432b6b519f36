import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from support import groups, groups_data, quick_fit, regression, regression_data, train

from pyro_wavecopula import AutoWaveletCopula


def with_nan(position):
    data = regression_data()
    data[position].view(-1)[3] = math.nan
    return lambda: regression(*data)


def impossible():
    pyro.factor("wall", pyro.sample("x", dist.Normal(0.0, 1.0)) - math.inf)


def random_structure():
    if pyro.sample("x", dist.Normal(0.0, 1.0)) > 0.05:
        pyro.sample("extra", dist.Normal(0.0, 1.0))


def misaligned():
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)) * torch.ones(5), 1.0), obs=torch.ones(5, 1))


@pytest.mark.parametrize("start", [lambda model: AutoWaveletCopula(model)(), quick_fit], ids=["guide", "fit"])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: pyro.sample("k", dist.Poisson(2.0)), "discrete sample site 'k'. Consider enumerating"),
        (
            lambda: pyro.sample("u", dist.ProjectedNormal(torch.ones(3))),
            "spherical sample site 'u'.*ProjectedNormalReparam",
        ),
        (lambda: pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.tensor(1.0)), "no continuous latent"),
        (with_nan(1), "data of site 'y': 1 NaN"),
        (with_nan(0), "no finite starting point.*site 'y' is nan"),
        (impossible, "no finite starting point.*'wall'"),
        (random_structure, "'extra' appears in only some runs"),
        (misaligned, r"site 'y' have shape \(5, 1\)"),
        (
            lambda: pyro.sample("y", dist.Poisson(pyro.sample("x", dist.Gamma(1.0, 1.0))), obs=torch.tensor(2.5)),
            "At site 'y'",
        ),
        (
            lambda: pyro.sample("x", dist.Uniform(0, pyro.param("top", torch.tensor(1.0)))),
            "site 'x' depends on the parameter 'top'",
        ),
        (
            lambda: pyro.sample("x", dist.Uniform(0, pyro.sample("top", dist.Gamma(2.0, 1.0)).item())),
            r"support of site 'x'.*item\(\)",
        ),
    ],
)
def test_a_bad_model_is_refused_by_name(start, model, message):
    with pytest.raises(ValueError, match=message):
        start(model)
    assert not pyro.poutine.runtime.am_i_wrapped() and dist.is_validation_enabled()


@pytest.mark.parametrize(
    "options",
    [
        {"copula": "t"},
        {"base": "beta"},
        {"wavelet": "db0"},
        {"knots": 2},
        {"rank": 0},
        {"conditional": "yes"},
        {"warm_start": 1},
        {"init_scale": -1.0},
        {"init_loc_fn": 0.0},
        {"path_gradient": None},
    ],
    ids=str,
)
def test_an_unknown_option_is_refused_at_once(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must"):
        AutoWaveletCopula(regression, **options)


def test_a_dense_copula_too_large_for_memory_is_refused():
    guide = AutoWaveletCopula(
        lambda: pyro.sample("x", dist.Normal(torch.zeros(500_000), 1.0).to_event(1)), copula="gaussian"
    )
    with pytest.raises(ValueError, match="500,000 latents needs about .* copula='lowrank'"):
        guide()


def test_sites_that_change_between_calls_are_refused():
    guide = AutoWaveletCopula(groups)
    train(groups, guide, *groups_data(), steps=3)
    with pytest.raises(ValueError, match=r"site 'theta' has shape \(4,\), not \(10,\)"):
        train(groups, guide, *groups_data(count=4), steps=1)

    pyro.clear_param_store()
    names = ["x"]

    def model():
        for name in names:
            pyro.sample(name, dist.Normal(0.0, 1.0))

    guide = AutoWaveletCopula(model)
    train(model, guide, steps=1)
    names.append("late")
    with pytest.raises(ValueError, match="site 'late' is new"):
        train(model, guide, steps=2)
