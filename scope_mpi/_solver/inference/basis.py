"""A basis in which a Gram matrix can tell columns that are nearly dependent from those that are.

Each weak column, which the others nearly explain, is replaced by what they leave of it. Its sums
are then taken from the rows again, where no digit has been lost by squaring.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from scope_mpi._solver.inference.inverse import ROWS, Pivoted

WEAK = 1e-8
"""Of a column's sum of squares, that the others leave."""


class Basis:
    """T is the identity, but for the `weak` columns, which are `replacements`."""

    def __init__(self, factor: Pivoted, has_values: np.ndarray) -> None:
        """The factor has been cut off at `WEAK`."""
        is_weak = has_values[factor.dependent]
        self.weak, self.replacements = factor.dependent[is_weak], factor.dependences()[:, is_weak]
        self._changes = self.replacements.copy()
        self._changes[self.weak, np.arange(len(self.weak))] -= 1

    def products(self, times: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A matrix's, with the replacements."""
        return np.reshape([times(own) for own in self.replacements.T], self.replacements.T.shape).T

    def of_gram(self, lower: np.ndarray, products: np.ndarray) -> np.ndarray:
        """The lower triangle of TᵀGT, in place of G's."""
        sums = products.copy()
        sums[self.weak] = self.replacements.T @ products
        lower[:, self.weak], lower[self.weak] = sums, sums.T
        return lower

    def matrix(self) -> sp.csr_matrix:
        size, count = self._changes.shape
        onto = sp.csr_matrix((np.ones(count), (np.arange(count), self.weak)), (count, size))
        return sp.csr_matrix(sp.identity(size) + sp.csr_matrix(self._changes) @ onto)

    def restored(self, vectors: np.ndarray) -> np.ndarray:
        """T times these columns, in place."""
        weak = vectors[self.weak]
        for start in range(0, len(vectors) * bool(len(weak)), ROWS):
            vectors[start : start + ROWS] += self._changes[start : start + ROWS] @ weak
        return vectors

    def diagonal(self, square: np.ndarray) -> np.ndarray:
        """Of square·Tᵀ."""
        return square.diagonal() + np.einsum("ij,ij->i", square[:, self.weak], self._changes)

    def of_functional(self, functional: np.ndarray) -> np.ndarray:
        found = functional.copy()
        found[self.weak] = functional @ self.replacements
        return found
