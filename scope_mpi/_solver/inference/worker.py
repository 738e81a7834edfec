"""A Worker's sums for standard errors, at the model whose margins it holds."""

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.passes.worker import Worker


class InferenceWorker(Served):
    """A row of weight s stands for s rows if the weights are counts, and else for one."""

    def __init__(
        self, context: WorkerContext, worker: Worker, block: GramWorker, are_counts: bool
    ) -> None:
        likelihood = worker.task.loss.likelihood
        assert likelihood is not None
        self.worker, self._block = worker, block
        self._weights = np.ones(worker.rows) if worker.weights is None else worker.weights
        given = worker.examples.rows.column("weights", 1.0)  # without the classes' factors
        self._copies = (self._weights > 0) * (given if are_counts and given is not None else 1.0)
        slopes, self._observed = np.empty((2, worker.rows))
        worker.fit.slopes(slopes)
        worker.fit.curvatures(self._observed)
        information = likelihood.information
        self._expected = information(worker.margins[0]) if information else self._observed
        self._slopes = slopes * (self._weights > 0)
        self.scores = self._weights * self._slopes
        """Times a row, its term of the gradient."""

    def totals(self) -> np.ndarray:
        """The rows that these stand for, Pearson's χ², and Σ s·I."""
        pearson = np.sum(self.scores * self._slopes / self._expected, where=self.scores != 0)
        information = np.sum(self._weights * self._expected, where=self._weights > 0)
        return np.array([self._copies.sum(), pearson, information])

    def leave_out(self, least: float) -> None:
        """The rows whose curvature and slope are both below this."""
        is_kept = (self._expected >= least) | (np.abs(self._slopes) >= 2 * least)
        for column in (self._observed, self._expected, self._slopes, self.scores):
            column *= is_kept

    def take_curvatures(self, is_expected: bool) -> None:
        self._block.curvatures[0] = self._expected if is_expected else self._observed

    def take_squared_slopes(self) -> None:
        """As the block's curvatures, so that it sums the variance of the gradient."""
        each = self.scores / np.where(self._copies > 0, self._copies, 1)
        self._block.curvatures[0] = each * self._slopes
