"""The Hessian's inverse, where it is a diagonal plus the terms of a few rows: Woodbury's formula.

With far more columns than rows, no block of columns can hold what makes the Hessian hard. A block
of rows can: it is as large as the rows that it takes, however many columns they have.
"""

import numpy as np
import scipy.sparse as sp

from scope_mpi._comm.team import Handle
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem.cholesky import Factor

_COMMON = 0.05  # of the rows: a column that more of them have is multiplied as a dense one
_LEAST_HELD = 1e-11  # of a column's curvature: with a smaller diagonal the formula cancels to noise


class RowBlock:
    """For softmax, each class is taken alone."""

    def __init__(
        self,
        problem: Problem,
        grams: Handle,
        least_leverage: float,
        diagonal: Vector,
        ridge: Vector,
    ) -> None:
        """It takes the rows whose last measured leverage is above `least_leverage`.

        `diagonal` is the loss's, of all rows.
        """
        answers = problem.team.gather(grams, GramWorker.rows_above, least_leverage)
        weights = np.hstack([own for own, _ in answers])
        shape, centring = (weights.shape[1], problem.width), problem.centring
        parts = [sp.csr_matrix(tuple(csr), (own.shape[1], shape[1])) for own, csr in answers]
        rows = sp.vstack(parts, "csr")
        is_common = rows.getnnz(axis=0) > _COMMON * shape[0]
        is_common[centring.columns] = True
        self._common, self._rare = np.flatnonzero(is_common), np.flatnonzero(~is_common)
        on = centring.block_on(self._common)
        self._on, self._sparse = on, rows[:, self._rare]
        self._dense = np.ones((shape[0], on.size))
        self._dense[:, int(on.has_intercept) :] = rows[:, self._common].toarray() - on.centres

        # The other rows count by their diagonal.
        taken = self._combined(weights, self._dense**2, self._sparse.power(2), 0 * diagonal)
        rest = (diagonal - taken).map(np.maximum, _LEAST_HELD * diagonal) + ridge
        self._rates = rest.map(lambda x: 1 / np.where(x > 0, x, np.inf))
        self._roots = np.sqrt(weights)
        self._factors = [
            self._factor(*each)
            for each in zip(
                self._roots, on.take(self._rates), self._rates.take(self._rare), strict=True
            )
        ]

    def _combined(
        self, factors: np.ndarray, dense: np.ndarray, sparse: sp.csr_matrix, like: Vector
    ) -> Vector:
        """Σ factor·row, for each output."""
        return self._on.put(like.with_columns(self._rare, factors @ sparse), factors @ dense)

    def _factor(self, roots: np.ndarray, on_dense: np.ndarray, on_sparse: np.ndarray) -> Factor:
        scaled = self._dense * np.sqrt(on_dense)
        square = scaled @ scaled.T
        square += (self._sparse @ sp.diags(on_sparse) @ self._sparse.T).toarray()
        square *= roots
        square *= roots[:, None]
        square[np.diag_indices_from(square)] = square.diagonal() * (1 + 1e-13) + 1
        return Factor(square, len(square))

    def solve(self, vector: Vector) -> Vector:
        first = vector * self._rates
        margins = self._on.take(first) @ self._dense.T + first.take(self._rare) @ self._sparse.T
        pairs = zip(self._factors, margins * self._roots, strict=True)
        slopes = np.array([factor.solve(own) for factor, own in pairs]) * self._roots
        return first - self._combined(slopes, self._dense, self._sparse, 0 * first) * self._rates
