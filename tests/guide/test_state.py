import copy
import io

import pyro
import pytest
import torch
from support import groups, groups_data, regression, regression_data, train

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning
from pyro_wavecopula.guide import base
from pyro_wavecopula.storage import records


@pytest.fixture(params=[True, False], ids=["centred", "noncentred"])
def trained(request):
    args, guide = (*groups_data(), request.param), AutoWaveletCopula(groups)
    train(groups, guide, *args, steps=5)
    return guide, args


def draw(guide, args):
    torch.manual_seed(0)
    return torch.cat([value.detach().reshape(-1) for value in guide(*args).values()])


def round_trip(value, **options):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, **options)


@pytest.fixture
def no_warm_start(trained, monkeypatch):
    monkeypatch.setattr(base, "make_setup", None)


@pytest.mark.usefixtures("no_warm_start")
@pytest.mark.parametrize("clear", [True, False])
def test_state_dict_loads_into_a_guide_that_was_never_called(trained, clear):
    guide, args = trained
    expected, state = draw(guide, args), round_trip(guide.state_dict(), weights_only=True)
    train(groups, guide, *args, steps=2)
    if clear:
        pyro.clear_param_store()
    new = AutoWaveletCopula(groups)
    new.load_state_dict(state)
    assert new.median()["tau"] > 0
    assert torch.equal(draw(new, (None, 7 * args[1], args[2])), expected)
    train(groups, new, *args, steps=2)
    assert not torch.equal(draw(new, args), expected)


@pytest.mark.usefixtures("no_warm_start")
@pytest.mark.parametrize("fresh", [True, False])
def test_a_saved_param_store_restores_a_guide(trained, tmp_path, fresh):
    guide, args = trained
    expected = draw(guide, args)
    pyro.get_param_store().save(tmp_path / "store.pt")
    train(groups, guide, *args, steps=2)
    pyro.clear_param_store()
    pyro.get_param_store().load(tmp_path / "store.pt")
    guide = AutoWaveletCopula(groups) if fresh else guide
    assert torch.equal(draw(guide, args), expected)
    train(groups, guide, *args, steps=2)
    assert not torch.equal(draw(guide, args), expected)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda guide: round_trip(guide, weights_only=False)])
def test_copies_are_whole_and_separate(trained, duplicate):
    guide, args = trained
    expected, twin = draw(guide, args), duplicate(guide)
    assert guide.model is groups and torch.equal(draw(twin, args), expected)
    train(groups, twin, *args, steps=2)
    assert torch.equal(draw(guide, args), expected) and not torch.equal(draw(twin, args), expected)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*")
def test_jit_trace_module_can_be_saved_and_loaded(trained):
    guide, args = trained
    args = (*args[:2], torch.tensor(args[2]))
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace_module(guide, {"call": args}, check_trace=False), file)
    file.seek(0)
    results = []
    for module in (guide, torch.jit.load(file)):
        torch.manual_seed(0)
        results.append(module.call(*args))
    assert all(torch.allclose(a, b, atol=1e-5) for a, b in zip(*results))


def test_two_live_guides_share_parameters_only_with_a_warning(trained):
    guide, args = trained
    with pytest.warns(PosteriorWarning, match="another live guide"):
        AutoWaveletCopula(groups)(*args)
    other, expected = AutoWaveletCopula(regression), draw(guide, args)
    with pytest.warns(PosteriorWarning, match="starts afresh"):
        train(regression, other, *regression_data(), steps=2)
    assert torch.equal(draw(guide, args), expected)


def test_entries_left_from_other_data_draw_a_warning():
    X, y = regression_data()
    train(regression, AutoWaveletCopula(regression), X, y, steps=1)
    with pytest.warns(PosteriorWarning, match="fitted to other data .the density of site 'y' has changed"):
        train(regression, AutoWaveletCopula(regression), X, y + 5, steps=1)


def test_weights_without_their_setup_are_refused(trained):
    guide, args = trained
    with pytest.raises(ValueError, match="both 'weights' and 'setup'"):
        AutoWaveletCopula(groups).load_state_dict({"weights": guide.weights})
    del pyro.get_param_store()["AutoWaveletCopula.setup"]
    with pytest.raises(ValueError, match="not 'AutoWaveletCopula.setup'"):
        AutoWaveletCopula(groups)(*args)


def test_a_stored_tape_may_only_compute(trained):
    state = records.encode(trained[0].setup)
    state["approximation"]["constrainer"]["steps"][0]["op"] = "aten.from_file.default"
    with pytest.raises(ValueError, match="not plain tensor arithmetic"):
        records.decode(state, torch.device("cpu"))
