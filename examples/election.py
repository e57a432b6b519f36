"""Hierarchical logistic regression of the vote in the 1988 US presidential election.

The model is from Gelman and Hill (2007). It runs on simulated polls unless given --data.
"""

import arviz as az
import pyro
import pyro.distributions as dist
import torch
from datafiles import DataError, read_polls
from options import example_parser
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from tqdm import trange

from pyro_wavecopula import AutoWaveletCopula, to_arviz

AGES = ["18-29", "30-44", "45-64", "65+"]
NUM_EDU = 4
NUM_REGIONS = 5
COEFFICIENTS = ["intercept", "b_black", "b_female", "b_black_female", "b_previous_vote"]
GROUPS = ["age", "edu", "age_edu", "state", "region"]
SCALES = [f"sigma_{group}" for group in GROUPS]
DATA_HELP = (
    "Stan's election88 JSON file, or a table with a row for each respondent and the columns "
    "y, black, female, age, edu, state, region and v_prev"
)


def group_effects(group, size, mean=0.0):
    sigma = pyro.sample(f"sigma_{group}", dist.HalfNormal(1.0))
    with pyro.plate(group, size):
        return pyro.sample(f"a_{group}", dist.Normal(mean, sigma))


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
    values = torch.tensor([-2.0, -1.8, -0.1, 0.1, 4.0, 0.2, 0.2, 0.15, 0.2, 0.5])
    truth = dict(zip(COEFFICIENTS + SCALES, values))
    trace = pyro.poutine.trace(pyro.condition(model, truth)).get_trace(polls)
    return polls, trace.nodes["y"]["value"], truth


def load(path):
    """Return the polls and answers in a file. Its groups count from 1, and the model's from 0."""
    people, states = read_polls(path)
    polls = {name: torch.tensor(people[name].tolist()) - 1 for name in ["age", "edu", "state"]}
    polls |= {name: torch.tensor(people[name].astype(float).tolist()) for name in ["black", "female", "y"]}
    polls |= {"region": torch.tensor(states["region"].tolist()) - 1, "v_prev": torch.tensor(states["v_prev"].tolist())}
    y = polls.pop("y")
    return polls, y


def main(argv=None):
    parser = example_parser(__doc__, steps=500, data_help=DATA_HELP)
    args = parser.parse_args(argv)

    pyro.set_rng_seed(args.seed)
    try:
        polls, y, truth = (*load(args.data), None) if args.data else simulate()
    except DataError as error:
        parser.exit(1, f"{error}\n")

    guide = AutoWaveletCopula(model)
    optimiser = ClippedAdam({"lr": 0.03, "lrd": 0.03 ** (1 / args.steps)})
    svi = SVI(model, guide, optimiser, Trace_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=1))
    for _ in trange(args.steps, desc="SVI", disable=None):
        svi.step(polls, y)

    idata = to_arviz(guide, polls, y, coords={"age": AGES})
    summary = az.summary(idata, var_names=COEFFICIENTS + SCALES, kind="stats")
    if truth:
        summary["truth"] = [round(truth[name].item(), 3) for name in summary.index]
    print(summary.to_string(), az.summary(idata, var_names="a_age", kind="stats").to_string(), sep="\n\n")


if __name__ == "__main__":
    main()
