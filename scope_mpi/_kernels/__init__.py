"""The compiled kernels, in the fastest variant that this processor can run."""

import functools
import importlib
import importlib.util
import os
import sys
from types import ModuleType

from scope_mpi._base.errors import InputError

# In a source checkout, Python finds this package before the installed one, which has the binaries.
if importlib.util.find_spec(f"{__name__}.baseline") is None:
    __path__.extend(os.path.join(folder, "scope_mpi", "_kernels") for folder in sys.path)


def runnable() -> list[str]:
    names = importlib.import_module(f"{__name__}.baseline").runnable()
    return [name for name in names if importlib.util.find_spec(f"{__name__}.{name}")]


def variant() -> str:
    forced, names = os.environ.get("SCOPE_MPI_KERNEL"), runnable()
    if forced and forced not in names:
        raise InputError(f"SCOPE_MPI_KERNEL is {forced}, but this machine runs: {', '.join(names)}")
    return forced or names[-1]


@functools.cache
def selected() -> ModuleType:
    return importlib.import_module(f"{__name__}.{variant()}")
