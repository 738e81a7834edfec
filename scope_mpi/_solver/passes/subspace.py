"""A Worker's share of the search: the margins of a direction and of the previous step."""

import functools
from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._comm.team import Served, Term, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.worker import Worker

MOST_SEARCHED = 128
"""Columns, or intercepts. The Master decomposes their Hessian at each probe."""


@dataclass(frozen=True)
class SearchedColumns(Message):
    """What joins the search beside the direction and the previous step."""

    heavy: np.ndarray
    centres: np.ndarray
    """The search sees the heavy columns less these."""
    has_intercept: bool
    width: int
    """Of the solver."""


class SubspaceWorker(Served):
    def __init__(self, context: WorkerContext, worker: Worker, searched: SearchedColumns) -> None:
        self._worker, self._width = worker, searched.width
        directions = np.zeros((2, worker.task.outputs, worker.rows))
        self._direction_margins, self._previous_margins = directions
        heavy = worker.examples.copy_columns(searched.heavy)
        self._subspace = kernels.Subspace(
            worker.fit, directions, heavy, searched.centres, searched.has_intercept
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
        worker = self._worker
        if entries is None:
            own = worker.own.take(coef)
        else:
            outputs, columns = np.divmod(entries, self._width)
            own, columns = self._whole_direction, worker.own.find(columns)
            own.fill(0)
            own[outputs[columns >= 0], columns[columns >= 0]] = coef[columns >= 0]
        own = own.astype(np.float64, copy=False) if worker.matrix.dense else own
        return self.take_own_direction(own, intercept, position)

    def take_own_direction(
        self, coef: np.ndarray, intercept: np.ndarray, position: np.ndarray
    ) -> np.ndarray:
        self._worker.multiply_own(coef, intercept, self._direction_margins)
        return self.probe(position)

    def probe(self, position: np.ndarray) -> np.ndarray:
        return self._subspace.evaluate(position)

    def advance(self, position: np.ndarray) -> None:
        self._subspace.advance(position)

    def forget_previous(self) -> None:
        self._previous_margins.fill(0)

    def tentative_gradient(self, point: Vector) -> Term:
        """The gradient at another model, which the Workers are then at, unless they `retreat`."""
        self._direction_margins[:] = self._worker.margins
        return self._worker.gradient(point)

    def retreat(self) -> None:
        self._worker.margins[:] = self._direction_margins
