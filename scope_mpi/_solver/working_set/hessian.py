"""The Master's view of the Hessian on the working set, with the intercept eliminated."""

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._kernels import kernels
from scope_mpi._solver.curvature.cholesky import Factor
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.working_set.worker import SetWorker

_JITTER = 1e-3  # of the head's diagonal: its columns may depend on each other
_ROUNDING = 1e-12  # of a mean square, for a variance that is found by subtraction
_FLAT = 1e-14  # of a column's typical curvature: the least, where its rows are all flat


class SetHessian:
    """The first `head` columns precondition it exactly, and the others by their diagonal."""

    def __init__(
        self, problem: Problem, workers: Handle, columns: np.ndarray, head: int, ridge: np.ndarray
    ) -> None:
        self._team, self._workers, self._head, self._ridge = problem.team, workers, head, ridge
        end = 2 * (len(columns) + 1)
        reply = np.empty(end + head * head)
        self._team.sum(workers, SetWorker.restrict, columns, head, out=reply)
        self.weight, sums, squares = float(reply[0]), reply[2:end:2], reply[3:end:2]
        """The intercept's curvature."""
        is_centred = problem.task.has_intercept and self.weight > 0
        self.means = sums / self.weight if is_centred else np.zeros(len(columns))
        least = _ROUNDING * squares + _FLAT * problem.curvatures[columns]
        diagonal = np.maximum(squares - self.means * sums, least) + ridge
        self.diagonal = np.where(diagonal > 0, diagonal, _FLAT)
        half = reply[end:].reshape(head, head)
        square = half + half.T - np.outer(self.means[:head], sums[:head])
        np.fill_diagonal(square, (1 + _JITTER) * self.diagonal[:head] + least[:head])
        self._factor = Factor(square, head)

    def times(self, vector: np.ndarray) -> np.ndarray:
        whole = np.concatenate([[-kernels.dot(self.means, vector)], vector])
        product = self._team.sum(self._workers, SetWorker.times, whole, out=np.empty(len(whole)))
        return product[1:] + self._ridge * vector

    def eased(self, residual: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """About the Hessian's inverse times it. Only the columns in use see each other."""
        eased, used = residual / self.diagonal, is_used[: self._head]
        together = self._factor.solve(residual[: self._head] * used)
        np.copyto(eased[: self._head], together, where=used)
        return eased
