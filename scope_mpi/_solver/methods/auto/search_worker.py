"""A Worker's share of the search: the margins of a direction and of the previous step."""

import functools

import numpy as np

from scope_mpi._comm.team import Served
from scope_mpi._kernels import kernels
from scope_mpi._solver.methods.auto.subspace import Features
from scope_mpi._solver.worker import Worker


class SearchWorker(Served):
    def __init__(self, worker: Worker, features: Features) -> None:
        self._worker = worker
        directions = np.zeros((2, worker.task.outputs, worker.rows))
        self._direction_margins, self._previous_margins = directions
        heavy = worker.examples.copy_columns(features.heavy)
        self._subspace = kernels.Subspace(
            worker.fit, directions, heavy, features.centres, features.has_intercept
        )

    @functools.cached_property
    def _whole_direction(self) -> np.ndarray:
        return np.zeros((self._worker.task.outputs, self._worker.width))

    def take_direction(
        self,
        coef: np.ndarray,
        entries: np.ndarray | None,
        intercept: np.ndarray,
        position: np.ndarray,
    ) -> np.ndarray:
        """Cache a new direction's margins, and `probe`. With `entries`, `coef` holds only those."""
        matrix = self._worker.matrix
        if entries is not None:
            values, coef = coef, self._whole_direction
            coef.fill(0)
            coef.reshape(-1)[entries] = values
        coef = coef.astype(np.float64, copy=False) if matrix.dense else coef
        self._worker.multiply(coef, intercept, self._direction_margins)
        return self.probe(position)

    def probe(self, position: np.ndarray) -> np.ndarray:
        return self._subspace.evaluate(position)

    def advance(self, position: np.ndarray) -> None:
        self._subspace.advance(position)

    def forget_previous(self) -> None:
        self._previous_margins.fill(0)
