"""Cholesky factors that are made in place, and can gain or lose a variable.

NumPy's own would hold three copies, and importing SciPy's takes longer than many a whole solve.
"""

import math

import numpy as np

from scope_mpi._kernels import kernels

_PANEL = 96  # columns: wide enough for BLAS, and its own solve is a small part of the work
_ONE_PANEL = 512  # up to this size NumPy's copies are small, and its one call is the faster


class Factor:
    def __init__(self, square: np.ndarray, size: int) -> None:
        """Takes over the array, whose first rows hold a lower triangle. May raise `LinAlgError`."""
        self._lower, self.size = square, size
        before = square.diagonal()[:size].copy()
        step = _PANEL if size > _ONE_PANEL else _ONE_PANEL
        for start in range(0, size, step):
            stop = min(start + step, size)
            panel = square[start:size, start:stop]
            if start:
                panel -= square[start:size, :start] @ square[start:stop, :start].T
            panel[: stop - start] = corner = np.linalg.cholesky(panel[: stop - start])
            below = panel[stop - start :]
            inverse = np.linalg.inv(corner.astype(np.float64)).T if len(below) else corner
            solved = below @ inverse
            if square.dtype == np.float64:  # an inverse loses digits, and this wins them back
                solved += (below - solved @ corner.T) @ inverse
            below[:] = solved
        self.least_pivot = float((square.diagonal()[:size] ** 2 / before).min(initial=1))
        """The smallest share of a column's diagonal that the columns before it leave."""

    def solve(self, vector: np.ndarray) -> np.ndarray:
        found = np.array(vector, np.float64, order="C")
        kernels.substitute(self._lower, found, False)
        kernels.substitute(self._lower, found, True)
        return found

    def packed(self, out: np.ndarray) -> "Factor":
        """Itself, kept in `out` without the upper half. It can then only `solve`."""
        out[:] = self._lower[np.tri(self.size, dtype=bool)]
        self._lower = out
        return self

    def append(self, row: np.ndarray, diagonal: float) -> None:
        kernels.substitute(self._lower, row, False)
        pivot = diagonal - row @ row
        if not pivot > 0:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self._lower[self.size, : self.size] = row
        self._lower[self.size, self.size] = math.sqrt(pivot)
        self.size += 1

    def drop(self, place: int) -> None:
        kernels.drop_variable(self._lower, self.size, place)
        self.size -= 1
