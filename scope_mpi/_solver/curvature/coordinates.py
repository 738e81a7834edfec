"""Gradients and steps on centred columns, where a Unix time is not nearly the intercept."""

import functools

import numpy as np

from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.problem import Evaluation, Point, Problem


class Coordinates:
    """A vector here is outputs × (columns + 1). The last entry is the centred intercept's."""

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self._penalty, self.has_intercept = penalty, problem.task.has_intercept
        self.shape = problem.task.outputs, problem.width + 1
        moments = problem.moments
        self.spreads = problem.variances if self.has_intercept else moments.square
        # Centring a column that is mostly zero gains little, and would cost sparse rows dearly.
        self.centred = problem.off_centre
        self.centres = moments.mean[self.centred]
        self._constant = self.centred[self.spreads[self.centred] == 0]

    def centre(self, gradient: np.ndarray, intercept_gradient: np.ndarray) -> np.ndarray:
        """For a sum of slopes times rows. What must cancel there is made to cancel exactly."""
        vector = np.concatenate([gradient, intercept_gradient[:, None]], axis=1)
        vector[:, self.centred] -= intercept_gradient[:, None] * self.centres
        vector[:, self._constant] = 0
        if len(vector) > 1:  # softmax's slopes add up to 0 over the classes
            vector -= vector.mean(axis=0)
        return vector

    def gradient(self, point: Point, at: Evaluation) -> np.ndarray:
        """z, with the l2 term."""
        vector, penalty = self.centre(at.gradient, at.intercept_gradient), self._penalty
        if len(vector) > 1 or len(self._constant):
            pull = penalty.pull(point.coef)
            vector += pull.mean(axis=0) * (len(vector) > 1)
            vector[:, self._constant] = pull[:, self._constant]
        return vector

    @functools.cached_property
    def deviations(self) -> np.ndarray:
        """Of the columns, and the intercept's 1. A constant column has 1 too."""
        return np.sqrt(np.append(np.where(self.spreads > 0, self.spreads, 1), 1))

    def vector(self, point: Point) -> np.ndarray:
        intercept = point.intercept + point.coef[:, self.centred] @ self.centres
        return np.concatenate([point.coef, intercept[:, None]], axis=1)

    def point(self, vector: np.ndarray) -> Point:
        intercept = vector[:, -1] - vector[:, self.centred] @ self.centres
        return Point(vector[:, :-1].copy(), intercept)
