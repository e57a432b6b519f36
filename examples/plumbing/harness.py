"""Run a study: every method on every replication of every scenario, resuming from the runs already on disk."""

import argparse
import hashlib
import sys
import time
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyro
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from plumbing.datafiles import DataError

PAPER_REPLICATIONS = 100
INTERRUPTED = 130  # The exit status that shells give to Ctrl-C.
NOTE_PREFIX = "note:"  # Distinguishes a run's notes from its values, which are saved in the same file.


class Problem(NamedTuple):
    model: Callable
    args: tuple
    extra: Any = None  # whatever Study.measure needs besides the draws


class Job(NamedTuple):
    scenario: str
    method: str
    replication: int


class Run(NamedTuple):
    scenario: str
    method: str
    replication: int
    values: dict  # what Study.measure returned
    notes: dict  # the method's own diagnostics, and its CPU seconds


class Study:
    """What a study script defines."""

    name: str
    scenarios: dict  # name: settings
    quick: list  # the scenarios that run by default
    methods: dict  # name: a function from inference.py
    replications = 1
    data_help = None  # set by a study that takes --data, and has no scenarios of its own

    def problem(self, settings):
        """Simulate or load one scenario's data, and return a ``Problem``."""
        raise NotImplementedError

    def measure(self, draws, extra):
        """Reduce one run's draws to a dict of the arrays that the report needs."""
        raise NotImplementedError

    def report(self, runs):
        """Return a dict of tables and figures, by file name."""
        raise NotImplementedError

    def is_slow(self, settings, method):
        """Whether this method takes so long here that it runs only with --slow."""
        return False


def main(study, argv=None):
    """Run a study from the command line. Return the exit status."""
    options = parse(study, argv)
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with pyro.validation_enabled(False):
            runs, failures = run_all(study, options)
            if runs:
                write_report(study, runs, options.out)
    except (DataError, OSError) as error:
        print(error, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from the last finished run.", file=sys.stderr)
        return INTERRUPTED
    finally:
        torch.set_default_dtype(previous)
    return int(failures > 0 or not runs)


def parse(study, argv):
    parser = argparse.ArgumentParser(description=sys.modules[type(study).__module__].__doc__)
    methods = list(study.methods)
    usual = [name for name in methods if name != "reference"]  # 'reference' needs NumPyro.
    parser.add_argument("--methods", nargs="+", choices=methods, default=usual, help="default: all but 'reference'")
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies the iterations of all but 'defaults'")
    parser.add_argument("--rerun", action="store_true", help="run the chosen methods again, replacing their saved runs")
    parser.add_argument("--out", type=Path, default=Path("results") / study.name, help="default: %(default)s")
    parser.set_defaults(data=None, paper=False, slow=False, replications=1)
    if study.data_help:
        parser.add_argument("--data", metavar="PATH", type=Path, help=f"{study.data_help}; default: simulated data")
    else:
        names = ["all", *study.scenarios]
        parser.add_argument("--scenarios", nargs="+", choices=names, metavar="NAME", help=f"of: {', '.join(names)}")
        parser.add_argument("--replications", type=int, help=f"default: {study.replications}")
        parser.add_argument("--paper", action="store_true", help=f"all scenarios, {PAPER_REPLICATIONS} replications")
        parser.add_argument("--slow", action="store_true", help="also run a method where it takes many minutes")
        parser.set_defaults(replications=None)
    options = parser.parse_args(argv)
    if options.replications is None:
        options.replications = PAPER_REPLICATIONS if options.paper else study.replications
    if options.replications < 1 or not 0 < options.effort < np.inf:
        parser.error("--replications and --effort must be positive")
    return options


def chosen_scenarios(study, options):
    if study.data_help:
        if options.data is None:
            return {"simulated": None}
        study.problem(options.data)  # A bad file stops the study here, before any run.
        # Runs are saved under the file's content, so an edited file is never answered from stale ones.
        digest = hashlib.sha256(options.data.read_bytes()).hexdigest()
        return {f"file-{digest[:12]}": options.data}
    names = options.scenarios or (["all"] if options.paper else study.quick)
    return {name: settings for name, settings in study.scenarios.items() if name in names or "all" in names}


def chosen_jobs(study, scenarios, options):
    methods = [name for name in study.methods if name in options.methods]
    jobs = []
    for scenario, settings in scenarios.items():
        for method in methods:
            if study.is_slow(settings, method) and not options.slow:
                print(f"Leaving out {method} on {scenario}; --slow includes it.", file=sys.stderr)
            else:
                jobs += [Job(scenario, method, replication) for replication in range(options.replications)]
    return jobs


def run_all(study, options):
    """Return the runs that succeeded, and the number that failed."""
    scenarios = chosen_scenarios(study, options)
    jobs = chosen_jobs(study, scenarios, options)
    folder = options.out / "runs" / f"effort-{options.effort:g}"

    runs = {}
    # Whole replications first, so that an interrupted study has covered its scenarios evenly.
    bar = tqdm(sorted(jobs, key=lambda job: job.replication), desc=study.name, unit="run")
    for job in bar:
        label = f"{job.method} on {job.scenario}, replication {job.replication + 1}"
        bar.set_postfix_str(label)
        path = folder / job.scenario / f"{job.method}-{job.replication}.npz"
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            if options.rerun or not zipfile.is_zipfile(path):
                values, notes = run_one(study, scenarios[job.scenario], job, options.effort)
                save(path, values, notes)
            values, notes = load(path)
            runs[job] = Run(job.scenario, job.method, job.replication, values, notes)
        except (ValueError, RuntimeError) as error:
            bar.write(f"FAILED: {label}: {error}", file=sys.stderr)
    return [runs[job] for job in jobs if job in runs], len(jobs) - len(runs)


def run_one(study, settings, job, effort):
    # The seed ignores the method, so that all methods see the same data, and the bytes of a data file.
    source = study.name if study.data_help else job.scenario
    pyro.set_rng_seed(zlib.crc32(f"{source} {job.replication}".encode()))
    pyro.clear_param_store()
    model, args, extra = study.problem(settings)

    start = time.process_time()
    draws, notes = study.methods[job.method](model, args, effort)
    notes["CPU seconds"] = time.process_time() - start
    if bad := [name for name, value in draws.items() if not value.isfinite().all()]:
        raise ValueError(f"the draws of {bad[0]!r} are not finite")
    return study.measure({name: value.detach() for name, value in draws.items()}, extra), notes


def save(path, values, notes):
    """Write under another name first, so that an interruption leaves no half-written run."""
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        np.savez_compressed(file, **values, **{NOTE_PREFIX + name: note for name, note in notes.items()})
    partial.replace(path)


def load(path):
    values = {}
    notes = {}
    with np.load(path) as arrays:
        for name, array in arrays.items():
            if name.startswith(NOTE_PREFIX):
                notes[name.removeprefix(NOTE_PREFIX)] = float(array)
            else:
                values[name] = array
    return values, notes


def write_report(study, runs, out):
    notes = pd.DataFrame([{"scenario": run.scenario, "method": run.method, **run.notes} for run in runs])
    groups = notes.groupby(["scenario", "method"], sort=False)
    report = study.report(runs) | {"runs": groups.mean().assign(runs=groups.size())}
    for name, item in report.items():
        if isinstance(item, Figure):
            item.savefig(out / f"{name}.png", dpi=100)
        else:
            item.to_csv(out / f"{name}.csv")
            print(f"\n{name}\n{item.to_string(float_format='{:.3f}'.format, na_rep='')}")
    print(f"\nThe tables and figures are in {out}")
