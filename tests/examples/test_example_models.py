"""Each model's log density against one written with SciPy, and its behaviour under vectorised particles."""

import ard
import bctm
import election
import logistic
import mixed
import numpy as np
import pyro
import pytest
import torch
from plumbing import transformation as former
from plumbing.datafiles import DataError, reals
from pyro import poutine
from pyro.infer.autoguide import AutoNormal, init_to_feasible
from scipy import special, stats

from pyro_wavecopula import transformation


def logistic_case():
    X, y, _ = logistic.simulate(3, 20)

    def density(v):
        chance = special.expit(X.numpy() @ v["beta"])
        return stats.norm.logpdf(v["beta"], 0, 10).sum() + stats.bernoulli.logpmf(y, chance).sum()

    return logistic.model, (X, y), density


def ard_case():
    X, y, _ = ard.simulate(20, 4, 0.5)

    def density(v):
        return (
            stats.invgamma.logpdf(v["var_noise"], 0.01, scale=0.01)
            + stats.gamma.logpdf(v["alpha"], 0.001, scale=1000).sum()
            + stats.multivariate_normal.logpdf(v["beta"], cov=np.diag(v["var_noise"] / v["alpha"]))
            + stats.norm.logpdf(y, X.numpy() @ v["beta"], v["var_noise"] ** 0.5).sum()
        )

    return ard.model, (X, y), density


def mixed_case():
    x, subject, y, _ = mixed.simulate(5, 3, 0.7)

    def density(v):
        covariance = v["rho"] * np.sqrt(v["var_intercept"] * v["var_slope"])
        sigma = [[v["var_intercept"], covariance], [covariance, v["var_slope"]]]
        lines = (v["effects"] + [v["intercept"], v["slope"]])[subject.numpy()]
        return (
            stats.gamma.logpdf([v["var_noise"], v["var_intercept"], v["var_slope"]], 0.01, scale=100).sum()
            + np.log(0.5)
            + stats.norm.logpdf([v["intercept"], v["slope"]], 0, 10).sum()
            + stats.multivariate_normal.logpdf(v["effects"], cov=sigma).sum()
            + stats.norm.logpdf(y, lines[:, 0] + lines[:, 1] * x.numpy(), v["var_noise"] ** 0.5).sum()
        )

    return mixed.model, (x, subject, 5, y), density


def election_case():
    polls, y, _ = election.simulate(respondents=30, states=7)
    p = {name: value.numpy() for name, value in polls.items()}

    def density(v):
        b = [v[name] for name in election.COEFFICIENTS]
        logits = np.column_stack([np.ones(30), p["black"], p["female"], p["black"] * p["female"]]) @ b[:4]
        logits += v["a_age"][p["age"]] + v["a_edu"][p["edu"]] + v["a_state"][p["state"]]
        logits += v["a_age_edu"].reshape(4, 4)[p["age"], p["edu"]]
        means = {"state": v["a_region"][p["region"]] + b[4] * p["v_prev"]}
        priors = sum(
            stats.halfnorm.logpdf(v[f"sigma_{g}"])
            + stats.norm.logpdf(v[f"a_{g}"], means.get(g, 0), v[f"sigma_{g}"]).sum()
            for g in election.GROUPS
        )
        return priors + stats.norm.logpdf(b, 0, 10).sum() + stats.bernoulli.logpmf(y, special.expit(logits)).sum()

    return election.model, (polls, y), density


def bctm_case():
    rows = bctm.simulate().sample(40, random_state=0)
    rows.iloc[0, rows.columns.get_loc("count")] = 0
    x, y = bctm.Design(rows)(rows), rows["count"].to_numpy()
    bases = {name: value.numpy() for name, value in x.items()}

    def density(v):
        h = np.append(bases["count"] @ np.exp(v["log_steps"]), -np.inf)  # h[-1] is the cut below zero
        shift = sum(bases[name] @ v[name] for name in ["period", "year", "month", "weekday"])
        lower, upper = h[y - 1] + shift, h[y] + shift
        chance = np.maximum(stats.norm.cdf(upper) - stats.norm.cdf(lower), 0)
        chance = np.where(lower > 0, stats.norm.sf(lower) - stats.norm.sf(upper), chance)
        total = np.log(chance).sum() + stats.norm.logpdf(v["period"], 0, 10).sum()
        for name in ["log_steps", "year", "month", "weekday"]:
            variance, tril = v[f"var_{name}"], bases[f"tril_{name}"]
            total += stats.invgamma.logpdf(variance, 1, scale=0.001)
            total += stats.multivariate_normal.logpdf(v[name], cov=variance * tril @ tril.T)
        return total

    return bctm.model, (x, reals(rows["count"])), density


@pytest.mark.parametrize("case", [logistic_case, ard_case, mixed_case, election_case, bctm_case])
def test_the_log_density_is_right_alone_and_among_particles(case):
    model, args, density = case()
    guide = AutoNormal(model, init_loc_fn=init_to_feasible, init_scale=0.3)
    shapes = {name: value.shape for name, value in guide(*args).items()}
    with torch.no_grad(), pyro.plate("particles", 3, dim=-2):
        batch = guide(*args)
        together = poutine.trace(pyro.condition(model, batch)).get_trace(*args).log_prob_sum()

    points = [{name: value[i].reshape(shapes[name]) for name, value in batch.items()} for i in range(3)]
    expected = [density({name: value.numpy() for name, value in point.items()}) for point in points]
    alone = [poutine.trace(pyro.condition(model, point)).get_trace(*args).log_prob_sum().item() for point in points]
    assert alone == pytest.approx(expected, rel=1e-7)
    assert together.item() == pytest.approx(sum(expected), rel=1e-7)


def test_the_centred_mixed_model_is_the_same_model_shifted():
    x, subject, y, truth = mixed.simulate(5, 3, 0.7)
    shifted = truth | {"effects": truth["effects"] + torch.tensor([-2.0, 1.5])}
    plain = poutine.trace(pyro.condition(mixed.model, truth)).get_trace(x, subject, 5, y)
    centred = poutine.trace(pyro.condition(mixed.model, shifted)).get_trace(x, subject, 5, y, centred=True)
    torch.testing.assert_close(centred.log_prob_sum(), plain.log_prob_sum())


def test_selection_keeps_the_smallest_precisions():
    alpha, beta = torch.tensor([900.0, 0.5, 40.0, 2.0, 700.0]), torch.tensor([0.0, 1.4, 0.0, -0.7, 0.01])
    assert ard.select(alpha, share=0.4).tolist() == [False, True, False, True, False]
    assert ard.confusion(ard.select(alpha, share=0.6), beta) == {"TP": 2, "FP": 1, "FN": 1, "TN": 1}


def test_summaries_of_a_cdf_are_those_of_its_distribution():
    cdf = torch.tensor(stats.poisson.cdf(np.arange(60), [[0.3], [12.0]]))
    assert bctm.expected_count(cdf).tolist() == pytest.approx([0.3, 12.0])
    for level in [0.05, 0.5, 0.95]:
        assert bctm.count_quantile(cdf, level).tolist() == stats.poisson.ppf(level, [0.3, 12.0]).tolist()


@pytest.mark.parametrize("name", ["TransformedCount", "bernstein", "monotone_bernstein", "smoothness_tril"])
def test_the_former_imports_give_the_packages_parts(name):
    assert getattr(former, name) is getattr(bctm, name) is getattr(transformation, name)


def test_the_design_of_a_row_does_not_depend_on_its_neighbours():
    rows = bctm.simulate()
    design = bctm.Design(rows)
    whole, part = design(rows), design(rows.iloc[100:103])
    for name in ["period", *bctm.SMOOTHS]:
        torch.testing.assert_close(part[name], whole[name][100:103])
    with pytest.raises(DataError, match="'dusk' is in none of the training rows"):
        design(rows.iloc[:1].assign(period="dusk"))
