"""Run one timing, or compute one reference, in a fresh process."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

REFERENCE = "reference"
BENCHMARKS = Path(__file__).resolve().parents[1]


class Task(NamedTuple):
    case: str
    method: str  # or REFERENCE
    data: str | None = None  # the case's data file
    yardstick: str | None = None  # a folder whose cases stand in for the repository's
    cap: float | None = None  # the seconds after which the run is stopped
    warm: bool = False  # whether the run is then repeated, with all importing and compiling already done
    seed: int = 0


def run(task, threads):
    """The task's result, as one of these:

    - ``seconds``, ``ks_max`` and ``status``, for a timing that finished, with the same in any ``warm``;
    - ``seconds`` and ``iterations``, for one that was stopped;
    - the record of a reference's run;
    - ``error``, with what the process wrote before it failed.
    """
    # The repository goes on the path too, so that a clone is measured whether or not it is installed.
    paths = [str(BENCHMARKS), os.environ.get("PYTHONPATH"), str(BENCHMARKS.parents[1])]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "PYTHONPATH": os.pathsep.join(filter(None, paths))}
    command = [sys.executable, "-P", "-m", "comparison.worker"]
    done = subprocess.run(command, input=json.dumps(task._asdict()), env=environment, capture_output=True, text=True)
    if done.returncode:
        return {"error": done.stderr.strip() or f"exit status {done.returncode}"}
    return json.loads(done.stdout.splitlines()[-1])
