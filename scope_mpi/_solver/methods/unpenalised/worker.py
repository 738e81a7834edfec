"""A Worker's trials of a step. They leave its cached margins alone."""

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._solver.curvature.worker import BlockWorker
from scope_mpi._solver.worker import Worker


class TrialWorker(Served):
    def __init__(self, context: WorkerContext, worker: Worker) -> None:
        self._context, self._worker = context, worker

    def take_even_curvature(self, block: BlockWorker, curvature: float) -> None:
        block.curvatures[:] = curvature

    def gains(self, coefs: np.ndarray, intercepts: np.ndarray, multiples: np.ndarray) -> np.ndarray:
        """Of Σ s·loss, from the first model by these multiples of the second."""
        worker, examples, task = self._worker, self._worker.examples, self._worker.task
        margins, changes = np.empty((2, *worker.margins.shape))
        worker.multiply(coefs[0], intercepts[0], margins)
        worker.multiply(coefs[1], intercepts[1], changes)
        if examples.offsets is not None:
            margins += examples.offsets
        targets = examples.targets if task.positive is None else examples.targets == task.positive
        before, gains = task.loss.values(targets, margins), []
        for multiple in multiples:
            gained = before - task.loss.values(targets, margins + multiple * changes)
            if worker.weights is not None:
                gained[worker.weights == 0] = 0
            gains.append(worker.weighted(gained))
            self._context.tick()
        return np.array(gains)
