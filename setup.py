"""Builds the Cython kernels, once for each instruction set. The rest is in pyproject.toml."""

import os
import sysconfig
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup

# No -march=native: a login node and a compute node differ. No -ffast-math: it hides NaN, and can
# switch the whole process to flush-to-zero. These two let loops with conditions be vectorised.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
MODULES = {name: [] for name in ("baseline", "decimals", "libsvm", "mappings", "tables", "words")}
if sysconfig.get_platform().endswith("x86_64"):
    MODULES["avx2"] = ["-mavx2", "-mfma", "-mbmi2"]
    MODULES["avx512"] = [*MODULES["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl"]

setup(
    ext_modules=cythonize(
        [
            *(
                Extension(
                    f"scope_mpi._kernels.{name}",
                    [f"cython_kernels/{name}.pyx"],
                    include_dirs=["cython_kernels"],
                    depends=glob("cython_kernels/*.h"),
                    extra_compile_args=FLAGS + flags,
                )
                for name, flags in MODULES.items()
            ),
            Extension("scope_mpi._kernels.loopback", ["cython_kernels/loopback.c"]),
        ],
        build_dir="build",
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
            "autotestdict": False,
        },
    ),
    options={"build_ext": {"parallel": min(os.cpu_count() or 1, len(MODULES))}},
)
