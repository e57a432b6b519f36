import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from support import groups, groups_data, quick_fit, regression, regression_data

from pyro_wavecopula import load


@pytest.fixture
def saved(tmp_path):
    result = quick_fit(groups, *groups_data(), False, check=True)
    result.save(tmp_path / "fit.pt")
    return result, tmp_path / "fit.pt"


def test_a_new_process_gets_identical_draws(saved):
    result, path = saved
    assert torch.load(path, weights_only=True)["version"] == 3
    script = (
        "import sys, torch; from support import *; from pyro_wavecopula import load;"
        "result = load(sys.argv[1], groups, *groups_data(), False);"
        "torch.save([result.sample(50, seed=3), result.elbo, str(result)], sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", script, path], cwd=Path(__file__).parents[1], check=True)
    draws, elbo, text = torch.load(path)
    assert all(torch.equal(draws[name], value) for name, value in result.sample(50, seed=3).items())
    assert elbo == result.elbo and text == str(result)


def test_model_parameters_are_saved(tmp_path):
    def model():
        x = pyro.sample("x", dist.Normal(pyro.param("centre", torch.tensor(0.0)), 1.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(3.0))

    quick_fit(model).save(tmp_path / "fit.pt")
    assert load(tmp_path / "fit.pt", model).params["centre"].item() == pytest.approx(3, abs=0.05)
    assert not pyro.get_param_store()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"name": "middle"}, "the parameter 'centre' is missing"),
        ({"centre": torch.zeros(2)}, r"the parameter 'centre' has shape \(2,\), not \(1,\)"),
        ({"top": torch.tensor(2.0)}, "the support of site 'x' has changed"),
        ({"top": torch.tensor(1.0).double()}, "site 'x' is in torch.float64, not torch.float32"),
        ({"top": torch.ones(2)}, r"site 'x' has shape \(2,\), not \(\)"),
    ],
)
def test_a_file_names_what_differs_in_another_model(tmp_path, change, words):
    def model(name, centre, top):
        x = pyro.sample("x", dist.Uniform(0 * top, top))
        pyro.sample("y", dist.Normal(pyro.param(name, centre).sum() + x.sum(), 1.0), obs=torch.tensor(3.0))

    given = {"name": "centre", "centre": torch.zeros(1), "top": torch.tensor(1.0)}
    quick_fit(model, model_kwargs=given).save(tmp_path / "fit.pt")
    with pytest.raises(ValueError, match=f"{words}. Load it with"):
        load(tmp_path / "fit.pt", model, model_kwargs=given | change)


def test_each_kind_of_bad_file_is_told_apart(saved):
    path, (y, errors) = saved[1], groups_data()
    content, data = torch.load(path), path.read_bytes()
    with pytest.raises(ValueError, match="different model.*site 'mu' is missing"):
        load(path, regression, *regression_data())
    with pytest.raises(ValueError, match="different data: the density of site 'y'"):
        load(path, groups, y + 1, errors, False)
    middle = data.index(content["weights"].numpy().tobytes())
    for damaged in (b"", data[:100], data[:-30], data[:middle] + b"\xff\xfe" + data[middle + 2 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            load(path, groups, y, errors, False)
    for other, message in [
        (content | {"version": 4}, "format 4, which is newer"),
        (torch.ones(2), "not a file from Fit.save"),
    ]:
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            load(path, groups, y, errors, False)


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    result, path = saved
    before = path.read_bytes()

    def full_disk(content, stream):
        stream.write(b"PK")
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
