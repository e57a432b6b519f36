"""The instruction set of the C interpreter, and the extension module that implements it, if that was built.

setup.py reads the constants here, so this module imports only the standard library.
"""

import importlib
import os
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType

#: The number of rows that are computed together. Eight doubles fill a cache line.
LANES = 8
CELL_BYTES = 8 * LANES
#: A chain of long instructions runs on this many cells at a time, so that its temporaries stay in the L1 cache.
STRIP = 32
#: Each of these two groups' operations is named as the function of ``torch`` or ``torch.special`` that it equals.
ARITHMETIC = ("add", "sub", "mul", "div", "eq", "lt", "le", "where", "maximum", "minimum", "abs", "sqrt")
FUNCTIONS = (
    *("floor", "exp", "expm1", "log", "log1p", "pow", "erf", "erfc"),
    *("tanh", "sin", "cos", "atan", "lgamma", "digamma", "log_ndtr"),
)
#: ``to_float32`` rounds a number to the nearest float32.
ELEMENTWISE = (*ARITHMETIC, *FUNCTIONS, "to_float32")
OPERATIONS = (*ELEMENTWISE, "clear", "accumulate", "dot", "linear", "load", "store")
#: The interpreter is not used while this environment variable is set and empty. Any other value has no effect.
SWITCH = "PYRO_WAVECOPULA_CC"


def interpreter(function: str = "run") -> Callable[..., None] | None:
    """A function of the extension, with this processor's best vector instructions, or ``None`` if it is off."""
    module = None if _switched_off() else _extension()
    return None if module is None else partial(getattr(module, function), module.BEST_LEVEL)


def slow_path_notice() -> str:
    """Why the interpreter is not in use and what to do about it, or nothing if it is in use."""
    if _switched_off():
        return f"Fits take the slow path, because {SWITCH} is set and empty. Unset it to use the C extension."
    if _extension() is None:
        return (
            "Fits take the slow path, because the C extension was not built or cannot be loaded. "
            "To build it, reinstall pyro-wavecopula with gcc or clang and Python's headers present."
        )
    return ""


def _switched_off() -> bool:
    return SWITCH in os.environ and not os.environ[SWITCH].strip()


@cache
def _extension() -> ModuleType | None:
    try:
        module = importlib.import_module("._interpreter", __package__)
    except ImportError:
        return None
    os.register_at_fork(before=module.before_fork, after_in_child=module.after_fork_in_child)
    return module
