"""Coefficients without their columns of zeros, so that a model's size follows its non-zeros."""

import numpy as np

_SMALL = 1 << 14  # coefficients
_STRIDE = 101


def saves(kept: int, width: int) -> bool:
    """Whether keeping only so many columns saves enough to be worth looking each one up."""
    return 4 * kept < width


def narrowed(coef: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """The columns that are kept, and their coefficients; or None and all, if that saves little."""
    # A sample spares most models the pass over all columns.
    if coef.size > _SMALL and np.count_nonzero(coef[0, ::_STRIDE]) * _STRIDE < coef.shape[1] / 2:
        columns = np.flatnonzero((coef != 0).any(axis=0))
        if saves(len(columns), coef.shape[1]):
            return columns, coef.take(columns, axis=1)
    return None, coef


def widened(columns: np.ndarray | None, coef: np.ndarray, width: int) -> np.ndarray:
    if columns is None:
        return coef
    whole = np.zeros((len(coef), width))
    whole[:, columns] = coef
    return whole
