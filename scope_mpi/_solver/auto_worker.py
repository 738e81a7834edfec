"""A Worker's part in the default method: the local pass, and its share of the search."""

import math
from collections.abc import Iterator

import numpy as np

from scope_mpi._comm.team import Seat, Served
from scope_mpi._kernels import kernels
from scope_mpi._solver.tuning import Tuning
from scope_mpi._solver.worker import Worker

_BY_CURVATURE = 0.8  # the share of visits that goes by curvature; the rest is uniform
_CURVATURE_FLOOR = 0.1  # of the mean: a flat row may bend before the pass ends
_LONGEST_STEP = 1.7  # over the largest curvature of a visit; 2 is the edge of stability
_FEWEST_VISITS = 32
_PIECE_VALUES = 1 << 23  # values visited between two ticks


class AutoWorker(Served):
    def __init__(
        self,
        seat: Seat,
        worker: Worker,
        tuning: Tuning,
        l2: float,
        total_weight: float,
        least: float,
    ) -> None:
        self._seat, self._worker, self._tuning, self._l2 = seat, worker, tuning, l2
        self._share, self._least_curvature = worker.total_weight / total_weight, least
        matrix, outputs, lib = worker.matrix, worker.task.outputs, kernels()
        counted = worker.rows if worker.weights is None else np.count_nonzero(worker.weights)
        self._visits = max(int(counted), _FEWEST_VISITS)
        self._sampler = lib.Sampler(worker.fit, self._visits)
        self._pass = (lib.DensePass if matrix.dense else lib.SparsePass)(
            self._sampler, tuning.scales, tuning.shift, tuning.tilt, tuning.intercept_rate
        )
        batches = worker.examples.rows.batches
        heavy = np.zeros((len(tuning.heavy), worker.rows), batches[0].X.dtype if batches else float)
        for span in worker.examples.spans():
            self._pass.measure(span)
            if len(heavy):
                lib.copy_columns(matrix, span, tuning.heavy, heavy)
        self._directions = np.zeros((2, outputs, worker.rows))  # margins of this one, and the last
        self._subspace = lib.Subspace(
            worker.fit, self._directions, heavy, tuning.centres, worker.task.has_intercept
        )
        self._change = np.zeros(outputs * (worker.width + 1), np.float32)

    def _pieces(self) -> Iterator[tuple[int, int]]:
        worker, count = self._worker, self._sampler.count
        size = max(1, _PIECE_VALUES * worker.rows // (worker.examples.values + worker.rows))
        for start in range(0, count, size):
            yield start, min(start + size, count)
            self._seat.tick()

    def _step_size(self) -> float:
        """η. Where l2 would stop the progress early in the pass, a shorter step has less noise."""
        smoothness, scales = self._sampler.smoothness, self._tuning.scales
        l2 = self._l2 * (1.0 if scales is None else float(scales.max(initial=0)) ** 2)
        balance = (
            2 * math.sqrt(smoothness / (l2 * self._sampler.count))
            if l2 and smoothness
            else math.inf
        )
        return min(_LONGEST_STEP, balance) / (smoothness + l2 or 1)

    def local_update(
        self, z: np.ndarray, z_intercept: np.ndarray, seed: int, round_number: int
    ) -> np.ndarray:
        """ũₖ − w, times this Worker's share of the weight."""
        sampler, local = self._sampler, self._pass
        stream = np.random.SeedSequence([seed, round_number, self._seat.index])
        random = int(stream.generate_state(1, np.uint64)[0])
        sampler.plan(random, self._visits, _BY_CURVATURE, _CURVATURE_FLOOR, self._least_curvature)
        if not sampler.count:
            return np.zeros_like(self._change)
        for piece in self._pieces():
            local.count_touches(*piece)
        sampler.mix(0, sampler.count, self._worker.matrix.dense)
        local.begin(self._step_size(), z, z_intercept, self._l2, None, self._tuning.spreads, None)
        for piece in self._pieces():
            local.run(*piece)
        local.finish(self._share, self._change)
        return self._change

    def aim(self, coef: np.ndarray, intercept: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Cache a new direction's margins, and `probe`."""
        matrix = self._worker.matrix
        coef = coef.astype(np.float64, copy=False) if matrix.dense else coef
        for span in self._worker.examples.spans():
            matrix.multiply(span, coef, intercept, self._directions[0])
        return self.probe(position)

    def probe(self, position: np.ndarray) -> np.ndarray:
        return self._subspace.evaluate(position)

    def advance(self, position: np.ndarray) -> None:
        self._subspace.advance(position)
