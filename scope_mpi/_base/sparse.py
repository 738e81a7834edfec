"""Coefficients without their columns of zeros, so that a path's size follows its non-zeros."""

import numpy as np

_SMALL = 1 << 14  # coefficients


def narrowed(coef: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """The columns that are kept, and their coefficients; or None and all, if that saves little."""
    if coef.size > _SMALL:
        columns = np.flatnonzero((coef != 0).any(axis=0))
        if 4 * len(columns) < coef.shape[1]:
            return columns, coef.take(columns, axis=1)
    return None, coef


def widened(columns: np.ndarray | None, coef: np.ndarray, width: int) -> np.ndarray:
    if columns is None:
        return coef
    whole = np.zeros((len(coef), width))
    whole[:, columns] = coef
    return whole
