"""Gradients and steps on centred columns, where a Unix time is not nearly the intercept.

Centring changes only a model's intercept, and only a gradient's coefficients. A column that is
mostly zero is left alone: centring it gains little, and would cost sparse rows dearly.
"""

import numpy as np

from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns.statistics import Statistics
from scope_mpi._solver.passes.gram import BlockColumns


class Centring:
    def __init__(self, statistics: Statistics) -> None:
        self._has_intercept, self._spreads = statistics.task.has_intercept, statistics.spreads
        self.columns = statistics.off_centre
        self.centres = statistics.moments.mean[self.columns]
        self._constant = self.columns[self._spreads[self.columns] == 0]

    def centred(self, point: Vector) -> Vector:
        return point.with_intercept(point.intercept + point.take(self.columns) @ self.centres)

    def uncentred(self, point: Vector) -> Vector:
        return point.with_intercept(point.intercept - point.take(self.columns) @ self.centres)

    def of_sums(self, sums: Vector) -> Vector:
        """For a sum of slopes times rows. What must cancel there is made to cancel exactly."""
        coef, intercept = sums.coef.copy(), sums.intercept * self._has_intercept
        coef[:, self.columns] -= intercept[:, None] * self.centres
        coef[:, self._constant] = 0
        centred = Vector(coef, intercept)
        # Softmax's slopes add up to 0 over the classes.
        return centred - centred.mean_over_outputs() if len(coef) > 1 else centred

    def gradient(self, z: Vector, point: Vector, penalty: Penalty) -> Vector:
        """For the paper's z, which has the l2 term."""
        centred, is_softmax = self.of_sums(z), len(z.intercept) > 1
        if not (is_softmax or len(self._constant)):
            return centred
        l2_term = penalty.l2_gradient(point)
        centred = centred + l2_term.mean_over_outputs() if is_softmax else centred
        return centred.with_columns(self._constant, l2_term.take(self._constant))

    def block_on(self, columns: np.ndarray) -> BlockColumns:
        centres, spreads = np.zeros(len(self._spreads)), self._spreads[columns]
        centres[self.columns] = self.centres
        scales = 1 / np.sqrt(np.where(spreads > 0, spreads, np.inf))
        return BlockColumns(columns, centres[columns], scales, self._has_intercept)
