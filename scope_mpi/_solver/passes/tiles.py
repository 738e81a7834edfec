"""A rank's passes with many outputs. They take a tile of rows at a time, and keep no score."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from scope_mpi._comm.team import Leader, WorkerContext
from scope_mpi._data.memory.matrix import Span
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.worker import Worker

_LINE = 64  # bytes
_TURNED = 1 << 15  # entries that are transposed at a time, in the cache
_PIECE = 1 << 24  # a row's values times the outputs, summed over the windows between two ticks

Job = Callable[[int, "kernels.OutputPass", Span], Any]
"""Takes a thread's number, its pass and some of its rows. Returns some sums."""


def aligned_zeros(rows: int, stride: int, dtype: Any) -> np.ndarray:
    size = rows * stride * np.dtype(dtype).itemsize
    room = np.zeros(size + _LINE, np.uint8)
    return room[-room.ctypes.data % _LINE :][:size].view(dtype).reshape(rows, stride)


class Tiles(Leader):
    """Dense rows count less their `centres`, in the models and in the gradients alike.

    float32 must hold the centres exactly. A row counts by its weight over `mean_weight`.
    """

    def __init__(
        self, context: WorkerContext, workers: list[Worker], centres: np.ndarray, mean_weight: float
    ) -> None:
        self._together, self.workers = context.together, workers
        self.centres = centres, centres.astype(np.float32)
        self.mean_weight, self.width = mean_weight, workers[0].width
        self.by_intercept = np.zeros((len(workers), 0))
        """Each thread's part of the last gradient."""
        self._kept: dict[int, np.ndarray] = {}

    def _buffer(self, number: int, stride: int, dtype: Any) -> np.ndarray:
        """Fresh memory is slow to touch. But float64 is for the last passes, and is not kept."""
        kept = self._kept.get(number)
        if kept is None or kept.shape[1] != stride or kept.dtype != dtype:
            self._kept.pop(number, None)
            kept = aligned_zeros(self.width + 1, stride, dtype)
        if kept.dtype == np.float32:
            self._kept[number] = kept
        return kept

    def _in_blocks(self, stride: int, job: Callable[[slice], None]) -> None:
        """Each thread takes a share of the columns."""
        step, count = max(_TURNED // stride, 16), len(self.workers)

        def run(thread: int) -> None:
            start, stop = (self.width * k // count for k in (thread, thread + 1))
            for first in range(start, stop, step):
                job(slice(first, min(first + step, stop)))

        self._together(run)

    def _turned(
        self, coef: np.ndarray | None, intercept: np.ndarray, dtype: Any, padding: float
    ) -> np.ndarray:
        outputs, stride = len(intercept), kernels.output_stride(len(intercept))
        model = self._buffer(-1, stride, dtype)
        model[0, :outputs], model[0, outputs:] = intercept, padding
        if coef is not None:
            rest = model[1:, :outputs]
            self._in_blocks(stride, lambda some: np.copyto(rest[some], coef[:, some].T))
        return model

    def _pieces(self, worker: Worker, stride: int) -> Iterator[Span]:
        examples = worker.examples
        step = max(int(_PIECE / (stride * (examples.values / max(worker.rows, 1) + 1))), 1)
        for start, stop in examples.spans():
            for first in range(start, stop, step):
                yield first, min(first + step, stop)
                examples.context.tick()

    def held_out_weight(self) -> float:
        held = (x.examples.fold_weights(x.task.fold, is_held_out=True) for x in self.workers)
        return float(sum(weights.sum() for weights in held))

    def sweep(
        self,
        coef: np.ndarray | None,
        intercept: np.ndarray,
        dtype: Any,
        job: Job,
        out: np.ndarray | None,
        *,
        padding: float = 0.0,
        is_held_out: bool = False,
    ) -> tuple[Any, np.ndarray]:
        """One pass. Returns the sum of the job's answers, and the intercepts' gradient.

        The coefficients' goes to `out`, which is outputs × columns. With no `coef` they are all 0.
        """
        model, outputs = self._turned(coef, intercept, dtype, padding), len(intercept)
        stride = model.shape[1]
        self.by_intercept = by_intercept = np.zeros((len(self.workers), stride))

        def run(thread: int, model: np.ndarray = model) -> tuple[Any, Any]:
            worker, weights = self.workers[thread], self.workers[thread].weights
            if is_held_out:
                weights = worker.examples.fold_weights(worker.task.fold, is_held_out=True)
            sums = None if out is None else self._buffer(thread, stride, dtype)
            given = self.centres, outputs, model, sums, by_intercept[thread], coef is None
            if not worker.rows:
                return 0.0, sums
            own = kernels.OutputPass(worker.matrix, weights, self.mean_weight, *given)
            return sum(np.array(job(thread, own, x)) for x in self._pieces(worker, stride)), sums

        answers, parts = zip(*self._together(run), strict=True)
        del run, model

        def turn_back(some: slice) -> None:
            first, *others = (part[1:][some] for part in parts)
            for other in others:
                first += other
                other[:] = 0
            np.copyto(out[:, some], first[:, :outputs].T)  # type: ignore[index]
            first[:] = 0

        if out is not None:
            self._in_blocks(stride, turn_back)
        return sum(answers), by_intercept.sum(axis=0)[:outputs]
