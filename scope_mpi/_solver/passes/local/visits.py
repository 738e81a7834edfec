"""The paper's Algorithm 2 as `auto` runs it: which rows a Worker visits, and with what step."""

import hashlib
import math
from collections.abc import Callable

import numpy as np

from scope_mpi._comm.team import WorkerContext
from scope_mpi._data.memory.matrix import Span
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.local.preconditioner import Preconditioner
from scope_mpi._solver.passes.local.rows import LocalRows, Neighbours
from scope_mpi._solver.passes.worker import Worker

# How many visits: the paper's M.
_VISITS_A_CONDITION = 60  # far more visits than the condition number buy little
_LEAST_SHARE = 0.25  # of the rows: a shorter pass saves little beside the round's other reads
_FEWEST_VISITS = 32  # for the falling step to damp the noise

# Which rows.
_BY_SMOOTHNESS = 0.8  # the share of visits that goes by a row's smoothness; the rest is uniform
_CURVATURE_FLOOR = 0.1  # of the mean: a flat row may become curved before the pass ends

# In what order: shuffled runs of neighbouring rows, which memory gives faster than single ones.
_RUN_VALUES = 2000  # about how many values are read between two jumps
_LONGEST_RUN = 64  # rows; neighbours in a file are often alike
_FEWEST_RUNS = 256  # a small Worker needs short runs, to have enough of them to shuffle

# A sparse column's stiffness, whose inverse is its step. The unit is a row's mean smoothness.
_LEAST_STIFFNESS = 0.3  # for a weak penalty. Kinks get more, or each Worker stops at its own ones
_NOISE = 0.5  # more on a frequent column. The mean of many Workers is less noisy, and needs less
_QUIETEST = 16  # Workers: with more, each has so few rows that it needs as much
_FREQUENT = 5  # touches for each value of a row
_NOISE_AT_KINKS, _FREQUENT_AT_KINKS = 2, 1  # a kink clips the noise, so that no mean removes it
_PULL = 2  # times a column's even share of a row: columns that go together pull harder
_FELT = 0.5  # of the loss's curvature in a column: the rows' other columns take up the rest

_LONGEST_STEP = 1.7  # over the largest smoothness of a visit; 2 is the edge of stability
_STILL_MOVING = 0.8  # of the columns in the rows' norms: with fewer, measuring again pays
_PIECE_VALUES = 1 << 23  # values visited between two ticks


def _stream(*numbers: int) -> int:
    """One 64-bit seed from several numbers."""
    return int.from_bytes(hashlib.blake2b(repr(numbers).encode(), digest_size=8).digest(), "little")


class LocalPass:
    """Every span must be given to `measure` once, before anything else."""

    def __init__(
        self,
        context: WorkerContext,
        worker: Worker,
        neighbours: Neighbours,
        preconditioner: Preconditioner,
        total_weight: float,
        seed: int,
    ) -> None:
        self._context, self._worker = context, worker
        self._preconditioner = preconditioner = preconditioner.on(worker.own)
        self._rows = rows = LocalRows(worker, neighbours)
        self._seeds, self._share = (seed, context.index), rows.total_weight / total_weight
        length = min(_RUN_VALUES * rows.count // (rows.values + 1), _LONGEST_RUN)
        self._run_length = max(min(length, rows.weighted_count // _FEWEST_RUNS), 1)
        touches = worker.examples.counts.astype(np.uint32)
        self._sampler = kernels.Sampler(rows.dealt, touches)
        self._drawn = rows.count  # about the visits whose touches the sampler has counted
        if rows.is_dealt:
            self._sampler.clear()
            self._drawn = 0
        self._kernel = (kernels.DensePass if worker.matrix.dense else kernels.SparsePass)(
            self._sampler,
            preconditioner.scales,
            preconditioner.shift,
            preconditioner.mean_projection,
            preconditioner.intercept_rate,
        )
        if isinstance(self._kernel, kernels.SparsePass) and context.count > 1:
            whole = preconditioner.squares
            self._kernel.share_columns(
                *worker.column_shares or self._shares_of(whole, total_weight)
            )
        self._masked_scales, self._measured = np.zeros(0, np.float32), 0
        self.change = np.zeros(worker.task.outputs * (worker.width + 1), np.float32)
        """What `run` returns. That may also take its z from there."""

    def _shares_of(
        self, squares: np.ndarray | None, total_weight: float
    ) -> tuple[np.ndarray, np.ndarray]:
        assert squares is not None
        own = self._rows.squares(total_weight)
        return np.divide(own, squares, np.full_like(own, self._share), where=squares > 0), squares

    def scratch(self, shape: tuple[int, int], second: bool = False) -> np.ndarray:
        """Memory in float64 that is free from one pass to the next."""
        assert isinstance(self._kernel, kernels.SparsePass)
        state, size = self._kernel.state, 8 * shape[0] * shape[1]
        if state.nbytes < size * (1 + second):
            return np.empty(shape, order="F")
        return np.ndarray(shape, np.float64, state, size * second, order="F")

    def to_local(self, z: np.ndarray, z_intercept: np.ndarray) -> np.ndarray:
        return self._preconditioner.to_local(z, z_intercept).astype(np.float32, copy=False)

    def measure(self, span: Span) -> None:
        """Find the rows' norms."""
        self._kernel.measure(span)

    def measure_all(self) -> None:
        for span in self._rows.spans():
            self.measure(span)

    def narrow_to(self, entries: np.ndarray) -> None:
        """Leave the other columns out of sparse rows' norms, which allows longer steps."""
        if not isinstance(self._kernel, kernels.SparsePass):
            return
        moving, masked = entries % self._worker.width, self._masked_scales
        if len(masked) and masked[moving].all() and len(moving) > _STILL_MOVING * self._measured:
            return
        scales = self._preconditioner.scales
        self._masked_scales = masked = np.zeros(self._worker.width, np.float32)
        masked[moving], self._measured = 1 if scales is None else scales[moving], len(moving)
        for span in self._rows.spans():
            self._kernel.measure(span, masked)

    def plan_draw(self, *stream: int) -> Callable[[Span], None]:
        """Weigh the rows at the cached margins. The result draws one span's visits; give it all.

        Sparse rows keep to one stream, so that their visits change only as the curvature does.
        """
        visits, seed = self._wanted_visits(), _stream(*self._seeds, *stream)
        if 0 < 2 * visits < self._drawn:
            self._sampler.clear()
        self._drawn = visits or self._drawn

        def draw(span: Span) -> None:
            if visits:
                self._sampler.draw(span, seed, visits, _BY_SMOOTHNESS)

        return draw

    def _wanted_visits(self) -> int:
        """The paper's M; 0 if there is nothing to visit."""
        sampler, rows, l2 = self._sampler, self._rows.weighted_count, self._preconditioner.scaled_l2
        if not sampler.weigh(_CURVATURE_FLOOR, self._preconditioner.least_curvature):
            return 0
        enough = _VISITS_A_CONDITION * sampler.mean_smoothness / l2 if l2 else rows
        return int(max(min(rows, enough), _LEAST_SHARE * rows, _FEWEST_VISITS))

    def _step_size(self) -> float:
        """η, for dense rows. Where l2 ends the progress early, a shorter step has less noise."""
        l2 = self._preconditioner.scaled_l2
        smoothness, pull = self._sampler.largest_smoothness, l2 * self._sampler.count
        balance = _LONGEST_STEP * math.sqrt(smoothness / pull) if pull and smoothness else math.inf
        return min(_LONGEST_STEP, balance) / (smoothness + l2 or 1)

    def _pace(self, has_kinks: bool) -> dict[str, float]:
        """What stands in for η on sparse rows: the fields of the kernels' `Pace`."""
        sampler, rows, share = self._sampler, self._rows, self._share
        visits, smoothness = sampler.count / share, sampler.mean_smoothness or 1.0
        length = max(rows.values / rows.count, 1)
        noise = _NOISE_AT_KINKS if has_kinks else _NOISE
        return {
            "penalty": visits * self._preconditioner.l2,
            "least": _LEAST_STIFFNESS * smoothness / (share if has_kinks else 1),
            "noise": noise * smoothness * math.sqrt(max(share, 1 / _QUIETEST)),
            "frequent": (_FREQUENT_AT_KINKS if has_kinks else _FREQUENT) * length,
            "curvature": _FELT * visits * sampler.curvature,
            "pull": _PULL * smoothness / length,
            "settling": float(has_kinks),
            "visits": visits,
        }

    def run(
        self,
        z: np.ndarray,
        z_intercept: np.ndarray,
        round_number: int,
        has_visits: bool,
        bounds: np.ndarray | None,
    ) -> np.ndarray:
        """ũₖ − w, times this Worker's share of the mean, in a buffer that the next run reuses."""
        rows, sampler, given = self._rows, self._sampler, self._preconditioner
        is_dense = self._worker.matrix.dense
        if not has_visits:
            draw = self.plan_draw(round_number) if is_dense else self.plan_draw()
            for span in rows.spans(reads_rows=not is_dense):
                draw(span)
        if not sampler.count:
            self.change.fill(0)
            return self.change
        seed = _stream(*self._seeds, round_number)
        if isinstance(self._kernel, kernels.SparsePass):
            pace = self._pace(bounds is not None)
            self._kernel.begin(pace, self._share, z, z_intercept, given.l2_factors, bounds)
        else:
            self._kernel.begin(
                self._step_size(), z, z_intercept, given.l2, given.l2_factors, bounds
            )
        visits_a_piece = sampler.count * _PIECE_VALUES // (rows.values + rows.count)
        piece = 1 + visits_a_piece // self._run_length
        for span in rows.shuffled_spans(seed):
            runs = sampler.arrange(span, seed ^ span[0], self._run_length)
            for start in range(0, runs, piece):
                self._kernel.run(start, min(start + piece, runs))
                self._context.tick()
        self._kernel.finish(self._share, self.change)
        return self.change
