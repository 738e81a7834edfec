"""A Worker's part in each baseline."""

import functools
import importlib
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._data.rows import as_csr
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.worker import Worker


@functools.cache
def loops() -> Any:
    """The compiled loops, which are built on first use."""
    source = Path(__file__).with_name("loops.pyx")
    if not any(so.stat().st_mtime > source.stat().st_mtime for so in source.parent.glob("*.so")):
        command = [sys.executable, "-m", "Cython.Build.Cythonize", "-qfi", source]
        subprocess.run(command, cwd=source.parents[2], check=True, stdout=subprocess.DEVNULL)
    return importlib.import_module("benchmarks.paper.loops")


class Local(Served):
    def __init__(self, context: WorkerContext, worker: Worker, counts: np.ndarray | None) -> None:
        """`counts` is the share of all rows that has each column; None for dense rows."""
        self._context, self._worker, self._shares, self._count = (
            context,
            worker,
            counts,
            worker.rows,
        )
        blocks = [batch.X for batch in worker.examples.rows.batches]
        if worker.matrix.dense:
            values, indices = np.concatenate(blocks).ravel(), None
            starts = np.arange(worker.rows + 1) * worker.width
        else:
            parts = list(map(as_csr, blocks))
            values = np.concatenate([part.values for part in parts])
            indices = np.concatenate([part.indices for part in parts])
            starts = np.cumsum(np.concatenate([[0], *(np.diff(part.indptr) for part in parts)]))
        self._rows = loops().Rows(values, indices, starts, worker.targets)
        self._norms = np.zeros(worker.rows)
        for span in worker.examples.spans():
            kernels.square_rows(worker.matrix, span, None, self._norms)
        self.reset()

    def reset(self) -> None:
        self._random = np.random.default_rng(self._context.index)
        self._alphas, self._bends = np.zeros((2, self._count))

    def loss(self, w: np.ndarray) -> np.ndarray:
        worker, margins = self._worker, np.empty((1, self._count))
        for span in worker.examples.spans():
            worker.matrix.multiply(span, w[None], np.zeros(1), margins)
        return np.logaddexp(0, -worker.targets * margins).sum(axis=1)

    def sampled_gradient(self, w: np.ndarray, fraction: float, is_anchored: bool) -> np.ndarray:
        """An estimate of the sum. An anchor is the model of the last full gradient."""
        size, total = max(round(fraction * self._count), 1), np.zeros(len(w))
        rows = np.sort(self._random.integers(self._count, size=size))
        self._rows.add_gradient(rows, w, self._worker.margins[0] if is_anchored else None, total)
        total *= self._count / size
        return total

    def keep_curvature(self) -> None:
        """That of the last full gradient's model."""
        chances = expit(self._worker.margins[0])
        self._bends = chances * (1 - chances)

    def hessian_times(self, v: np.ndarray) -> np.ndarray:
        total = np.zeros(len(v))
        self._rows.add_hessian_times(self._bends, v, total)
        return total

    def splash(self, state: np.ndarray, l2: float, step: float) -> np.ndarray:
        """`state` is w and AdaGrad's sums. A rare column pays its penalty in fewer instalments."""
        state, shares = state.copy(), 1.0 if self._shares is None else self._shares
        penalties = np.full(state.shape[1], l2) / shares
        order = self._random.permutation(self._count)
        self._rows.adagrad(order, state[0], state[1], penalties, step, self._context.count)
        return state

    def cocoa(self, w: np.ndarray, scale: float, share: float) -> np.ndarray:
        """v, after a pass. `scale` is σ/(l2·n), and `share` is γ."""
        v, alphas = w.copy(), self._alphas.copy()
        self._rows.ascend(self._random.permutation(self._count), self._norms, alphas, v, scale)
        self._alphas += share * (alphas - self._alphas)
        return v

    def has_columns(self) -> np.ndarray:
        return 1.0 * (self._worker.examples.counts > 0)

    def federated_pass(self, z: np.ndarray, l2: float, step: float) -> np.ndarray:
        """SVRGfoR's change, times this Worker's rows. It is SCOPE's pass, with other factors."""
        worker, factors = self._worker, None
        if self._shares is not None:
            factors = self._shares * self._count / np.maximum(worker.examples.counts, 1)
        inner = kernels.PaperPass(worker.fit, z, None, factors, step / self._count, l2, 0, 1, 0)
        inner.run(self._random.permutation(self._count))
        return self._count * inner.result()[:-1]
