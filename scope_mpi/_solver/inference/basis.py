"""A basis in which a Gram matrix can tell columns that are nearly dependent from those that are.

Each weak column, which the others nearly explain, is replaced by what they leave of it. Its sums
are then taken from the rows again, where no digit has been lost by squaring.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from scope_mpi._solver.inference.inverse import ROWS, Pivoted
from scope_mpi._solver.subproblem.conjugate_gradients import RESOLVED

WEAK = 1e-8
"""Of a column's sum of squares, that the others leave."""
_ALIKE = 1e-2  # likewise, among the replacements

Product = Callable[[np.ndarray], np.ndarray]


class Basis:
    """T is the identity, but for the `weak` columns, which are `replacements`."""

    def __init__(self, factor: Pivoted, squares: np.ndarray, times: Product) -> None:
        """The factor of a Gram matrix, cut off at `WEAK`; the uncentred diagonal; the product."""
        is_weak = squares[factor.dependent] > 0
        self.weak, self.replacements = factor.dependent[is_weak], factor.dependences()[:, is_weak]
        self.own_products = self.products(times)
        # What is left of a year's third and fourth powers is alike again, so part those too.
        among = self.replacements.T @ self.own_products
        rounding = RESOLVED**2 * squares @ self.replacements**2
        if len(real := np.flatnonzero(among.diagonal() > rounding)) > 1:
            again = Pivoted(among[np.ix_(real, real)], _ALIKE)
            parted = self.replacements[:, real] @ again.dependences()
            for place, own in zip(real[again.dependent], parted.T, strict=True):
                self.replacements[:, place], self.own_products[:, place] = own, times(own)
        self.rounding = np.zeros(len(squares))
        """The sum of squares that rounding alone may give to each column of the basis."""
        self.rounding[self.weak] = RESOLVED**2 * squares @ self.replacements**2
        self._changes = self.replacements.copy()
        self._changes[self.weak, np.arange(len(self.weak))] -= 1

    def products(self, times: Product) -> np.ndarray:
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
