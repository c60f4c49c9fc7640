"""Build the Cython kernels. ROBUSTREG_DEBUG=1 turns bounds checks on."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

DEBUG = os.environ.get("ROBUSTREG_DEBUG") == "1"
KERNELS = Path("robustreg/_ext")
# Without fused multiply-adds the plain and the AVX2 loops round alike.
# Nothing traps floating-point exceptions, and saying so lets loops with comparisons be vectorised.
ARITHMETIC = ["-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
FLAGS = [] if sys.platform == "win32" else ["-O1" if DEBUG else "-O3", "-g0", *ARITHMETIC]

extensions = [
    Extension(
        f"robustreg._ext.{source.stem}",
        [source.as_posix()],
        include_dirs=[KERNELS.as_posix()],
        depends=[header.as_posix() for header in KERNELS.glob("*.h")],
        extra_compile_args=FLAGS,
    )
    for source in sorted(KERNELS.glob("*.pyx"))
]
# Cython's own support code is compiled once for all the kernels, which halves the time of a build.
SHARED = "robustreg._ext._shared"
extensions.append(Extension(SHARED, ["robustreg/_ext/_shared.c"], extra_compile_args=FLAGS))
BUILD = "build/debug" if DEBUG else "build/release"

setup(
    ext_modules=cythonize(
        extensions,
        build_dir=BUILD,
        shared_utility_qualified_name=SHARED,
        compiler_directives={
            "language_level": 3,
            "boundscheck": DEBUG,
            "initializedcheck": DEBUG,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    options={"build": {"build_base": BUILD}, "build_ext": {"parallel": os.cpu_count()}},
)
