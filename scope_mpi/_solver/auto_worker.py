"""A Worker's part in the default method: the local pass, and its share of the search."""

import collections
import functools
import hashlib
import math
from collections.abc import Iterator

import numpy as np

from scope_mpi._comm.team import Seat, Served
from scope_mpi._data.matrix import Span
from scope_mpi._kernels import kernels
from scope_mpi._solver.orthant import Face
from scope_mpi._solver.tuning import Tuning
from scope_mpi._solver.worker import Worker

_VISITS_A_CONDITION = 60  # far more visits than the condition number buy little
_RUN_VALUES = 2000  # about how many values are read in a row, between jumps
_BY_BEND = 0.8  # the share of visits that goes by curvature; the rest is uniform
_CURVATURE_FLOOR = 0.1  # of the mean: a flat row may bend before the pass ends
_HINGE_FLOOR = 0.6  # there it bends all at once
_LONGEST_STEP = 1.7  # over the largest curvature of a visit; 2 is the edge of stability
_FEWEST_VISITS = 32
_CHEAP_VALUES = 100_000  # visiting so few costs less than the rest of a round
_CACHED_COLUMNS = 2500  # a window of rows this wide fits a core's own cache
_PIECE_VALUES = 1 << 23  # values visited between two ticks


def _stream(*numbers: int) -> int:
    """One 64-bit seed from several numbers."""
    return int.from_bytes(hashlib.blake2b(repr(numbers).encode(), digest_size=8).digest(), "little")


class AutoWorker(Served):
    def __init__(
        self, seat: Seat, worker: Worker, tuning: Tuning, total_weight: float, seed: int
    ) -> None:
        self._seat, self._worker, self._tuning, self._seed = seat, worker, tuning, seed
        self._share = worker.total_weight / total_weight
        examples, outputs, lib = worker.examples, worker.task.outputs, kernels()
        self._rows = (
            worker.rows if worker.weights is None else int(np.count_nonzero(worker.weights))
        )
        # A small Worker needs short runs, to have enough of them to shuffle.
        length = min(_RUN_VALUES * worker.rows // (examples.values + 1), 64, self._rows // 256)
        self._run = max(length, 1)
        self._sampler = lib.Sampler(worker.fit, examples.counts.astype(np.int64), self._run)
        self._pass = (lib.DensePass if worker.matrix.dense else lib.SparsePass)(
            self._sampler, tuning.scales, tuning.shift, tuning.tilt, tuning.intercept_rate
        )
        self._masked_scales, self._measured = np.zeros(0, np.float32), 0
        self._directions = np.zeros((2, outputs, worker.rows))  # margins of this one, and the last
        heavy = examples.copy_columns(tuning.heavy)
        self._subspace = lib.Subspace(
            worker.fit, self._directions, heavy, tuning.centres, tuning.searches_intercept
        )
        self._change = np.zeros(outputs * (worker.width + 1), np.float32)
        self._has_drawn = self._has_advanced = False
        if worker.matrix.dense:
            worker.gradient_pass = self._measuring_pass
            return
        for span in examples.spans():
            self._pass.measure(span)
        if examples.rows.mapped:
            worker.gradient_pass = self._gradient_pass

    @functools.cached_property
    def _l1_space(self) -> tuple[np.ndarray, np.ndarray]:
        """A gradient and two bounds, and a direction, for each entry."""
        shape = self._worker.task.outputs, self._worker.width
        return np.zeros((3, *shape), np.float32), np.zeros(shape)

    def close(self) -> None:
        self._worker.gradient_pass = self._worker.plain_pass

    def _wanted_visits(self) -> int:
        """Weigh the rows at the cached margins. 0 if there is nothing to visit."""
        sampler, rows, l2 = self._sampler, self._rows, self._tuning.scaled_l2
        floor = _HINGE_FLOOR if "hinge" in self._worker.task.loss else _CURVATURE_FLOOR
        if not sampler.weigh(floor, self._tuning.least_curvature):
            return 0
        enough = max(rows / 4, _VISITS_A_CONDITION * sampler.mean_bend / l2) if l2 else rows
        most = rows
        if l2 and self._seat.count == 1:  # alone, so its rows are not just a sample of the problem
            cheap = _CHEAP_VALUES * rows / (self._worker.examples.values + 8 * rows)
            most = max(rows, min(2 * sampler.mean_bend / l2, cheap))
        return int(max(min(most, enough), _FEWEST_VISITS))

    def _drawing(self, spans: Iterator[Span], seed: int) -> Iterator[Span]:
        """Choose the next local pass's visits, along a pass over the rows."""
        visits = self._wanted_visits()
        for span in spans:
            if visits:
                self._sampler.draw(span, seed, visits, _BY_BEND)
            yield span
        self._has_drawn = True

    def _measuring_pass(self, is_afresh: bool) -> Iterator[Span]:
        """The first gradient's pass over dense rows also finds their norms, from the cache."""
        step = max(_CACHED_COLUMNS // self._worker.width, 1)
        for start, stop in self._worker.examples.spans():
            for first in range(start, stop, step):
                span = first, min(first + step, stop)
                yield span
                self._pass.measure(span)
        self._worker.gradient_pass = self._worker.plain_pass

    def _gradient_pass(self, is_afresh: bool) -> Iterator[Span]:
        """Drawing reads sparse rows. Where they are on disk, it shares the gradient's read."""
        spans = self._worker.examples.spans()
        if is_afresh and not self._has_advanced:  # the cached margins are some other model's
            return spans
        return self._drawing(spans, _stream(self._seed, self._seat.index))

    def _step_size(self) -> float:
        """η. Where l2 would end the progress early in the pass, a shorter step has less noise."""
        l2 = self._tuning.scaled_l2
        smoothness, pull = self._sampler.smoothness, l2 * self._sampler.count
        balance = _LONGEST_STEP * math.sqrt(smoothness / pull) if pull and smoothness else math.inf
        return min(_LONGEST_STEP, balance) / (smoothness + l2 or 1)

    def local_update(
        self,
        z: np.ndarray,
        z_intercept: np.ndarray,
        round_number: int,
        bounds: np.ndarray | None = None,
    ) -> np.ndarray:
        """ũₖ − w, times this Worker's share of the weight."""
        worker, sampler, local, tuning = self._worker, self._sampler, self._pass, self._tuning
        examples, is_dense = worker.examples, worker.matrix.dense
        fresh = _stream(self._seed, self._seat.index, round_number)
        if not self._has_drawn:
            seed = fresh if is_dense else _stream(self._seed, self._seat.index)
            collections.deque(self._drawing(examples.spans(reads_rows=not is_dense), seed), 0)
        self._has_drawn = False
        if not sampler.count:
            return np.zeros_like(self._change)
        step = self._step_size()
        local.begin(step, z, z_intercept, tuning.l2, tuning.l2_factors, tuning.spreads, bounds)
        # Rows on disk are shuffled within one span at a time.
        whole = [(0, worker.matrix.block_starts[-1])]
        for span in examples.spans(seed=fresh) if examples.rows.mapped else whole:
            runs = sampler.arrange(span, fresh ^ span[0])
            piece = (
                1 + sampler.count * _PIECE_VALUES // (examples.values + worker.rows) // self._run
            )
            for start in range(0, runs, piece):
                local.run(start, min(start + piece, runs))
                self._seat.tick()
        local.finish(self._share, self._change)
        return self._change

    def _measure_columns(self, free: np.ndarray) -> None:
        """Leave the columns that can't move out of the rows' norms, which allows longer steps."""
        masked, scales = self._masked_scales, self._tuning.scales
        if len(masked) and masked[free].all() and len(free) > 0.8 * self._measured:
            return
        self._masked_scales = masked = np.zeros(self._worker.width, np.float32)
        masked[free], self._measured = 1 if scales is None else scales[free], len(free)
        for span in self._worker.examples.spans():
            self._pass.measure(span, masked)

    def bounded_update(self, face: Face, z_intercept: np.ndarray, round_number: int) -> np.ndarray:
        """The same inside an orthant, for its free entries alone."""
        space = self._l1_space[0]
        face.spread(space[0], space[1:])
        if not self._worker.matrix.dense:
            self._measure_columns(face.entries % self._worker.width)
        change = self.local_update(space[0], z_intercept, round_number, space[1:])
        return np.concatenate([change[face.entries], change[space[0].size :]])

    def correct(self, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """The gradient at a model near the cached one. The difference joins the previous step."""
        self._directions[1] -= self._worker.margins
        gradient = self._worker.gradient(coef, intercept)
        self._directions[1] += self._worker.margins
        return gradient

    def forget(self) -> None:
        self._directions[1] = 0

    def leap(self, coef: np.ndarray, intercept: np.ndarray, position: np.ndarray) -> np.ndarray:
        """`aim` and the gradient in one pass, given the model at a position along the direction."""
        worker, along = self._worker, self._directions[0]
        before = worker.margins.copy()
        gradient = worker.gradient(coef, intercept)
        np.subtract(worker.margins, before, out=along)
        along /= position[0]
        worker.margins[:] = before
        return np.concatenate([gradient, self.probe(position)])

    def aim(
        self,
        coef: np.ndarray,
        entries: np.ndarray | None,
        intercept: np.ndarray,
        position: np.ndarray,
    ) -> np.ndarray:
        """Cache a new direction's margins, and `probe`. With `entries`, `coef` holds only those."""
        matrix = self._worker.matrix
        if entries is not None:
            values, coef = coef, self._l1_space[1]
            coef.fill(0)
            coef.reshape(-1)[entries] = values
        coef = coef.astype(np.float64, copy=False) if matrix.dense else coef
        for span in self._worker.examples.spans():
            matrix.multiply(span, coef, intercept, self._directions[0])
        return self.probe(position)

    def probe(self, position: np.ndarray) -> np.ndarray:
        return self._subspace.evaluate(position)

    def advance(self, position: np.ndarray) -> None:
        self._subspace.advance(position)
        self._has_advanced = True
