"""Time fit() beside its peers on the paper's six cases, and print accuracy with each time.

    python examples/benchmarks/speed.py --ratio 16 --election election88.json --thefts sao_paulo_thefts.csv

Four cases simulate their data. The other two are skipped unless their files are given. A case's reference posterior is
computed on first use, which needs NumPyro, and is cached under results/validation/.

Every run is a fresh process, and runs alone. The clock covers all from the model to its draws (4,000, or a chain's
3,000): any tracing, compilation and checking, but not importing the libraries. On a yardstick, runs.jsonl also has the
share of fit's time that went to the model's own density and gradient.
"""

import argparse
import importlib.util
import json
import math
import sys
from datetime import datetime
from pathlib import Path

from comparison import RESULTS, problems, table, tasks
from comparison.methods import METHODS
from comparison.tasks import REFERENCE, Task
from plumbing.datafiles import POLLS_HELP, THEFTS_HELP
from plumbing.options import exit_on_bad_data, positive

DEFAULT_METHODS = ["fit", "NumPyro", "NUTS", "AutoMultivariateNormal"]
UNCAPPED_METHODS = ["fit", "guide", "NumPyro", "nutpie"]
DATA_OPTIONS = {"election88": "election", "bctm_thefts": "thefts"}  # case: the option that names its file


def main(argv=None):
    """Return the exit status: 1 if any run failed, or there was none to make."""
    options = parse(argv)
    cases = runnable_cases(options)
    if not cases:
        return 1
    if not options.yardstick and not prepare_references(cases, options):
        return 1
    if options.references_only:
        return 0

    options.out.mkdir(parents=True, exist_ok=True)
    with (options.out / "table.md").open("w", encoding="utf-8") as file:

        def show(text):
            print(text, flush=True)
            print(text, file=file, flush=True)

        show(table.header(options.methods))
        rows = []
        for case in cases:
            rows.append(time_case(case, options))
            show(table.case_line(case, rows[-1]))
        show(table.mean_line(rows, options.methods))
        if options.warm:
            warm = [table.warmed(row) for row in rows]
            show("\nWarm:\n\n" + table.header(options.methods))
            show("\n".join([*map(table.case_line, cases, warm), table.mean_line(warm, options.methods)]))
    return int(any("error" in result for row in rows for result in row.values()))


def runnable_cases(options):
    """The chosen cases whose data are at hand. A bad file stops the script here, before any run."""
    cases = []
    for case in options.cases:
        if case in DATA_OPTIONS and not options.yardstick:
            path = data_file(case, options)
            if path is None:
                log(f"Skipping {case}: give its data with --{DATA_OPTIONS[case]} PATH (see docs/studies.md).")
                continue
            with exit_on_bad_data():
                problems.build(case, path)
        cases.append(case)
    return cases


def data_file(case, options):
    return getattr(options, DATA_OPTIONS[case]) if case in DATA_OPTIONS else None


def prepare_references(cases, options):
    """Compute the references that are not cached, before any clock starts. Return whether all are there."""
    for case in cases:
        log(f"Reference for {case} (minutes, unless it is cached):")
        record = tasks.run(Task(case, REFERENCE, data_file(case, options)), options.threads)
        if "error" in record:
            log(record["error"])
            return False
        log("  " + ", ".join(f"{name} {value}" for name, value in record.items()))
        if record["divergences"]:
            log("  Its chains diverged, so it may miss a part of the posterior.")
    return True


def time_case(case, options):
    """Run each method on one case, and add each result to runs.jsonl as it comes."""
    row = {}
    for method in options.methods:
        task = Task(case, method, data_file(case, options), options.yardstick, cap(method, row, options), options.warm)
        seeds = range(options.seeds if method == "fit" else options.peer_seeds or options.seeds)
        row[method] = table.over_seeds([time_task(task._replace(seed=seed), options) for seed in seeds])
    return row


def time_task(task, options):
    result = tasks.run(task, options.threads)
    if "error" in result:
        log(f"{task.method} failed on {task.case}:\n{result['error']}")
    finished = datetime.now().isoformat(timespec="seconds")
    with (options.out / "runs.jsonl").open("a", encoding="utf-8") as file:
        print(json.dumps(task._asdict() | {"threads": options.threads, "finished": finished} | result), file=file)
    return result


def cap(method, row, options):
    """The seconds after which a method is stopped, given the case's results so far."""
    if method in UNCAPPED_METHODS:
        return None
    seconds = options.cap
    if method == "NUTS" and "seconds" in row.get("fit", {}):
        seconds = min(seconds, options.ratio * row["fit"]["seconds"])
    return seconds if math.isfinite(seconds) else None


def log(message):
    print(message, file=sys.stderr, flush=True)


def parse(argv):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("yardstick", nargs="?", help="a folder with a score.py, to use its cases and references instead")
    add("--election", metavar="PATH", help=POLLS_HELP)
    add("--thefts", metavar="PATH", help=THEFTS_HELP)

    cases = parser.add_mutually_exclusive_group()
    cases.add_argument("--cases", nargs="+", metavar="CASE", help=f"default: {' '.join(problems.CASES)}")
    cases.add_argument("--hard", action="store_true", help="the yardstick's hard set")

    methods = parser.add_mutually_exclusive_group()
    methods.add_argument(
        "--methods",
        nargs="+",
        metavar="METHOD",
        default=DEFAULT_METHODS,
        help=f"of {', '.join(METHODS)}; guide is fit(check=False), and NUTS is Pyro's; default: %(default)s",
    )
    methods.add_argument("--peers", nargs="*", metavar="METHOD", help="the same as --methods fit METHOD ...")

    add("--cap", type=float, default=600, help="stop Pyro's own methods after this many seconds; default: %(default)s")
    add("--ratio", type=float, default=math.inf, help="stop Pyro's NUTS after this many times fit's time, if sooner")
    add("--threads", type=positive, default=1, help="torch's threads (JAX takes what it likes); default: %(default)s")
    add("--warm", action="store_true", help="time each run again in its process, with no compiling; needs a yardstick")
    add("--seeds", type=positive, default=1, metavar="N", help="give the median time of N seeds; needs a yardstick")
    add("--peer-seeds", type=positive, metavar="N", help="another number of seeds for the methods other than fit")
    add("--references-only", action="store_true", help="compute the references, and time nothing")
    add("--out", type=Path, default=RESULTS / "speed", help="for table.md and runs.jsonl; default: results/speed")
    options = parser.parse_args(argv)

    if options.peers is not None:
        options.methods = ["fit", *options.peers]
    # fit goes first, since the others are measured against it.
    options.methods = sorted(dict.fromkeys(options.methods), key=lambda method: method != "fit")
    if not (options.cap > 0 and options.ratio > 0):
        parser.error("--cap and --ratio must be positive")

    if options.yardstick:
        settle_yardstick_options(parser, options)
    else:
        settle_own_options(parser, options)
    return options


def settle_own_options(parser, options):
    if options.hard or options.warm or options.seeds > 1 or options.peer_seeds:
        parser.error("--hard, --warm or a number of seeds needs a yardstick folder")
    options.cases = options.cases or list(problems.CASES)
    require_known(parser, "case", options.cases, problems.CASES)
    require_known(parser, "method", options.methods, METHODS)
    require_installed(parser, "numpyro")
    if "nutpie" in options.methods:
        require_installed(parser, "nutpie")


def settle_yardstick_options(parser, options):
    """The yardstick's score.py takes further methods, such as any of Pyro's autoguides, so it is the judge of those."""
    if not Path(options.yardstick, "score.py").is_file():
        parser.error(f"{options.yardstick} has no score.py; data files go after --election and --thefts")
    if options.election or options.thefts or options.references_only:
        parser.error("--election, --thefts and --references-only are for the repository's own cases")

    sys.path.insert(0, options.yardstick)
    score = importlib.import_module("score")
    options.cases = options.cases or list(score.hard.CASES if options.hard else problems.CASES)
    require_known(parser, "case", options.cases, score.CASES)
    for peer in {"NumPyro", "nutpie"}.intersection(options.methods):
        require_installed(parser, peer.lower())


def require_known(parser, kind, names, known):
    for name in names:
        if name not in known:
            parser.error(f"no {kind} {name!r}; choose from {', '.join(known)}")


def require_installed(parser, package):
    if importlib.util.find_spec(package) is None:
        parser.error(f"this needs {package}: pip install {package}")


if __name__ == "__main__":
    sys.exit(main())
