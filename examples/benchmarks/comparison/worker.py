"""One task of ``speed.py``, in a process of its own. It reads a ``Task`` as JSON, and prints its result as JSON."""

import contextlib
import importlib
import json
import os
import signal
import sys
import time
from functools import partial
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
    reference = score.load_reference(task.case)

    def ours():
        model = score.CASES[task.case]()
        with stopped_after(task.cap), timing_gradients() as calls:
            result = score.score(model, reference, task.method, task.seed)
        within = (seconds for start, seconds in calls if start < calls[0][0] + result["seconds"])
        return result | {"gradient_share": sum(within) / result["seconds"]}

    if task.method == "NumPyro":
        importlib.import_module("numpyro_zoo")
        results = [score.score_numpyro(task.case, task.seed, warm=run > 0) for run in range(1 + task.warm)]
    elif task.method == "nutpie":
        results = list(nutpie_on_yardstick(task, partial(score.compare, reference=reference)))
    else:
        results = [ours() for _ in range(1 + task.warm)]
    kept = ["seconds", "ks_max", "width_min"] + ["status", "gradient_share"] * (task.method == "fit")
    cold, *warm = ({"status": None} | {key: result[key] for key in kept} for result in results)
    return cold | ({"warm": warm[0]} if warm else {})


def nutpie_on_yardstick(task, compare):
    """On the model, the start and the kind of mass matrix that the yardstick gives NumPyro."""
    from comparison.jax_samplers import nutpie_sampler
    from comparison.numpyro_models import Twin

    importlib.import_module("nutpie.compiled_pyfunc")
    mcmc, data = importlib.import_module("numpyro_zoo").sampler(task.case)
    start, kernel = time.perf_counter(), mcmc.sampler
    twin = Twin(partial(kernel.model, data), kernel._dense_mass, kernel._init_strategy)
    chain = nutpie_sampler(twin, methods.NUTS_WARMUP, methods.NUTS_DRAWS)
    for _ in range(1 + task.warm):
        draws = chain(task.seed)
        yield {"seconds": time.perf_counter() - start} | compare(draws)
        start = time.perf_counter()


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
    """Yield a list that collects the start and the seconds of each call of the model's density or gradient."""
    calls, evaluate = [], vars(Density)["_evaluate"]

    def timed(*args, **kwargs):
        start = time.perf_counter()
        result = evaluate(*args, **kwargs)
        calls.append((start, time.perf_counter() - start))
        return result

    with mock.patch.object(Density, "_evaluate", timed):
        yield calls


def main():
    print(json.dumps(perform(Task(**json.load(sys.stdin)))))


if __name__ == "__main__":
    main()
