"""Large linear models, trained with SCOPE over MPI. Importing this does not start MPI."""

import importlib
from typing import TYPE_CHECKING, Any

from scope_mpi._base import version as _version

if TYPE_CHECKING:
    from scope_mpi._api.minimize import minimize
    from scope_mpi._api.train import train
    from scope_mpi._base.errors import ConvergenceWarning, InputError, Paused
    from scope_mpi._model.model import Model, load_model, relativities

__version__ = _version.VERSION
__all__ = [
    "ConvergenceWarning",
    "InputError",
    "Model",
    "Paused",
    "load_model",
    "minimize",
    "relativities",
    "train",
]

# Loaded on first use, so that the command can limit BLAS's threads before NumPy starts them.
_HOMES = {
    "ConvergenceWarning": "_base.errors",
    "InputError": "_base.errors",
    "Model": "_model.model",
    "Paused": "_base.errors",
    "load_model": "_model.model",
    "minimize": "_api.minimize",
    "relativities": "_model.model",
    "train": "_api.train",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'scope_mpi' has no attribute {name!r}")
    return getattr(importlib.import_module(f"scope_mpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
