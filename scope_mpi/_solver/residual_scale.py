"""How far from a model the rows lie, for a loss whose parameter is in the labels' unit."""

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.worker import Worker

_BINS_A_DOUBLING, _DOUBLINGS = 2, 10  # each way from the scale that is given


class ResidualWorker(Served):
    def __init__(self, context: WorkerContext, worker: Worker) -> None:
        self._worker = worker

    def histogram(self, scale: float) -> np.ndarray:
        """Σ s by the logarithm of the residuals' size."""
        worker, most = self._worker, _BINS_A_DOUBLING * _DOUBLINGS
        sizes = np.maximum(np.abs(worker.margins[0] - worker.targets) / scale, 2.0**-_DOUBLINGS)
        bins = np.minimum(np.rint(_BINS_A_DOUBLING * np.log2(sizes)), most).astype(int) + most
        return np.bincount(bins, worker.weights, 2 * most + 1).astype(np.float64)


def median_residual(problem: Problem, scale: float) -> float:
    """At the Workers' margins, rounded to `scale` times a power of √2.

    The rounding keeps it the same on any number of ranks, though their solutions differ a little.
    """
    team, most = problem.team, _BINS_A_DOUBLING * _DOUBLINGS
    workers = team.create(ResidualWorker, problem.workers)
    sums = team.sum(workers, ResidualWorker.histogram, scale, out=np.empty(2 * most + 1)).cumsum()
    team.drop(workers)
    middle = int(np.searchsorted(sums, 0.5001 * sums[-1]))  # not 0.5, which equal weights hit
    return scale * 2 ** ((middle - most) / _BINS_A_DOUBLING)
