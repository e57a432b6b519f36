"""What we declare of other packages, and what happens when torch changes a private name."""

import configparser
import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from packaging.requirements import Requirement
from packaging.version import Version
from pyro.infer import JitTrace_ELBO
from support import groups, groups_data, ks, quick_fit, regression, regression_data, tau_cdf, train

from pyro_wavecopula import AutoWaveletCopula, load
from pyro_wavecopula.tapes import internals as module
from pyro_wavecopula.tapes.internals import internals
from pyro_wavecopula.tapes.record import record, record_pure

ROOT = Path(__file__).parents[1]


def requirements(text):
    lines = (line.split("#")[0].strip() for line in text.splitlines())
    return {Requirement(line).name: Requirement(line).specifier for line in lines if line}


def test_the_floors_that_we_declare_are_the_oldest_set_that_we_test():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    declared = requirements(config["options"]["install_requires"])
    oldest, newest = (requirements((ROOT / f"versions/{name}.txt").read_text()) for name in ("oldest", "newest"))
    assert "setuptools" not in declared
    for name, allowed in declared.items():
        for floor in (clause.version for clause in allowed if clause.operator == ">="):
            (first,), (last,) = oldest[name], newest[name]
            assert Version(floor) == Version(first.version) and last.version in allowed


def test_importing_needs_no_pkg_resources_and_leaves_none():
    script = """
import sys

class Absent:
    def find_spec(self, name, *rest):
        if name == "pkg_resources":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
import pyro_wavecopula
from pytorch_wavelets.dtcwt.coeffs import qshift

print("pkg_resources" in sys.modules, len(qshift("qshift_a")[0]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout.split() == ["False", "10"], done.stderr


def test_this_torch_has_every_private_name_that_we_use():
    assert internals().changed == ()


def missing(*args):
    raise AttributeError("Simulated: torch has no such name.")


# torch's own Python reads most of these names, so they are broken where we read them, and not in torch.
CHANGES = {
    "TorchDispatchMode": ("_watching", missing),
    "_len_torch_dispatch_stack": ("_is_watched", lambda: False),
    "_cdata": ("_memory", id),
    "_schema": ("_written", lambda *call: []),
    "_op": ("_bare", missing),
    "_set_tracing_state": ("_swap_trace", missing),
}


@pytest.fixture
def change(monkeypatch):
    def apply(*names):
        for name in names:
            monkeypatch.setattr(module, *CHANGES[name])
        internals.cache_clear()

    yield apply
    monkeypatch.undo()
    internals.cache_clear()


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_name_is_named_and_tapes_stay_right_but_untrusted(change, name):
    def fn(x):
        y = torch.zeros(3)
        y[1:].add_(x.exp())
        return [torch.mul(y, 2, out=torch.empty(3))]

    change(name)
    with pytest.warns(RuntimeWarning, match=f"{name}, so the model runs by the slow path"):
        recordings = [way(fn, torch.zeros(2)) for way in (record, record_pure)]
    x = torch.tensor([1.0, -1.0])
    assert len(internals().changed) == 1
    for recording in recordings:
        assert recording.fault and torch.equal(recording.tape(x)[0], fn(x)[0])


def test_a_name_that_is_really_gone_is_noticed(change, monkeypatch):
    monkeypatch.delattr(torch._C, "_set_tracing_state")
    change()
    guide, data = AutoWaveletCopula(regression), regression_data()
    with pytest.warns(RuntimeWarning, match="_set_tracing_state"):
        train(regression, guide, *data, steps=2)
    with pytest.raises(RuntimeError, match="Use Trace_ELBO in place"):
        train(regression, guide, *data, steps=2, elbo=JitTrace_ELBO(ignore_jit_warnings=True))


def test_with_every_name_changed_a_fit_is_slow_but_right_and_says_so(change, tmp_path):
    change(*CHANGES)
    data = groups_data()
    with pytest.warns(RuntimeWarning, match="slow path"):
        result = quick_fit(groups, *data, check=True)
    assert result.ok and "slow path" in str(result)
    assert ks(result.sample()["tau"], tau_cdf(*data)) < 0.04
    for route in result._state.target.density._gradients.routes.values():
        assert not route.by_tape.tapes and route.by_kernel.kernel is None

    result.save(tmp_path / "fit.pt")
    assert torch.equal(
        load(tmp_path / "fit.pt", groups, *data).sample(5, seed=0)["tau"], result.sample(5, seed=0)["tau"]
    )


def test_a_multivariate_prior_needs_no_private_factor():
    class Renamed(dist.MultivariateNormal):
        """Keeps its factor under the public name alone."""

        def __init__(self, loc, scale_tril):
            self.inner = dist.MultivariateNormal(loc, scale_tril=scale_tril)
            self.loc, self.scale_tril = self.inner.loc, self.inner.scale_tril
            torch.distributions.Distribution.__init__(self, event_shape=loc.shape, validate_args=False)

        def log_prob(self, value):
            return self.inner.log_prob(value)

    result = quick_fit(lambda: pyro.sample("x", Renamed(torch.zeros(2), torch.tensor([[1.0, 0.0], [3.0, 4.0]]))))
    assert result.sample()["x"].std(0).tolist() == pytest.approx([1, 5], rel=0.06)
