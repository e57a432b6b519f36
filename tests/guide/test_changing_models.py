"""A guide must follow the model that it is trained on, and nothing but training may change it."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from support import assert_matches, quick_fit, train

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, check

INSIDE = dist.Normal(5.0, 0.5)


def bounded(top):
    pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Uniform(0.0, top)), 0.5), obs=torch.tensor(5.0))


def under_a_latent(factor):
    top = pyro.sample("top", dist.LogNormal(0.0, 0.01))
    pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Uniform(0.0, factor * top)), 0.5), obs=torch.tensor(5.0))


def by_svi(model, guide, arguments, rate=0.005):
    svi = SVI(model, guide, pyro.optim.Adam({"lr": rate}), Trace_ELBO())
    for args in arguments:
        svi.step(*args)


def by_torch(model, guide, arguments, rate=0.005):
    loss = Trace_ELBO()(model, guide)
    loss(*arguments[0])
    optimiser = torch.optim.Adam(guide.parameters(), rate)
    for args in arguments:
        optimiser.zero_grad()
        loss(*args).backward()
        optimiser.step()


def from_state_dict(guide):
    state = guide.state_dict()
    pyro.clear_param_store()
    new = AutoWaveletCopula(guide.model)
    new.load_state_dict(state)
    return new


@pytest.mark.parametrize("model", [bounded, under_a_latent])
@pytest.mark.parametrize("loop", [by_svi, by_torch])
@pytest.mark.parametrize(
    "reuse",
    [lambda guide: guide, lambda guide: AutoWaveletCopula(guide.model), from_state_dict],
    ids=["same", "store", "state_dict"],
)
def test_training_on_a_moved_support_starts_afresh(model, loop, reuse):
    guide = AutoWaveletCopula(model)
    loop(model, guide, [(1.0,)] * 5)
    guide = reuse(guide)
    with pytest.warns(PosteriorWarning, match="support of site 'mu' has changed"):
        loop(model, guide, [(10.0,)] * 5)
    assert_matches(guide.sample_posterior(4000)["mu"], INSIDE)


def test_a_support_that_a_closure_moves_late_is_noticed():
    top = [1.0]

    def model():
        bounded(top[0])

    guide = AutoWaveletCopula(model)
    by_svi(model, guide, [()] * 70)
    top[0] = 10.0
    with pytest.warns(PosteriorWarning, match="support of site 'mu'"):
        by_svi(model, guide, [()] * 32)
    assert_matches(guide.sample_posterior(4000)["mu"], INSIDE)


@pytest.mark.filterwarnings("ignore::pyro_wavecopula.PosteriorWarning")
def test_a_support_that_keeps_moving_is_refused():
    with pytest.raises(ValueError, match="keeps changing.*site 'mu'"):
        by_svi(bounded, AutoWaveletCopula(bounded), [(10.0 + step,) for step in range(100)])


def test_a_support_that_branches_far_from_the_start_is_refused():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 10.0))
        pyro.sample("u", dist.Uniform(0.0, 2.0 if x > 20 else 1.0))

    with pytest.raises(ValueError, match="support of site 'u'"):
        AutoWaveletCopula(model)()


def test_a_moved_support_is_refused_by_the_check():
    guide = AutoWaveletCopula(bounded)
    guide(1.0)
    with pytest.raises(ValueError, match="support of site 'mu' has changed"):
        check(guide, 10.0)


def test_an_element_that_is_no_longer_masked_loses_its_stand_in_density():
    def model(seen):
        with pyro.plate("rows", 2):
            pyro.sample("y", dist.Normal(10.0, 2.0), obs=torch.zeros(2), obs_mask=torch.tensor(seen))

    guide = AutoWaveletCopula(model)
    train(model, guide, [True, False], steps=2)
    with pytest.warns(PosteriorWarning, match="mask of site 'y_unobserved'"):
        by_svi(model, guide, [([False, True],)] * 2)
    assert_matches(guide.sample_posterior(4000)["y_unobserved"][:, 0], dist.Normal(10.0, 2.0))


Y = 3 + 0.01 * torch.linspace(-1.7, 1.7, 20)
SHARP = dist.Normal(Y.mean(), 0.01 / 20**0.5)


def annealed(prior=1.0, likelihood=1.0, noise=1.0, rows=None):
    with poutine.scale(scale=prior):
        mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
        pyro.sample("unseen", dist.Normal(0.0, 1.0))
    with poutine.scale(scale=likelihood), pyro.plate("rows", 20, subsample=rows):
        pyro.sample("y", dist.Normal(mu, 0.01 / noise**0.5), obs=Y if rows is None else Y[rows])


@pytest.mark.parametrize(
    ("parts", "guide_too", "closure"),
    [
        (["prior"], True, False),
        (["likelihood"], False, True),
        (["prior", "likelihood"], False, False),
        (["noise"], False, True),
    ],
    ids=str,
)
def test_annealing_ends_at_the_posterior(parts, guide_too, closure):
    now = {}

    def model(weight=None):
        annealed(**dict.fromkeys(parts, weight or now["weight"]))

    guide = AutoWaveletCopula(model)

    def scaled_guide(*args):
        with poutine.scale(scale=now["weight"] if guide_too else 1.0):
            guide(*args)

    def schedule():
        for step in range(150):
            now["weight"] = min(1.0, 1e-8 ** (1 - step / 70))
            yield () if closure else (now["weight"],)

    by_svi(model, scaled_guide, schedule())
    draws = guide.sample_posterior(4000)
    assert_matches(draws["mu"], SHARP, 0.15, 0.12)
    assert_matches(draws["unseen"], dist.Normal(0.0, 1.0), 0.15, 0.12)


def test_annealing_the_model_and_its_guide_alike_leaves_the_density_to_check():
    def model(weight):
        annealed(weight, weight)

    guide = AutoWaveletCopula(model)

    def scaled_guide(weight):
        with poutine.scale(scale=weight):
            guide(weight)

    by_svi(model, scaled_guide, [(min(1.0, 0.01 + step / 20),) for step in range(40)], rate=0.001)
    target = guide.target((1.0,), None)
    trace = poutine.trace(poutine.condition(model, {"mu": Y.mean(), "unseen": torch.tensor(0.0)})).get_trace(1.0)
    assert target.joint(torch.tensor([Y.mean(), 0.0])).item() == pytest.approx(trace.log_prob_sum().item())


def test_annealing_over_minibatches_ends_in_the_posteriors_units():
    def model(weight, batch):
        mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
        with poutine.scale(scale=weight), pyro.plate("rows", 20, subsample_size=len(batch)):
            pyro.sample("y", dist.Normal(mu, 0.01), obs=batch)

    batches = [Y[rows] for _ in range(40) for rows in torch.randperm(20).split(9)]
    guide = AutoWaveletCopula(model)
    by_svi(model, guide, [(min(1.0, 1e-8 ** (1 - step / 50)), batch) for step, batch in enumerate(batches)])
    assert_matches(guide.sample_posterior(4000)["mu"], SHARP, 0.5, 0.5)


def location(y, weight=1.0):
    mu = pyro.sample("mu", dist.Normal(0.0, 100.0))
    with poutine.scale(scale=weight), pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def test_training_on_new_data_reaches_their_posterior():
    guide = AutoWaveletCopula(location)
    by_svi(location, guide, [(torch.zeros(4),)] * 40)
    by_svi(location, guide, [(torch.full((400,), 50.0),)] * 50)
    assert_matches(guide.sample_posterior(4000)["mu"], dist.Normal(50.0, 0.05))


def test_a_loop_over_a_few_scaled_batches_never_starts_again():
    batches = [(torch.randn(size), 41 / size) for size in (20, 20, 1)]
    guide = AutoWaveletCopula(location)
    by_svi(location, guide, batches[:1])
    setup = guide.setup
    by_svi(location, guide, batches * 40)
    assert guide.setup is setup


def test_tracing_the_guide_on_other_data_leaves_it_as_it_is():
    guide = AutoWaveletCopula(bounded)
    by_svi(bounded, guide, [(10.0,)] * 3)
    setup = guide.setup
    for _ in range(40):
        Trace_ELBO().loss(bounded, guide, 20.0)
    assert guide.setup is setup


def test_svi_takes_the_sites_in_any_order():
    def model(order):
        for name in order:
            pyro.sample(name, {"a": dist.Normal(-3.0, 1.0), "b": dist.LogNormal(1.0, 0.1)}[name])

    guide = quick_fit(model, "ab").guide
    setup = guide.setup
    by_svi(model, guide, [("ba",)] * 20)
    assert guide.setup is setup
    assert_matches(guide.sample_posterior(4000)["a"], dist.Normal(-3.0, 1.0))
