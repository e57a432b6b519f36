"""A fit answers for the model and the data that it was fitted to, whatever has happened to them since."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from support import assert_matches, quick_fit, regression, regression_data, regression_posterior, train
from torch import nn

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, load

CHANGED = "have changed since the fit"


class Study(nn.Module):
    """A normal mean, whose every ingredient the user can reach and change."""

    def __init__(self, rows=6):
        super().__init__()
        self.array = np.linspace(0, 2, rows, dtype=np.float32)
        self.register_buffer("errors", torch.ones(rows))
        self.settings = {"prior": 2.0, "power": 1.0, "unit": 10.0, "extra": False}
        self.mask = torch.ones(rows, dtype=torch.bool)

    def forward(self, **plate):
        mean = pyro.sample("mean", dist.Normal(0.0, self.settings["prior"]))
        pyro.deterministic("scaled", mean * self.settings["unit"])
        if self.settings["extra"]:
            pyro.factor("extra", -mean.square())
        with pyro.plate("rows", len(self.array), **plate) as rows, poutine.scale(scale=self.settings["power"]):
            y = torch.from_numpy(self.array)[rows]
            with poutine.mask(mask=self.mask[rows]):
                pyro.sample("y", dist.Normal(mean, self.errors[rows]), obs=y)


POSTERIOR = dist.Normal(6 / 6.25, 6.25**-0.5)
EVIDENCE = dist.MultivariateNormal(torch.zeros(6), 4 + torch.eye(6)).log_prob(torch.linspace(0, 2, 6)).item()
CHANGES = {
    "one datum, through NumPy": lambda study: study.array.__setitem__(3, 1.21),
    "the order of the rows": lambda study: setattr(study, "array", study.array[::-1].copy()),
    "fewer rows": lambda study: setattr(study, "array", study.array[:4]),
    "more rows": lambda study: setattr(study, "array", np.tile(study.array, 2)),
    "a buffer, behind autograd's back": lambda study: study.errors.data.mul_(1.01),
    "a buffer that is gone": lambda study: setattr(study, "errors", None),
    "an attribute that is gone": lambda study: delattr(study, "mask"),
    "the prior": lambda study: study.settings.update(prior=3.0),
    "a scale": lambda study: study.settings.update(power=0.5),
    "a mask": lambda study: study.mask.__setitem__(0, False),
    "a new factor": lambda study: study.settings.update(extra=True),
}


@pytest.fixture(scope="module")
def fitted():
    study = Study()
    return study, quick_fit(study, check=True)


@pytest.fixture
def study(fitted):
    yield fitted[0]
    fitted[0].__init__()


@pytest.mark.parametrize("change", CHANGES)
def test_what_needs_the_density_is_refused_until_the_change_is_undone(fitted, study, change, tmp_path):
    _, result = fitted
    CHANGES[change](study)
    calls = [result.log_evidence, result.check, result.refine, result.to_arviz]
    calls += [lambda: result.save(tmp_path / "fit.pt"), lambda: pickle.dumps(result)]
    for call in [*calls, lambda: result.sample(10, ["mean"], refine=True)]:
        with pytest.raises(ValueError, match=CHANGED):
            call()
    assert result.status == "verified" and not list(tmp_path.iterdir())
    assert_matches(result.sample(sites=["mean"])["mean"], POSTERIOR)

    study.__init__()
    assert result.log_evidence(500) == pytest.approx(EVIDENCE, abs=0.01)


def test_a_deterministic_site_needs_only_its_own_ingredients(fitted, study):
    _, result = fitted
    study.array += 1
    assert_matches(result.sample()["scaled"] / 10, POSTERIOR)
    study.settings["unit"] = 11.0
    for call in (result.sample, result.summary, lambda: result.plot_marginals(["scaled"])):
        with pytest.raises(ValueError, match="site 'scaled' differs"):
            call()


def test_one_changed_row_of_many_subsampled_ones_is_noticed():
    study = Study(20_000)
    result = quick_fit(study, model_kwargs={"subsample_size": 10}, max_steps=300)
    study.array[-1] += 0.01
    with pytest.raises(ValueError, match="site 'y' differs"):
        result.log_evidence(10)


def test_a_change_that_matters_in_only_part_of_the_posterior_is_noticed():
    limits = [-10.0, 10.0]

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("outside", -(x - x.clamp(*limits)).square())

    result = quick_fit(model)
    for limits[:] in ([-1.5, 10.0], [-10.0, 1.5]):
        with pytest.raises(ValueError, match="site 'outside' differs"):
            result.log_evidence(100)


def test_enumerated_sites_are_not_drawn_given_other_data():
    y = torch.tensor([2.5])

    @config_enumerate
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x + pyro.sample("k", dist.Bernoulli(0.5)), 1.0), obs=y[0])

    result = quick_fit(model)
    assert result.sample(500, ["k"])["k"].mean().item() == pytest.approx(1 / (1 + np.exp(-1)), abs=0.07)
    y.neg_()
    for call in (lambda: result.sample(sites=["k"]), result.predict):
        with pytest.raises(ValueError, match=CHANGED):
            call()


def test_a_file_is_not_loaded_for_a_model_that_has_changed(fitted, study, tmp_path):
    fitted[1].save(tmp_path / "fit.pt")
    loaded = load(tmp_path / "fit.pt", study)
    study.settings["power"] = 0.5
    with pytest.raises(ValueError, match=CHANGED):
        loaded.log_evidence()
    with pytest.raises(ValueError, match="site 'y' has changed"):
        load(tmp_path / "fit.pt", study)


# A guide or a param store that is used again.


def bounded(prior):
    pyro.sample("x", prior)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (dist.Uniform(0.0, 1.0), dist.Uniform(5.0, 9.0)),
        (dist.Normal(3.0, 1.0), dist.Gamma(9.0, 3.0)),
        (dist.Beta(4.0, 4.0), dist.Normal(0.5, 2.0)),
        (dist.Normal(0.0, 1.0), dist.Normal(1000.0, 0.01)),
    ],
    ids=["moved", "narrowed", "widened", "other prior"],
)
def test_a_reused_guide_takes_the_new_model_and_the_earlier_verdict_lapses(before, after):
    first = quick_fit(bounded, before, check=True)
    with pytest.warns(PosteriorWarning, match="starts afresh"):
        second = quick_fit(bounded, after, guide=first.guide, check=True)
    assert_matches(second.sample()["x"], after)
    assert second.ok and not first.ok


def test_an_earlier_fit_does_not_score_its_model_with_a_guide_that_has_moved_on():
    first = quick_fit(bounded, dist.Uniform(0.0, 1.0))
    with pytest.warns(PosteriorWarning, match="starts afresh"):
        quick_fit(bounded, dist.Uniform(5.0, 9.0), guide=first.guide)
    for call in (first.log_evidence, first.check, first.to_arviz):
        with pytest.raises(ValueError, match="guide has since"):
            call()


def test_fit_neither_reads_nor_replaces_another_guides_entries_in_the_store():
    guide = AutoWaveletCopula(bounded)
    train(bounded, guide, dist.Uniform(0.0, 1.0), steps=2)
    before = {name: value.clone() for name, value in pyro.get_param_store().items()}
    assert_matches(quick_fit(bounded, dist.Uniform(5.0, 9.0)).sample()["x"], dist.Uniform(5.0, 9.0))
    assert all(torch.equal(pyro.param(name), value) for name, value in before.items()) and len(before) == 3


def test_sites_in_another_order_keep_their_own_posteriors(tmp_path):
    priors = {"a": dist.Normal(-5.0, 0.1), "b": dist.Gamma(9.0, 1.0), "c": dist.Normal(5.0, 2.0)}

    def model(order):
        for name in order:
            pyro.sample(name, priors[name])

    first = quick_fit(model, "abc")
    first.save(tmp_path / "fit.pt")
    for result in (load(tmp_path / "fit.pt", model, "cab"), quick_fit(model, "bca", guide=first.guide, check=True)):
        assert result.log_evidence(500) == pytest.approx(0, abs=0.02)
        for name, draws in result.sample().items():
            assert_matches(draws, priors[name])


def test_fit_goes_on_from_a_guide_that_was_started_under_annealing():
    X, y = regression_data()
    guide = AutoWaveletCopula(regression)
    train(poutine.scale(regression, 1e-3), guide, X, y, steps=2)
    assert_matches(quick_fit(regression, X, y, guide=guide).sample()["beta"], regression_posterior(X, y))


# Prediction.


def rowwise(table):
    """Each row has an effect of its own, which its datum pins down."""
    get = table.get if hasattr(table, "get") else vars(table).get
    x, y = (None if get(key) is None else torch.tensor(np.array(get(key)), dtype=torch.float32) for key in "xy")
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(x)):
        effect = pyro.sample("effect", dist.Normal(0.0, 3.0))
        mean = pyro.deterministic("mean", slope * x + effect, event_dim=0)
        pyro.sample("y", dist.Normal(mean, 0.1), obs=y)


TABLE = {"x": [0.1, -0.7, 1.3, 0.0], "y": [4.0, -3.0, 2.0, -5.0]}


@pytest.fixture(scope="module")
def by_row():
    return quick_fit(rowwise, pd.DataFrame(TABLE))


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        {"x": TABLE["x"]},
        pd.DataFrame(TABLE, index=list("abcd")).assign(unused=1),
        pd.DataFrame(TABLE).drop(columns="y"),
        SimpleNamespace(x=np.float32(TABLE["x"]), y=tuple(TABLE["y"])),
    ],
    ids=["lists", "no response", "a wider frame", "a narrower frame", "an object"],
)
def test_the_training_rows_keep_their_effects_in_any_container(by_row, table):
    assert_matches(by_row.predict(table)["y"], dist.Normal(torch.tensor(TABLE["y"]), 0.1 * 2**0.5))


@pytest.mark.parametrize(
    "table",
    [{"x": TABLE["x"][::-1]}, {"x": [0.1, -0.7, 1.3, 0.1]}, {"x": TABLE["x"][:1]}, TABLE | {"y": [0.0] * 4}],
    ids=["reordered", "one covariate", "one row", "other responses"],
)
def test_other_rows_get_new_effects_even_if_there_are_as_many(by_row, table):
    assert_matches(by_row.predict(table)["effect"], dist.Normal(0.0, 3.0))


def test_a_container_that_was_refilled_holds_new_rows():
    table = {key: list(column) for key, column in TABLE.items()}
    result = quick_fit(rowwise, table)
    table["x"][0], table["y"] = 2.0, None
    assert_matches(result.predict(table)["effect"], dist.Normal(0.0, 3.0))


@pytest.mark.parametrize("handler", [poutine.do, poutine.condition])
def test_a_handler_around_predict_fixes_a_site_of_any_kind(by_row, handler):
    new = {"x": [1.0, 2.0]}
    with handler(data={"slope": torch.tensor(100.0)}):
        assert_matches(by_row.predict(new)["y"], dist.Normal(torch.tensor([100.0, 200.0]), 3.0))
        with handler(data={"effect": torch.tensor(0.0)}):
            assert_matches(by_row.predict(new)["y"], dist.Normal(torch.tensor([100.0, 200.0]), 0.1))
    draws = handler(by_row.predict, data={"mean": torch.tensor([7.0, 8.0])})(new)
    assert_matches(draws["y"], dist.Normal(torch.tensor([7.0, 8.0]), 0.1))
    with handler(data={"y": torch.ones(2)}):
        assert (by_row.predict(new)["y"] == 1).all()


def test_an_intervention_on_the_training_rows_keeps_their_effects(by_row):
    effects = by_row.sample()["effect"]
    with poutine.do(data={"slope": 0.0}):
        assert_matches(by_row.predict(TABLE)["mean"], dist.Normal(effects.mean(0), effects.std(0)), 0.15)


def test_a_handler_that_cannot_be_followed_is_refused_unless_it_is_blocked(by_row):
    fixed = {"slope": torch.tensor(100.0)}
    for call in (
        by_row.sample,
        by_row.summary,
        by_row.to_arviz,
        by_row.log_evidence,
        lambda: quick_fit(rowwise, TABLE),
    ):
        with poutine.condition(data=fixed), pytest.raises(ValueError, match="inside a ConditionMessenger"):
            call()
    for handler in (pyro.plate("outer", 3), poutine.replay(trace=poutine.Trace()), poutine.uncondition()):
        with handler, pytest.raises(ValueError, match=r"predict\(\) was called inside"):
            by_row.predict(TABLE)
    with poutine.do(data={"slop": 1.0}), pytest.raises(ValueError, match="'slop'"):
        by_row.predict(TABLE)
    with poutine.do(data=fixed), poutine.do(data=fixed), pytest.raises(ValueError, match="Two handlers"):
        by_row.predict(TABLE)

    expected = by_row.predict(TABLE, num_samples=5, seed=0)["y"]
    with poutine.do(data=fixed), poutine.block(), poutine.scale(scale=2.0), poutine.trace():
        assert torch.equal(by_row.predict(TABLE, num_samples=5, seed=0)["y"], expected)
