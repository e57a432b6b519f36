"""One task of ``speed.py``, in a process of its own. It reads a ``Task`` as JSON, and prints its result as JSON."""

import contextlib
import importlib
import json
import os
import signal
import sys
import time
from unittest import mock

import pyro
import torch
from pyro.infer import NUTS

from comparison import methods, problems, references
from comparison.tasks import REFERENCE, Task
from pyro_wavecopula.model.density.density import Density


def perform(task):
    torch.set_default_dtype(torch.float64)
    if task.yardstick:
        return on_yardstick(task)

    problem = problems.build(task.case, task.data)
    if task.method == REFERENCE:
        return references.ensure(task.case, problem)

    pyro.set_rng_seed(methods.SEED)
    with stopped_after(task.cap):
        outcome = methods.METHODS[task.method](problem)
    ks = references.worst_ks(task.case, problem, outcome.draws)
    return {"seconds": outcome.seconds, "ks_max": ks, "status": outcome.status}


def on_yardstick(task):
    """The yardstick has its own models, references and clock."""
    sys.path.insert(0, task.yardstick)
    score = importlib.import_module("score")
    if task.method == "NumPyro":
        importlib.import_module("numpyro_zoo")
        result = score.score_numpyro(task.case)
    else:
        model = score.CASES[task.case]()
        reference = score.load_reference(task.case)
        with stopped_after(task.cap):
            result = score.score(model, reference, task.method)
    status = result["status"] if task.method == "fit" else None
    return {"seconds": result["seconds"], "ks_max": result["ks_max"], "status": status}


@contextlib.contextmanager
def stopped_after(seconds):
    """End the process after ``seconds``, if any, with a result that says how far Pyro's NUTS had got."""
    iterations = 0
    iterate = NUTS.sample

    def iterate_and_count(kernel, params):
        nonlocal iterations
        params = iterate(kernel, params)
        iterations += 1
        return params

    def stop(*_):
        print(json.dumps({"seconds": seconds, "iterations": iterations}), flush=True)
        os._exit(0)

    NUTS.sample = iterate_and_count
    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds or 0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        NUTS.sample = iterate


@contextlib.contextmanager
def timing_gradients():
    """Yield a list that collects the seconds of each call of the model's density, with or without its gradient."""
    seconds, evaluate = [], vars(Density)["_evaluate"]

    def timed(*args, **kwargs):
        start = time.perf_counter()
        result = evaluate(*args, **kwargs)
        seconds.append(time.perf_counter() - start)
        return result

    with mock.patch.object(Density, "_evaluate", timed):
        yield seconds


def main():
    task = Task(**json.load(sys.stdin))
    with timing_gradients() as seconds:
        result = perform(task)
    if task.method == "fit":
        result["gradient_share"] = sum(seconds) / result["seconds"]
    print(json.dumps(result))


if __name__ == "__main__":
    main()
