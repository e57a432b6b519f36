"""A setup that could not be loaded is not saved, and a damaged one is not loaded."""

import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from support import quick_fit

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning


def standard():
    pyro.sample("x", dist.Normal(torch.zeros(4), 1.0).to_event(1))


def test_a_guide_that_could_not_be_loaded_trains_but_is_not_saved(tmp_path):
    library = torch.library.Library("wavecopula_test", "DEF")
    library.define("double(Tensor x) -> Tensor")
    library.impl("double", lambda x: 2 * x, "CPU")

    def model():
        top = pyro.sample("top", dist.LogNormal(0.0, 0.1))
        pyro.sample("x", dist.Uniform(0.0, torch.ops.wavecopula_test.double(top.detach())))

    result = quick_fit(model)
    with pytest.warns(PosteriorWarning, match="saved param store will not restore it"):
        assert result.guide()["x"] > 0
    saves = [lambda: result.save(tmp_path / "fit.pt"), result.guide.state_dict]
    for save in [*saves, lambda: torch.save(result.guide, io.BytesIO())]:
        with pytest.raises(ValueError, match="cannot be saved.*wavecopula_test.double"):
            save()
    assert not list(tmp_path.iterdir())


def test_a_damaged_setup_in_a_state_dict_is_refused():
    guide = AutoWaveletCopula(standard)
    guide()
    state = guide.state_dict()
    setup = state["setup"].clone()
    setup[setup.numpy().tobytes().index(guide.setup.family.pace.numpy().tobytes())] ^= 1
    with pytest.raises(ValueError, match="damaged"):
        AutoWaveletCopula(standard).load_state_dict(state | {"setup": setup})
