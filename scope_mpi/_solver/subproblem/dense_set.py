"""The Hessian on a working set of dense columns, with the intercept eliminated.

Such columns share a few strong directions. A few landmark columns tell those (Nyström's method),
and what they leave of each column is taken as its own. That is cheap to invert on any face.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.working_set import DenseSetWorker
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem import faces, projected_cg
from scope_mpi._solver.subproblem.segments import Operator

_ROUNDING = 1e-6  # of a mean square, in float32
_JITTER = 1e-2  # of the landmarks' variances: they may depend on each other
_FLAT = 1e-14  # of a column's typical curvature: the least, where its rows are all flat


class DenseSetHessian:
    def __init__(
        self, problem: Problem, workers: Handle, columns: np.ndarray, count: int, ridge: np.ndarray
    ) -> None:
        """About `count` of the columns are landmarks."""
        self._team, self._workers, self._ridge = problem.team, workers, ridge
        self.products = 0
        on = replace(problem.centring.block_on(columns), has_intercept=True)
        marks = np.arange(0, len(columns), -(-len(columns) // count))
        reply = np.empty((2 + len(marks), on.size))
        self._team.sum(workers, DenseSetWorker.restrict, on, 1 + marks, out=reply)
        self.weight, (squares, sums), crossed = float(reply[1, 0]), reply[:2, 1:], reply[2:, 1:]
        """The intercept's curvature."""
        is_centred = problem.task.has_intercept and self.weight > 0
        self._means = sums / self.weight if is_centred else np.zeros(len(columns))
        self.means = self._means + on.centres
        least = _ROUNDING * squares + _FLAT * problem.statistics.curvatures[columns]
        variances = np.maximum(squares - self._means * sums, least) + ridge
        self._units = np.sqrt(np.where(variances > 0, variances, _FLAT))
        crossed -= np.outer(self._means[marks], sums)
        crossed /= np.outer(self._units[marks], self._units)
        sizes, directions = np.linalg.eigh(crossed[:, marks])
        shared = (directions / np.sqrt(np.abs(sizes) + _JITTER)).T @ crossed
        own = 1 - np.einsum("kj,kj->j", shared, shared)
        own = np.maximum(own, max(float(np.median(own)), _JITTER))
        self.diagonal = self._units**2
        self._units *= np.sqrt(own)
        self._shared = shared / np.sqrt(own)
        self._core, self._is_used = np.eye(len(marks)), np.zeros(len(columns), bool)
        self._inverse: np.ndarray = self._core.copy()

    def _loss_times(self, vector: np.ndarray) -> np.ndarray:
        self.products += 1
        whole = np.concatenate([[-kernels.dot(self._means, vector)], vector])
        out = np.empty(len(whole))
        return self._team.sum(self._workers, DenseSetWorker.times, whole, out=out)[1:]

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self._loss_times(vector) + self._ridge * vector

    def _on_face(self, is_used: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """By Woodbury's identity, whose small matrix follows the columns that come and go."""
        if len(changed := np.flatnonzero(is_used != self._is_used)):
            part = self._shared[:, changed]
            self._core += (part * np.where(is_used[changed], 1, -1)) @ part.T
            self._inverse, self._is_used = np.linalg.inv(self._core), is_used
        scaled = residual * (rates := is_used / self._units)
        return (scaled - self._inverse @ (self._shared @ scaled) @ self._shared) * rates

    def preconditioned(self, residual: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """About the Hessian's inverse times it. Only the columns in use see each other."""
        return np.where(is_used, self._on_face(is_used, residual), residual / self.diagonal)

    def by_faces(
        self, gradient: np.ndarray, start: np.ndarray, thresholds: np.ndarray, forcing: float
    ) -> np.ndarray:
        """The coefficients that `faces.minimise` reaches."""
        slopes, signs = projected_cg.residual_of(start, gradient, thresholds)

        def preconditioner_on(is_free: np.ndarray) -> Operator:
            return partial(self._on_face, is_free & (signs != 0))

        given = self._loss_times, self._ridge, preconditioner_on, slopes, start
        on = kernels.Segments(1, len(start) - 1)
        return start + faces.minimise(on, *given, signs * (thresholds > 0), forcing)[0]
