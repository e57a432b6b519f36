"""Hierarchical logistic regression of the vote in the 1988 US presidential election.

The model is from Gelman and Hill (2007). It runs on simulated polls unless given --data.
"""

import warnings

import arviz as az
import pyro
import pyro.distributions as dist
import torch
from plumbing import options
from plumbing.datafiles import indices, read_polls, reals
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam
from tqdm import trange

from pyro_wavecopula import AutoWaveletCopula, PosteriorWarning, check, to_arviz

AGES = ["18-29", "30-44", "45-64", "65+"]
NUM_EDU = 4
NUM_REGIONS = 5
COEFFICIENTS = ["intercept", "b_black", "b_female", "b_black_female", "b_previous_vote"]
GROUPS = ["age", "edu", "age_edu", "state", "region"]
SCALES = [f"sigma_{group}" for group in GROUPS]


def model(polls, y=None):
    """``polls`` holds black, female, age, edu and state by respondent, and region and v_prev by state."""
    b = {name: pyro.sample(name, dist.Normal(0.0, 10.0)) for name in COEFFICIENTS}
    age = group_effects("age", len(AGES))
    edu = group_effects("edu", NUM_EDU)
    age_edu = group_effects("age_edu", len(AGES) * NUM_EDU)
    region = group_effects("region", NUM_REGIONS)
    state_mean = region[..., polls["region"]] + b["b_previous_vote"] * polls["v_prev"]
    state = group_effects("state", len(polls["v_prev"]), state_mean)

    logits = (
        b["intercept"]
        + b["b_black"] * polls["black"]
        + b["b_female"] * polls["female"]
        + b["b_black_female"] * (polls["black"] * polls["female"])
        + age.index_select(-1, polls["age"])
        + edu.index_select(-1, polls["edu"])
        + age_edu.index_select(-1, polls["age"] * NUM_EDU + polls["edu"])
        + state.index_select(-1, polls["state"])
    )
    with pyro.plate("respondent", len(polls["state"])):
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


def group_effects(group, size, mean=0.0):
    sigma = pyro.sample(f"sigma_{group}", dist.HalfNormal(1.0))
    with pyro.plate(group, size):
        return pyro.sample(f"a_{group}", dist.Normal(mean, sigma))


def simulate(respondents=2000, states=51):
    """Return polls, answers drawn from the model, and the true coefficients and scales."""
    polls = {
        "black": torch.bernoulli(torch.full([respondents], 0.1)),
        "female": torch.bernoulli(torch.full([respondents], 0.55)),
        "age": torch.randint(len(AGES), [respondents]),
        "edu": torch.randint(NUM_EDU, [respondents]),
        "state": torch.randint(states, [respondents]),
        "region": torch.arange(states) % NUM_REGIONS,
        "v_prev": 0.55 + 0.08 * torch.randn(states),
    }
    values = {
        "intercept": -2.0,
        "b_black": -1.8,
        "b_female": -0.1,
        "b_black_female": 0.1,
        "b_previous_vote": 4.0,
        "sigma_age": 0.2,
        "sigma_edu": 0.2,
        "sigma_age_edu": 0.15,
        "sigma_state": 0.2,
        "sigma_region": 0.5,
    }
    truth = {name: torch.tensor(value) for name, value in values.items()}
    trace = pyro.poutine.trace(pyro.condition(model, truth)).get_trace(polls)
    return polls, trace.nodes["y"]["value"], truth


def load(path):
    """Return the polls and answers in a file. Its groups count from 1, and the model's from 0."""
    people, states = read_polls(path)
    polls = {
        "black": reals(people["black"]),
        "female": reals(people["female"]),
        "age": indices(people["age"]),
        "edu": indices(people["edu"]),
        "state": indices(people["state"]),
        "region": indices(states["region"]),
        "v_prev": reals(states["v_prev"]),
    }
    return polls, reals(people["y"])


def main(argv=None):
    args = options.for_election(__doc__, argv)
    pyro.set_rng_seed(args.seed)
    pyro.clear_param_store()
    if args.data:
        with options.exit_on_bad_data():
            polls, y = load(args.data)
        truth = None
    else:
        polls, y, truth = simulate()

    guide = AutoWaveletCopula(model)
    svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())
    for _ in trange(args.steps, desc="SVI", disable=None):
        svi.step(polls, y)

    idata = to_arviz(guide, polls, y, coords={"age": AGES})
    summary = az.summary(idata, var_names=COEFFICIENTS + SCALES, kind="stats")
    if truth:
        summary["truth"] = [round(truth[name].item(), 3) for name in summary.index]
    ages = az.summary(idata, var_names="a_age", kind="stats")
    print(summary.to_string(), ages.to_string(), sep="\n\n")

    with warnings.catch_warnings(action="ignore", category=PosteriorWarning):  # It would repeat the verdict.
        diagnosis = check(guide, polls, y, effort=args.effort)
    print("", *diagnosis.verdict(), sep="\n")


if __name__ == "__main__":
    main()
