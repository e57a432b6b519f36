"""Declares the C interpreter. If it cannot be compiled, the package is installed without it. See setup.cfg too."""

import runpy
import sysconfig
from glob import glob

from setuptools import Extension, setup

FOLDER = "pyro_wavecopula/tapes/native"
library = runpy.run_path(f"{FOLDER}/library.py")
# One wheel then serves every Python from 3.11 on. Free-threaded Python has no such stable interface.
stable_abi = not sysconfig.get_config_var("Py_GIL_DISABLED")

interpreter = Extension(
    "pyro_wavecopula.tapes.native._interpreter",
    sources=sorted(glob(f"{FOLDER}/*.c")),
    depends=[*sorted(glob(f"{FOLDER}/*.h")), f"{FOLDER}/library.py"],
    define_macros=[
        ("LANES", str(library["LANES"])),
        ("STRIP", str(library["STRIP"])),
        ("OPERATIONS", ",".join(library["OPERATIONS"]).upper()),
        *([("Py_LIMITED_API", "0x030B0000")] if stable_abi else []),
    ],
    # These follow the user's own CFLAGS, and so override them. Fast math would lose infinities and NaN.
    extra_compile_args=[
        *("-O2", "-g0", "-fno-fast-math", "-ffp-contract=fast"),
        *("-fno-strict-aliasing", "-fvisibility=hidden", "-Wno-psabi"),
    ],
    libraries=["m"],
    py_limited_api=stable_abi,
    optional=True,
)

setup(ext_modules=[interpreter], options={"bdist_wheel": {"py_limited_api": "cp311"}} if stable_abi else {})
