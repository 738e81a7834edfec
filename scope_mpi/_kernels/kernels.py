"""The passes over the rows, from the variant that is selected. `kernels.pyi` has their types."""

from typing import Any

from scope_mpi import _kernels


def __getattr__(name: str) -> Any:
    if name.startswith("_"):  # tools probe modules for such names, and must not load a variant
        raise AttributeError(name)
    return getattr(_kernels.selected(), name)


def __dir__() -> list[str]:
    return [name for name in dir(_kernels.selected()) if not name.startswith("_")]
