"""A Worker's part in the default method: the local pass, and its share of the search."""

import hashlib
import math

import numpy as np

from scope_mpi._comm.team import Seat, Served
from scope_mpi._kernels import kernels
from scope_mpi._solver.tuning import Tuning
from scope_mpi._solver.worker import Worker


_VISITS_A_CONDITION = 60  # far more visits than the condition number buy little
_RUN_VALUES = 2000  # about how many values are read in a row, between jumps
_BAL = 2
_BY_BEND = 0.8  # the share of visits that goes by curvature; the rest is uniform
_CURVATURE_FLOOR = 0.1  # of the mean: a flat row may bend before the pass ends
_LONGEST_STEP = 1.7  # over the largest curvature of a visit; 2 is the edge of stability
_FEWEST_VISITS = 32
_PIECE_VALUES = 1 << 23  # values visited between two ticks


def _stream(*numbers: int) -> int:
    """One 64-bit seed from several numbers."""
    return int.from_bytes(hashlib.blake2b(repr(numbers).encode(), digest_size=8).digest(), "little")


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
        self._rows = int(counted)
        self._local_l2 = l2 * (1.0 if tuning.scales is None else float(tuning.scales.max()) ** 2)
        touches = worker.examples.counts.astype(np.int64)
        # A run is a few thousand values, and short enough to leave a small Worker many runs.
        length = _RUN_VALUES * worker.rows // (worker.examples.values + 1)
        self._sampler = lib.Sampler(worker.fit, touches, max(min(length, 64, counted // 256), 1))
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

    def _plan(self, seed: int) -> float:
        """Choose this round's visits, and return the step size η."""
        worker, sampler = self._worker, self._sampler
        rows, l2 = self._rows, self._local_l2
        visits = (
            min(rows, max(rows / 4, _VISITS_A_CONDITION * sampler.mean_bend / l2)) if l2 else rows
        )
        for span in worker.examples.spans():
            sampler.draw(span, seed, int(max(visits, _FEWEST_VISITS)), _BY_BEND)
        # Where l2 would end the progress early in the pass, a shorter step has less noise.
        smoothness, pull = sampler.smoothness, l2 * sampler.count
        balance = _BAL * math.sqrt(smoothness / pull) if pull and smoothness else math.inf
        return min(_LONGEST_STEP, balance) / (smoothness + l2 or 1)

    def local_update(
        self, z: np.ndarray, z_intercept: np.ndarray, seed: int, round_number: int
    ) -> np.ndarray:
        """ũₖ − w, times this Worker's share of the weight."""
        worker, sampler, local = self._worker, self._sampler, self._pass
        if not sampler.weigh(_CURVATURE_FLOOR, self._least_curvature):
            return np.zeros_like(self._change)
        fresh = _stream(seed, self._seat.index, round_number)
        step = self._plan(fresh if worker.matrix.dense else _stream(seed, self._seat.index))
        local.begin(step, z, z_intercept, self._l2, None, self._tuning.spreads, None)
        runs = sampler.arrange((0, worker.matrix.block_starts[-1]), fresh)
        piece = 1 + runs * _PIECE_VALUES // (worker.examples.values + worker.rows)
        for start in range(0, runs, piece):
            local.run(start, min(start + piece, runs))
            self._seat.tick()
        local.finish(self._share, self._change)
        return self._change

    def leap(self, coef: np.ndarray, intercept: np.ndarray, position: np.ndarray) -> np.ndarray:
        """`aim` and the gradient in one pass, given the model at a position along the direction."""
        worker, along = self._worker, self._directions[0]
        before = worker.margins.copy()
        gradient = worker.gradient(coef, intercept)
        np.subtract(worker.margins, before, out=along)
        along /= position[0]
        worker.margins[:] = before
        return np.concatenate([gradient, self.probe(position)])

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
