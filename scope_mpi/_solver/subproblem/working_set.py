"""The Master's view of the Hessian on the working set, with the intercept eliminated."""

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.working_set import SetWorker
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem.cholesky import Factor

_JITTER = 1e-3  # of the Gram matrix's diagonal: its columns may depend on each other
_ROUNDING = 1e-12  # of a mean square, for a variance that is found by subtraction
_FLAT = 1e-14  # of a column's typical curvature: the least, where its rows are all flat


class SetHessian:
    """It is preconditioned by the Gram matrix of the first `exact` columns, and a diagonal."""

    def __init__(
        self, problem: Problem, workers: Handle, columns: np.ndarray, exact: int, ridge: np.ndarray
    ) -> None:
        self._team, self._workers, self._exact, self._ridge = problem.team, workers, exact, ridge
        end = 2 * (len(columns) + 1)
        reply = np.empty(end + exact * exact)
        self._team.sum(workers, SetWorker.restrict, columns, exact, out=reply)
        self.weight, sums, squares = float(reply[0]), reply[2:end:2], reply[3:end:2]
        """The intercept's curvature."""
        is_centred = problem.task.has_intercept and self.weight > 0
        self.means = sums / self.weight if is_centred else np.zeros(len(columns))
        least = _ROUNDING * squares + _FLAT * problem.statistics.curvatures[columns]
        diagonal = np.maximum(squares - self.means * sums, least) + ridge
        self.diagonal = np.where(diagonal > 0, diagonal, _FLAT)
        half = reply[end:].reshape(exact, exact)
        square = half + half.T - np.outer(self.means[:exact], sums[:exact])
        np.fill_diagonal(square, (1 + _JITTER) * self.diagonal[:exact] + least[:exact])
        self._factor = Factor(square, exact)

    def times(self, vector: np.ndarray) -> np.ndarray:
        whole = np.concatenate([[-kernels.dot(self.means, vector)], vector])
        product = self._team.sum(self._workers, SetWorker.times, whole, out=np.empty(len(whole)))
        return product[1:] + self._ridge * vector

    def preconditioned(self, residual: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """About the Hessian's inverse times it. Only the columns in use see each other."""
        found, used = residual / self.diagonal, is_used[: self._exact]
        together = self._factor.solve(residual[: self._exact] * used)
        np.copyto(found[: self._exact], together, where=used)
        return found
