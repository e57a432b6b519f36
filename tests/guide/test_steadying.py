"""One particle and a constant learning rate, as in Pyro's tutorials."""

import copy
import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, JitTrace_ELBO, Predictive, Trace_ELBO
from scipy import stats
from support import assert_matches, quick_fit, regression, regression_data, regression_posterior

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning

SHAPES = torch.linspace(1.0, 6.0, 30)
LEVELS = torch.tensor([0.05, 0.25, 0.5, 0.75, 0.95])
ignore_jit = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*")


def gammas():
    pyro.sample("x", dist.Gamma(SHAPES, 1.0).to_event(1))


def error(guide):
    """The largest error in the probability below a quantile."""
    return abs(stats.gamma(SHAPES).cdf(guide.quantiles(LEVELS)["x"]) - LEVELS[:, None].numpy()).max()


def run(guide, steps, optimiser=None, elbo=None, args=()):
    svi = SVI(guide.model, guide, optimiser or pyro.optim.Adam({"lr": 0.1}), elbo or Trace_ELBO())
    for _ in range(steps):
        svi.step(*args)
    return guide


def run_by_hand(guide, steps):
    loss = Trace_ELBO(num_particles=2)(guide.model, guide)
    loss()
    optimiser = torch.optim.Adam(loss.parameters(), 0.1)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()


@ignore_jit
@pytest.mark.parametrize(
    "train",
    [
        lambda guide: run(guide, 300),
        lambda guide: run(guide, 300, pyro.optim.RMSprop({"lr": 0.1})),
        lambda guide: run(guide, 300, elbo=JitTrace_ELBO(ignore_jit_warnings=True)),
        lambda guide: run_by_hand(guide, 300),
    ],
    ids=["Adam", "RMSprop", "Jit", "by hand"],
)
def test_a_high_rate_improves_on_the_start(train):
    guide = AutoWaveletCopula(gammas)
    start = error(guide)
    train(guide)
    assert error(guide) < min(start, 0.03)


def test_steadying_can_be_turned_off():
    guide = run(AutoWaveletCopula(gammas, steady=False), 1)
    assert guide.weights.abs().max().item() == pytest.approx(0.1, rel=1e-3)  # Adam's first step is its rate.
    assert set(guide.state_dict()) == {"weights", "setup"}


def test_a_rate_under_the_ceiling_and_other_parameters_are_left_alone():
    guide, other = AutoWaveletCopula(gammas), torch.zeros(3, requires_grad=True)
    (Trace_ELBO().differentiable_loss(gammas, guide) + other.sum()).backward()
    torch.optim.Adam([{"params": [guide.weights], "lr": 0.002}, {"params": [other]}], 0.5).step()
    assert guide.weights.abs().max().item() == pytest.approx(0.002, rel=1e-3)
    assert other.tolist() == pytest.approx([-0.5] * 3)


def test_everything_but_a_training_step_draws_from_the_average():
    guide = run(AutoWaveletCopula(gammas), 30)
    plain = AutoWaveletCopula(gammas, steady=False)
    plain.load_state_dict(guide.state_dict())
    assert guide.state_dict()["steadying"][:-2].abs().max() > 0.01

    ways = [
        lambda guide: guide()["x"],
        lambda guide: poutine.trace(guide).get_trace().nodes["x"]["value"],
        lambda guide: Predictive(gammas, guide=guide, num_samples=2, return_sites=["x"])()["x"],
        lambda guide: guide.sample_posterior(2)["x"],
        lambda guide: guide.median()["x"],
    ]
    for way in ways:
        draws = []
        for each in (guide, plain):
            torch.manual_seed(0)
            draws.append(way(each))
        assert torch.equal(*draws)


@pytest.mark.parametrize("through", ["state dict", "param store", "copy"])
def test_resumed_training_is_as_if_never_stopped(through):
    optimiser = pyro.optim.Adam({"lr": 0.1})
    guide = run(AutoWaveletCopula(gammas), 10, optimiser)
    file, twin = io.BytesIO(), copy.deepcopy(guide)
    torch.save([guide.state_dict(), pyro.get_param_store().get_state(), optimiser.get_state()], file)
    torch.manual_seed(1)
    expected = run(guide, 10, optimiser).weights.detach()

    file.seek(0)
    state, store, moments = torch.load(file, weights_only=False)
    pyro.clear_param_store()
    resumed, optimiser = twin if through == "copy" else AutoWaveletCopula(gammas), pyro.optim.Adam({"lr": 0.1})
    optimiser.set_state(moments)
    if through == "state dict":
        resumed.load_state_dict(state)
    elif through == "param store":
        pyro.get_param_store().set_state(store)
    resumed()
    torch.manual_seed(1)
    assert torch.equal(run(resumed, 10, optimiser).weights, expected)


def test_lbfgs_sets_the_weights_itself():
    args, guide = regression_data(), AutoWaveletCopula(regression)
    run(guide, 5, args=args)
    guide.weights.data[:4] = 1.0
    elbo = Trace_ELBO(num_particles=200, vectorize_particles=True, max_plate_nesting=2)
    optimiser = torch.optim.LBFGS([guide.weights], max_iter=40)

    def closure():
        optimiser.zero_grad()
        torch.manual_seed(0)
        loss = elbo.differentiable_loss(regression, guide, *args)
        loss.backward()
        return loss

    optimiser.step(closure)
    assert_matches(guide.sample_posterior(4000)["beta"], regression_posterior(*args))


def test_a_guide_far_from_its_posterior_travels_at_the_users_rate():
    args, guide = regression_data(), AutoWaveletCopula(regression)
    guide(*args)
    guide.weights.data[:2] = 4.0  # 27 SDs, and 400 steps at the ceiling.
    run(guide, 300, pyro.optim.Adam({"lr": 0.1, "betas": (0.9, 0.95)}), args=args)
    truth = regression_posterior(*args)
    assert ((guide.median()["beta"] - truth.mean) / truth.stddev).abs().max() < 0.5


def test_a_cold_start_reaches_the_posterior():
    args = regression_data()
    guide = run(AutoWaveletCopula(regression, warm_start=False), 1000, args=args)
    assert_matches(guide.sample_posterior(4000)["beta"], regression_posterior(*args))


def test_svi_does_not_undo_a_fit():
    guide = quick_fit(gammas).guide
    before = error(guide)
    assert error(run(guide, 100)) < before + 0.001


def shifted(y):
    pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0), obs=y)


def test_a_fits_guide_takes_only_its_own_checkpoints_from_the_store(tmp_path):
    store, y = pyro.get_param_store(), torch.tensor(-4.0)
    run(AutoWaveletCopula(shifted), 1, args=[torch.tensor(20.0)])
    store.save(tmp_path / "other.pt")
    result = quick_fit(shifted, y)
    guide, fitted = result.guide, result.guide.median()["mu"]
    for use in (result.sample, lambda: guide(y), lambda: poutine.trace(guide).get_trace(y)):
        store.set_state(torch.load(tmp_path / "other.pt", weights_only=False))
        use()
        assert guide.median()["mu"] == fitted

    store.set_state(torch.load(tmp_path / "other.pt", weights_only=False))
    with pytest.warns(PosteriorWarning, match="came from fit"):
        run(guide, 1, args=[y])
    store.save(tmp_path / "own.pt")
    guide.weights.data += 1
    store.set_state(torch.load(tmp_path / "own.pt", weights_only=False))
    assert guide.median()["mu"].item() == pytest.approx(-2, abs=0.05)
