"""A fit under ``pickle`` and ``copy.deepcopy``."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam
from support import groups, groups_data, quick_fit, regression, regression_data
from torch import nn

both_ways = pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))], ids=["deepcopy", "pickle"]
)


class Line(PyroModule):
    def __init__(self):
        super().__init__()
        self.linear = PyroModule[nn.Linear](2, 1, bias=False)
        self.noise = PyroParam(torch.tensor(1.0), dist.constraints.positive)

    def forward(self, X, y=None):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(X)):
            pyro.sample("y", dist.Normal(level + self.linear(X)[:, 0], self.noise), obs=y)


@both_ways
def test_a_copy_is_whole_and_owns_its_guide_and_its_data(duplicate):
    X, y = regression_data()
    result = quick_fit(regression, X, model_kwargs={"y": y}, check=True)
    state, expected = torch.get_rng_state(), (result.sample(5, seed=0)["mean"], result.log_evidence(500, seed=0))
    twin = duplicate(result)
    assert torch.equal(torch.get_rng_state(), state) and not list(pyro.get_param_store().keys())
    assert str(twin) == str(result) and twin.elbo == result.elbo and twin.status == "verified"

    y += 1
    result.guide.weights.data += 1
    assert twin.status == "verified" and torch.equal(twin.sample(5, seed=0)["mean"], expected[0])
    assert twin.log_evidence(500, seed=0) == pytest.approx(expected[1], abs=1e-3)


@both_ways
@pytest.mark.parametrize("local", [False, True])
def test_a_copy_keeps_a_modules_fitted_parameters(duplicate, local):
    X, y = regression_data()
    with pyro.settings.context(module_local_params=local):
        result = quick_fit(Line(), X, y)
        twin = duplicate(result)
        assert all(torch.equal(value, twin.params[name]) for name, value in result.params.items())
        assert torch.equal(twin.predict(X, num_samples=5, seed=0)["y"], result.predict(X, num_samples=5, seed=0)["y"])


def test_a_closure_can_be_copied_but_not_pickled():
    y = torch.tensor(1.0)
    result = quick_fit(lambda: pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y))
    assert torch.equal(copy.deepcopy(result).sample(5, seed=0)["x"], result.sample(5, seed=0)["x"])
    with pytest.raises((pickle.PicklingError, AttributeError), match="lambda"):
        pickle.dumps(result)


@both_ways
def test_a_model_under_a_handler_can_be_copied(duplicate):
    model = pyro.poutine.condition(groups, {"tau": torch.tensor(1.0)})
    result = quick_fit(model, *groups_data())
    assert torch.equal(duplicate(result).sample(5, seed=0)["mu"], result.sample(5, seed=0)["mu"])


def test_another_process_opens_a_pickle():
    result = quick_fit(groups, *groups_data())
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).sample(3, seed=0)['tau'].tolist())"
    script = f"import sys; sys.path += {[str(path) for path in Path(__file__).parents[1:3]]}; {script}"
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(result), capture_output=True)
    assert done.stdout.decode().strip() == str(result.sample(3, seed=0)["tau"].tolist()), done.stderr
