"""How far from a model the rows lie, for a loss whose parameter is in the labels' unit."""

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._solver.passes.worker import Worker
from scope_mpi._solver.problem import Problem

_BINS_A_DOUBLING, _DOUBLINGS = 2, 10  # each way from the scale that is given


class ResidualWorker(Served):
    def __init__(self, context: WorkerContext, worker: Worker) -> None:
        self._worker = worker

    def middle_label(self) -> list[float]:
        """If most of its rows have one label, it is this."""
        targets = self._worker.targets
        return [float(np.quantile(targets, 0.5, method="lower"))] if len(targets) else []

    def count(self, labels: np.ndarray) -> np.ndarray:
        return np.array([np.count_nonzero(self._worker.targets == x) for x in labels], float)

    def histogram(self, scale: float, left_out: np.ndarray) -> np.ndarray:
        """Σ s by the logarithm of the residuals' size, less the rows that have these labels."""
        worker, most = self._worker, _BINS_A_DOUBLING * _DOUBLINGS
        sizes = np.maximum(np.abs(worker.margins[0] - worker.targets) / scale, 2.0**-_DOUBLINGS)
        bins = np.minimum(np.rint(_BINS_A_DOUBLING * np.log2(sizes)), most).astype(int) + most
        weights = ~np.isin(worker.targets, left_out) * (
            1.0 if worker.weights is None else worker.weights
        )
        return np.bincount(bins, weights, 2 * most + 1)


def median_residual(problem: Problem, scale: float) -> float:
    """At the Workers' margins, rounded to `scale` times a power of √2.

    The rounding keeps it the same on any number of ranks, though their solutions differ a little.
    A label that most rows share, such as 0 for no claim, is left out: it can be fitted exactly.
    """
    team, most = problem.team, _BINS_A_DOUBLING * _DOUBLINGS
    workers = team.create(ResidualWorker, problem.workers)
    labels = np.unique(np.concatenate(team.gather(workers, ResidualWorker.middle_label)))
    shares = team.sum(workers, ResidualWorker.count, labels, out=np.empty(len(labels)))
    shares /= problem.columns.rows
    left_out, sums = labels[(shares > 0.5) & (shares < 1)], np.empty(2 * most + 1)
    sums = team.sum(workers, ResidualWorker.histogram, scale, left_out, out=sums).cumsum()
    team.drop(workers)
    middle = int(np.searchsorted(sums, 0.5001 * sums[-1]))  # not 0.5, which equal weights hit
    return scale * 2 ** ((middle - most) / _BINS_A_DOUBLING)
