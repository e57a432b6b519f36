"""What each released format stored must keep giving the same draws.

To store a new format's files, run ``PYTHONPATH=tests python tests/storage/test_formats.py``.
"""

import math
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats
from support import ks, train

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, fit, load
from pyro_wavecopula.storage.fit_file import VERSION

FOLDER = Path(__file__).parent / "formats"
CASES = {
    "centred": (True, {}),
    "noncentred": (False, {"copula": "lowrank", "rank": 1, "knots": 8}),
    "paper": (True, {"conditional": False, "base": "uniform", "copula": "independent", "knots": 8}),
    "warped": ("cauchy", {"knots": 8}),
    "crossed": ("crossed", {"copula": "lowrank", "rank": 1, "knots": 8}),
    "wide": ("wide", {"knots": 8}),
    "chains": ("skewed", {"knots": 8, "copula": "independent"}),
    "modes": ("signless", {"knots": 8}),
    "steadied": (False, {"knots": 8, "conditional": False}),
}
#: The "steadied" guide is trained by SVI for so many steps after its fit.
SVI_STEPS = 20
GROUPINGS = [("first", 11), ("second", 7)]


def model(centred):
    if centred == "skewed":
        return pyro.sample("near", dist.Normal(pyro.sample("rate", dist.Gamma(5.0, 1.0)).log(), 0.3))
    if centred == "signless":
        return pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.1, 1.0)) ** 2, 0.1), obs=torch.tensor(4.0))
    tau = pyro.sample("tau", dist.Uniform(0, pyro.sample("top", dist.Gamma(9.0, 3.0))))
    if centred == "crossed":
        rows = torch.arange(120)
        first, second = (pyro.sample(name, dist.Normal(torch.zeros(n), 1.0).to_event(1)) for name, n in GROUPINGS)
        mean = tau * first[rows % 11] + tau * second[rows % 7]
        return pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=(1.0 * rows).sin())
    if centred == "wide":
        z = pyro.sample("z", dist.Normal(torch.zeros(130), 1.0).to_event(1))
        X = torch.arange(390.0).view(3, -1).square().sin() / 10
        return pyro.sample("y", dist.Normal(X @ (tau * z), 1.0).to_event(1), obs=torch.tensor([-2.0, 0.5, 1.5]))
    with pyro.plate("groups", 3):
        prior = dist.Cauchy if centred == "cauchy" else dist.Normal
        theta = pyro.sample("theta", prior(0.0, tau if centred else 1.0))
        pyro.sample("y", dist.Normal(theta if centred else tau * theta, 1.0), obs=torch.tensor([-2.0, 0.5, 1.5]))


def draws(guide):
    """The guide's map at fixed points, which does not depend on torch's generator."""
    z = guide.get_transform()(torch.linspace(-2, 2, 4 * guide.setup.dim).view(4, -1)).detach()
    return {"z": z, **guide.setup.values(z)}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.fit.pt")), ids=lambda path: path.name)
def test_stored_fits_state_dicts_and_param_stores_give_the_same_draws(path):
    centred, options = CASES[path.name.split(".")[1]]
    stored = torch.load(str(path).replace(".fit.", ".guide."), weights_only=True)
    guides = [
        load(path, model, centred).guide,
        AutoWaveletCopula(model, **options),
        AutoWaveletCopula(model, **options),
    ]
    guides[1].load_state_dict(stored["state_dict"])
    for name, value in stored["param_store"].items():
        pyro.get_param_store()[name] = value
    guides[2](centred)
    pyro.clear_param_store()
    for guide in guides:
        torch.testing.assert_close(draws(guide), stored["draws"], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_format_knows_its_data_again(version):
    other = poutine.condition(model, {"y": torch.tensor([-2.0, 0.5, 1.6])})
    with pytest.raises(ValueError, match="the density of site 'y' has changed. Load it with"):
        load(FOLDER / f"{version}.centred.fit.pt", other, True)

    def train_from_the_store(model):
        pyro.clear_param_store()
        for name, value in torch.load(FOLDER / f"{version}.centred.guide.pt")["param_store"].items():
            pyro.get_param_store()[name] = value
        train(model, AutoWaveletCopula(model), True, steps=1)

    train_from_the_store(model)
    with pytest.warns(PosteriorWarning, match="fitted to other data"):
        train_from_the_store(other)


@pytest.mark.parametrize("case", ["centred", "noncentred", "paper"])
def test_a_format_1_fit_keeps_its_ok_but_is_not_verified(case):
    path = FOLDER / f"1.{case}.fit.pt"
    stored, result = torch.load(path)["diagnosis"], load(path, model, CASES[case][0])
    assert result.ok == (stored["chains"] > 0 and not stored["problems"])
    assert result.status == ("wrong" if stored["problems"] else "unverified")
    assert list(result.diagnosis.table.too_narrow) == [row[2] for row in stored["drifts"]]


# Its funnel's divergences are near their limit, so the status after a further run is a matter of chance.
@pytest.mark.filterwarnings("ignore::pyro_wavecopula.PosteriorWarning")
def test_a_format_2_fit_keeps_its_warp_its_status_and_chains_that_can_go_on():
    path = FOLDER / "2.warped.fit.pt"
    result, kept = load(path, model, "cauchy"), torch.load(path)["chains"]["positions"].flatten(0, 1)
    assert result.guide.setup.frame.warp is not None and result.status == "corrected"
    assert torch.isin(result.sample(100)["theta"], kept).all()

    before, gradients = result.sample(len(kept))["tau"], result.diagnosis.gradients
    further = result.sample(len(kept) + 1000, seed=0)["tau"][len(kept) :]
    assert not torch.isin(further, before).all() and stats.ks_2samp(further, before).statistic < 0.1
    found = result.refine(effort=0.05, progress=False, seed=0).diagnosis
    assert found.gradients > gradients and found.table.ess_bulk.min() > 1500


@pytest.mark.parametrize("version", range(2, VERSION + 1))
def test_stored_chains_go_on_to_the_same_status(version):
    result = load(FOLDER / f"{version}.chains.fit.pt", model, "skewed")
    gradients, was_scouted = result.diagnosis.gradients, version > 2
    assert result.status == "corrected" and result.diagnosis.scouted == was_scouted
    assert ("not scouted" not in str(result)) == was_scouted
    assert result.refine(progress=False, seed=0).status == "corrected" and result.diagnosis.gradients > gradients
    assert result.diagnosis.scouted and "not scouted" not in str(result)
    assert ks(result.sample(seed=0)["rate"], stats.gamma(5).cdf) < 0.05


def test_a_format_3_fit_keeps_its_modes_and_its_chains_go_on_jumping():
    path, positive = FOLDER / "3.modes.fit.pt", 1 / (1 + math.exp(-0.4))
    result, kept = load(path, model, "signless"), torch.load(path)["chains"]["positions"]
    assert result.status == "corrected"
    assert [mode.mass for mode in result.diagnosis.modes] == pytest.approx([positive, 1 - positive], abs=0.04)

    length, chains = kept.shape[:2]
    further = torch.as_tensor(result.to_arviz((length + 50) * chains, seed=0).posterior["x"].values)[:, length:]
    assert (further.amin(1) < 0).all() and (further.amax(1) > 0).all()
    assert (further > 0).double().mean().item() == pytest.approx(positive, abs=0.05)


def test_a_format_3_state_dict_resumes_its_count_of_steps():
    (centred, options), state = CASES["steadied"], torch.load(FOLDER / "3.steadied.guide.pt")["state_dict"]
    guide = AutoWaveletCopula(model, **options)
    guide.load_state_dict(state)
    assert state["steadying"][:-2].any() and torch.equal(guide.state_dict()["steadying"], state["steadying"])
    train(model, guide, centred, steps=1)
    assert guide.state_dict()["steadying"][-2] == 10_000 + SVI_STEPS + 1


@pytest.mark.parametrize("version", range(2, VERSION + 1))
def test_the_files_hold_each_form_of_frame(version):
    crossed, wide = (load(FOLDER / f"{version}.{case}.fit.pt", model, case).guide.setup for case in ["crossed", "wide"])
    assert crossed.frame.entries is not None and wide.frame.rank == 3 and wide.family.curved


def test_the_current_format_has_its_files():
    assert len(list(FOLDER.glob(f"{VERSION}.*.fit.pt"))) == len(CASES)


if __name__ == "__main__":
    from pyro_wavecopula.start import conditioned
    from pyro_wavecopula.verdict import plan

    FOLDER.mkdir(exist_ok=True)
    plan.MAX_DRAWS = 5000  # For small files.
    for case, (centred, options) in CASES.items():
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        conditioned._LEAST_GAIN = -1.0 if case == "warped" else 1e9  # That one has a warp, however little it gains.
        guide, has_chains = AutoWaveletCopula(model, **options), case in ("chains", "modes")
        result = fit(model, centred, guide=guide, seed=0, progress=False, check=has_chains, refine=has_chains)
        if case == "steadied":
            train(model, guide, centred, steps=SVI_STEPS)
        result.save(FOLDER / f"{VERSION}.{case}.fit.pt")
        result.guide(centred)
        state = {name: value.detach() for name, value in pyro.get_param_store().items()}
        stored = {"state_dict": result.guide.state_dict(), "param_store": state, "draws": draws(result.guide)}
        torch.save(stored, FOLDER / f"{VERSION}.{case}.guide.pt")
