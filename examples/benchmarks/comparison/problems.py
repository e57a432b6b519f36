"""The paper's six cases, from the model files in ``examples/``. Four simulate their data, and two read a file."""

from collections.abc import Callable
from typing import NamedTuple

import ard
import bctm
import election
import logistic
import mixed
import pyro
from plumbing.datafiles import read_thefts, reals

DATA_SEED = 1  # Any seed but the methods', whose noise would otherwise repeat the data's.


class Problem(NamedTuple):
    family: str  # the name of the model's file, and of its twin in NumPyro
    model: Callable
    args: tuple


def logistic_problem(predictors, rows):
    X, y, _ = logistic.simulate(predictors, rows)
    return Problem("logistic", logistic.model, (X, y))


def ard_problem(predictors, rows):
    X, y, _ = ard.simulate(rows, predictors, sparsity=0.5)
    return Problem("ard", ard.model, (X, y))


def mixed_problem(subjects, repeats):
    x, subject, y, _ = mixed.simulate(subjects, repeats, rho=0.7)
    return Problem("mixed", mixed.model, (x, subject, subjects, y))


def election_problem(path):
    return Problem("election", election.model, election.load(path))


def thefts_problem(path):
    training, _ = bctm.split(read_thefts(path))
    design = bctm.Design(training)
    return Problem("bctm", bctm.model, (design(training), reals(training["count"])))


CASES = {
    "logistic_p10_n200": lambda path: logistic_problem(10, 200),
    "logistic_p50_n5000": lambda path: logistic_problem(50, 5000),
    "ard_p250_n500": lambda path: ard_problem(250, 500),
    "mixed_100x10": lambda path: mixed_problem(100, 10),
    "election88": election_problem,
    "bctm_thefts": thefts_problem,
}


def build(case, path=None):
    """A case's problem, the same at every call. ``path`` is its data file, if it has one."""
    pyro.set_rng_seed(DATA_SEED)
    return CASES[case](path)
