"""A Worker's part in the rounds that follow the curvature block, beside the block itself."""

import numpy as np

from scope_mpi._comm.team import WorkerContext
from scope_mpi._solver.methods.auto.search_worker import SearchWorker
from scope_mpi._solver.methods.auto.subspace import Features
from scope_mpi._solver.worker import Worker


class CurvedWorker(SearchWorker):
    def __init__(self, context: WorkerContext, worker: Worker, features: Features) -> None:
        super().__init__(worker, features)

    def trial_gradient(self, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """The gradient at another model, which the Workers are then at, unless they `retreat`."""
        self._direction_margins[:] = self._worker.margins
        return self._worker.gradient(coef, intercept)

    def retreat(self) -> None:
        self._worker.margins[:] = self._direction_margins
