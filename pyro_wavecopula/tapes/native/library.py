"""Compiles ``machine.c`` with the system's C compiler, if there is one, in a temporary folder that is then removed."""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path

#: The rows that are computed together, as in machine.c. Eight doubles fill a cache line.
LANES = 8
CELL_BYTES = 8 * LANES
#: A chain of long instructions runs on this many cells at a time, so that its temporaries stay in the first cache.
STRIP = 32
#: Each is named as the function of ``torch`` or ``torch.special`` that it equals.
ELEMENTWISE = (
    *("add", "sub", "mul", "div", "eq", "lt", "le", "where", "maximum", "minimum", "abs", "sqrt", "floor"),
    *(
        "exp",
        "expm1",
        "log",
        "log1p",
        "pow",
        "erf",
        "erfc",
        "tanh",
        "sin",
        "cos",
        "atan",
        "lgamma",
        "digamma",
        "log_ndtr",
    ),
)
OPERATIONS = (*ELEMENTWISE, "clear", "accumulate", "dot", "linear", "load", "store")
#: Set this environment variable to a C compiler's command, or to nothing to do without one.
COMPILER_VARIABLE = "PYRO_WAVECOPULA_CC"

#: The source is written in vectors, so it needs little optimising. GCC fuses a multiply and an add only if "expensive".
_FLAGS = ["-O1", "-fexpensive-optimizations", "-shared", "-fPIC", "-pipe", "-w"]


def compiler() -> list[str]:
    """The command of the C compiler, or an empty list if there is none."""
    command = shlex.split(os.environ.get(COMPILER_VARIABLE, "cc"))
    return command if command and shutil.which(command[0]) else []


@cache
def interpreter() -> Future[Callable[..., None] | None]:
    """The C function ``run``, or ``None`` if it cannot be had. The first call only starts the compiler."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_build)
    pool.shutdown(wait=False)
    return future


def _forget_unfinished() -> None:
    """A forked process lacks the thread that was waiting for the compiler."""
    if interpreter.cache_info().currsize and not interpreter().done():
        interpreter.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_unfinished)


def _build() -> Callable[..., None] | None:
    command = compiler()
    if not command:
        return None
    flags = [*_FLAGS, f"-DSTRIP={STRIP}", f"-DOPERATIONS={','.join(OPERATIONS).upper()}"]
    if platform.machine() == "x86_64":
        flags.append("-march=native")
    # On Linux torch has already loaded the OpenMP that GCC uses, so the two share their threads.
    run = _compile([*command, *flags, "-fopenmp"]) if platform.system() == "Linux" else None
    return run or _compile([*command, *flags])


def _compile(command: list[str]) -> Callable[..., None] | None:
    source = Path(__file__).with_name("machine.c")
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            target = os.path.join(folder, "machine.so")
            subprocess.run([*command, source, "-o", target, "-lm"], check=True, capture_output=True)
            run = ctypes.CDLL(target).run
    except (OSError, subprocess.SubprocessError):
        return None
    pointer, integer = ctypes.c_void_p, ctypes.c_int64
    run.argtypes = [pointer, integer, pointer, pointer, pointer, integer, pointer, integer, integer, integer]
    run.restype = None
    return run
