"""Builds the Cython kernels. The rest is in pyproject.toml."""

import os
import sysconfig
from glob import glob
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

ROOT = "cython_kernels"
# No -march=native: a login node and a compute node differ. No -ffast-math: it hides NaN, and can
# switch the whole process to flush-to-zero. These two let loops with conditions be vectorised.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
VARIANTS = {"baseline": []}
if sysconfig.get_platform().endswith("x86_64"):
    VARIANTS["avx2"] = ["-mavx2", "-mfma", "-mbmi2"]
    VARIANTS["avx512"] = [*VARIANTS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl"]


def extension(source: str, flags: list[str], includes: list[str]) -> Extension:
    return Extension(
        f"scope_mpi._kernels.{Path(source).stem}",
        [source],
        include_dirs=[ROOT],
        depends=glob(f"{ROOT}/*/*.h") + includes,
        extra_compile_args=FLAGS + flags,
    )


def variant(name: str, translated: str) -> Extension:
    """The C code of numeric.pyx, as a module of this name for one instruction set."""
    source = Path(translated).with_name(f"{name}.c")
    text = f'#define PyInit_numeric PyInit_{name}\n#include "numeric.c"\n'
    if not source.exists() or source.read_text() != text:
        source.write_text(text)
    return extension(str(source), VARIANTS[name], [translated])


numeric, *others = cythonize(
    [extension(x, [], []) for x in (f"{ROOT}/numeric.pyx", *sorted(glob(f"{ROOT}/*/*.pyx")))],
    build_dir="build",
    include_path=[ROOT],
    compiler_directives={
        "language_level": 3,
        "boundscheck": False,
        "wraparound": False,
        "cdivision": True,
        "auto_pickle": False,
        "autotestdict": False,
    },
)
modules = [
    *(variant(name, numeric.sources[0]) for name in VARIANTS),
    *others,
    Extension("scope_mpi._kernels.loopback", [f"{ROOT}/system/loopback.c"]),
]
setup(
    ext_modules=modules,
    options={"build_ext": {"parallel": min(os.cpu_count() or 1, len(modules))}},
)
