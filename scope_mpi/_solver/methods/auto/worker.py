"""A Worker's part in the default method: its gradients, and its share of the search."""

import functools

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._objective.orthant import Face
from scope_mpi._solver.methods.auto.local_pass import LocalPass
from scope_mpi._solver.methods.auto.preconditioner import Preconditioner
from scope_mpi._solver.worker import Worker

_CACHED_COLUMNS = 2500  # a window of rows this wide fits a core's own cache


class AutoWorker(Served):
    """With `draws`, a gradient's read of the rows also draws the next local pass's visits."""

    def __init__(
        self,
        context: WorkerContext,
        worker: Worker,
        preconditioner: Preconditioner,
        total_weight: float,
        seed: int,
    ) -> None:
        self._worker = worker
        self._local = LocalPass(context, worker, preconditioner, total_weight, seed)
        directions = np.zeros((2, worker.task.outputs, worker.rows))
        self._direction_margins, self._previous_margins = directions
        heavy = worker.examples.copy_columns(preconditioner.heavy)
        self._subspace = kernels.Subspace(
            worker.fit, directions, heavy, preconditioner.centres, preconditioner.searches_intercept
        )

    @functools.cached_property
    def _orthant_space(self) -> tuple[np.ndarray, np.ndarray]:
        """A gradient and two bounds, and a direction, for each entry."""
        shape = self._worker.task.outputs, self._worker.width
        return np.zeros((3, *shape), np.float32), np.zeros(shape)

    def first_gradient(
        self, draws: bool, coef: np.ndarray | None, intercept: np.ndarray | None
    ) -> np.ndarray:
        """It also finds the rows' norms; those of dense rows while they are in the cache."""
        worker = self._worker
        if worker.matrix.dense:
            windows = max(_CACHED_COLUMNS // worker.width, 1)
            return worker.gradient(coef, intercept, self._local.measure, windows)
        for span in worker.examples.spans():
            self._local.measure(span)
        return self.gradient(draws, coef, intercept)

    def gradient(
        self, draws: bool, coef: np.ndarray | None, intercept: np.ndarray | None
    ) -> np.ndarray:
        return self._worker.gradient(coef, intercept, self._local.plan_draw() if draws else None)

    def corrected_gradient(
        self, draws: bool, coef: np.ndarray, intercept: np.ndarray
    ) -> np.ndarray:
        """The gradient at a model near the cached one. The difference joins the previous step."""
        self._previous_margins -= self._worker.margins
        gradient = self.gradient(draws, coef, intercept)
        self._previous_margins += self._worker.margins
        return gradient

    def trial_gradient(
        self, coef: np.ndarray, intercept: np.ndarray, position: np.ndarray
    ) -> np.ndarray:
        """The gradient and `take_direction` in one pass, given the model at that position."""
        worker = self._worker
        before = worker.margins.copy()
        gradient = worker.gradient(coef, intercept)
        np.subtract(worker.margins, before, out=self._direction_margins)
        self._direction_margins /= position[0]
        worker.margins[:] = before
        return np.concatenate([gradient, self.probe(position)])

    def local_update(
        self, z: np.ndarray, z_intercept: np.ndarray, round_number: int, has_visits: bool
    ) -> np.ndarray:
        """ũₖ − w, times this Worker's share of the weight."""
        return self._local.run(z, z_intercept, round_number, has_visits, None)

    def bounded_update(
        self, face: Face, z_intercept: np.ndarray, round_number: int, has_visits: bool
    ) -> np.ndarray:
        """The same inside an orthant, for its free entries alone."""
        z, bounds = self._orthant_space[0][0], self._orthant_space[0][1:]
        face.spread(z, bounds)
        self._local.narrow_to(face.entries)
        change = self._local.run(z, z_intercept, round_number, has_visits, bounds)
        return np.concatenate([change[face.entries], change[z.size :]])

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
            values, coef = coef, self._orthant_space[1]
            coef.fill(0)
            coef.reshape(-1)[entries] = values
        coef = coef.astype(np.float64, copy=False) if matrix.dense else coef
        for span in self._worker.examples.spans():
            matrix.multiply(span, coef, intercept, self._direction_margins)
        return self.probe(position)

    def probe(self, position: np.ndarray) -> np.ndarray:
        return self._subspace.evaluate(position)

    def advance(self, position: np.ndarray) -> None:
        self._subspace.advance(position)

    def forget_previous(self) -> None:
        self._previous_margins.fill(0)
