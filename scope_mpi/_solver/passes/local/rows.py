"""The rows of a Worker's local pass.

Files are often in some order, so that one thread's run of rows is a poor sample of the rest. A
rank's threads share their memory, so each then takes windows from all of their runs instead.
"""

from collections.abc import Iterator

import numpy as np

from scope_mpi._comm.team import Common, WorkerContext
from scope_mpi._data.memory.matrix import SPAN_VALUES, Span
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.worker import Worker

_SAMPLES, _SAMPLE_ROWS = 64, 16  # runs of rows, whose likeness is measured
_RARE = 1 / 256  # of the rows: a rarer column counts for no more, or one coincidence would decide
_ALIKE = 1.15  # times as often as by chance: shuffled rows stay below this


def _likeness(workers: list[Worker]) -> float:
    """How many times as often as by chance neighbouring sparse rows share a column."""
    shared = by_chance = 0.0
    rows = sum(worker.rows for worker in workers)
    for worker in workers:
        runs = worker.examples.sample_runs(1 + _SAMPLES // len(workers), _SAMPLE_ROWS)
        if not runs:
            continue
        keys = np.concatenate([k << 32 | run.astype(np.int64) for k, run in enumerate(runs)])
        keys, times = np.unique(keys, return_counts=True)
        others = sum(each.examples.counts[keys & 0xFFFFFFFF] for each in workers) - 1
        weights = times / np.maximum(others, _RARE * rows)
        shared += float(np.sum(weights * (times - 1)))
        by_chance += float(np.sum(weights * others)) * (_SAMPLE_ROWS - 1) / (rows - 1)
    return shared / by_chance if by_chance else 1.0


class Neighbours(Common):
    """A rank's Workers, and whether their rows are in some order, and so are dealt.

    It looks only at sparse rows in memory. Dense rows are measured, and rows on disk are drawn,
    during their owner's gradient pass, so they can't be dealt.
    """

    def __init__(self, context: WorkerContext, workers: list[Worker], may_deal: bool) -> None:
        self.workers = workers
        may_deal &= len(workers) > 1 and workers[0].fit.is_like([each.fit for each in workers])
        self.are_dealt = may_deal and _likeness(workers) > _ALIKE


class LocalRows:
    def __init__(self, worker: Worker, neighbours: Neighbours) -> None:
        self._worker, self._examples = worker, worker.examples
        self.is_dealt = neighbours.are_dealt
        sources = neighbours.workers if self.is_dealt else [worker]
        self.dealt = kernels.DealtRows([s.fit for s in sources], sources.index(worker))
        self.count, self.values = self.dealt.matrix.rows, self.dealt.values
        weights = self.dealt.weights
        self.weighted_count = self.count if weights is None else int(np.count_nonzero(weights))
        self.total_weight = float(self.count if weights is None else weights.sum())

    def squares(self, total_weight: float) -> np.ndarray:
        """Σ s·x² over `total_weight`, for each sparse column."""
        if not self.is_dealt:
            return self._worker.squares(total_weight)
        sums = np.zeros((self.dealt.matrix.width, 2))
        for span in self.spans():
            kernels.add_moments(self.dealt.matrix, span, self.dealt.weights, sums)
        return (sums[:, 1] / total_weight).astype(np.float32)

    def spans(self, reads_rows: bool = True) -> Iterator[Span]:
        """One pass."""
        if not self.is_dealt:
            yield from self._examples.spans(reads_rows)
            return
        windows = self.dealt.windows
        step = 1 + windows * SPAN_VALUES // (self.values + self.count + 1)
        for start in range(0, windows, step):
            yield start, min(start + step, windows)
            self._examples.context.tick()

    def shuffled_spans(self, seed: int) -> Iterator[Span]:
        """Rows on disk are shuffled within one span at a time."""
        if self._examples.rows.mapped:
            return self._examples.spans(seed=seed)
        return iter([(0, self.dealt.windows)])
