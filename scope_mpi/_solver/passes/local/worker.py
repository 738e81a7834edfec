"""A Worker's part in the rounds that follow the local passes."""

import functools

import numpy as np

from scope_mpi._comm.team import Scattered, Term, WorkerContext
from scope_mpi._objective.orthant import Face
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.local.preconditioner import Preconditioner
from scope_mpi._solver.passes.local.rows import Neighbours
from scope_mpi._solver.passes.local.visits import LocalPass
from scope_mpi._solver.passes.subspace import SubspaceWorker
from scope_mpi._solver.passes.worker import Worker

_CACHED_COLUMNS = 2500  # a window of rows this wide fits a core's own cache


class LocalWorker(SubspaceWorker):
    """With `draws`, a gradient's read of the rows also draws the next local pass's visits."""

    def __init__(
        self,
        context: WorkerContext,
        worker: Worker,
        neighbours: Neighbours,
        preconditioner: Preconditioner,
        total_weight: float,
        seed: int,
    ) -> None:
        super().__init__(context, worker, preconditioner.searched)
        self._local = LocalPass(context, worker, neighbours, preconditioner, total_weight, seed)

    @functools.cached_property
    def _orthant_space(self) -> np.ndarray:
        """A gradient and two bounds, for each entry."""
        return np.zeros((3, self._worker.task.outputs, self._worker.width), np.float32)

    def first_gradient(self, draws: bool, point: Vector | None) -> Term:
        """The gradient. It also finds the rows' norms: dense rows' while they are in the cache."""
        worker = self._worker
        if worker.matrix.dense:
            windows = max(_CACHED_COLUMNS // worker.width, 1)
            return worker.gradient(point, self._local.measure, windows)
        self.measure()
        return self.gradient(draws, point)

    def measure(self) -> None:
        self._local.measure_all()

    def gradient(self, draws: bool, point: Vector | None) -> Term:
        return self._worker.gradient(point, self._local.plan_draw() if draws else None)

    def corrected_gradient(self, draws: bool, point: Vector) -> Term:
        """The gradient at a model near the cached one. The difference joins the previous step."""
        self._previous_margins -= self._worker.margins
        gradient = self.gradient(draws, point)
        self._previous_margins += self._worker.margins
        return gradient

    def trial_gradient(self, point: Vector, position: np.ndarray) -> np.ndarray:
        """The gradient and `take_direction` in one pass, given the model at that position."""
        worker = self._worker
        before = worker.margins.copy()
        gradient = np.asarray(worker.gradient(point))  # dense rows have all columns
        np.subtract(worker.margins, before, out=self._direction_margins)
        self._direction_margins /= position[0]
        worker.margins[:] = before
        return np.concatenate([gradient, self.probe(position)])

    def local_update(
        self, z: np.ndarray, z_intercept: np.ndarray, round_number: int, has_visits: bool
    ) -> Term:
        """ũₖ − w, times this Worker's share of the mean."""
        own = self._worker.own
        change = self._local.run(own.take(z), z_intercept, round_number, has_visits, None)
        return own.term(change, len(z))

    def bounded_update(
        self, face: Face, z_intercept: np.ndarray, round_number: int, has_visits: bool
    ) -> Term:
        """The same inside an orthant, for only the entries that may move."""
        z, bounds = self._orthant_space[0], self._orthant_space[1:]
        own, kept = self._worker.own, None
        if own.numbers is not None:
            columns = own.find(face.entries % self._width)
            face, kept = face.among(columns, self._width, self._worker.width)
        face.spread(z, bounds)
        self._local.narrow_to(face.entries)
        change = self._local.run(z, z_intercept, round_number, has_visits, bounds)
        change = np.concatenate([change[face.entries], change[z.size :]])
        return change if kept is None else Scattered(change, 1, kept)


class SpreadWorker(LocalWorker):
    """What `RankRounds` asks of each thread. All vectors are in its own columns."""

    @functools.cached_property
    def change(self) -> np.ndarray:
        """`update_own` leaves it here, and it is free until then."""
        return np.ndarray(self._shape, np.float32, self._local.change)

    @functools.cached_property
    def direction(self) -> np.ndarray:
        """The same memory, in the order that a product takes."""
        return np.ndarray(self._shape, np.float32, self._local.change, order="F")

    @functools.cached_property
    def sums(self) -> np.ndarray:
        """`own_gradient` leaves them here."""
        return self._local.scratch(self._shape)

    @property
    def _shape(self) -> tuple[int, int]:
        return self._worker.task.outputs, self._worker.width

    def room_for_point(self) -> np.ndarray:
        return self._local.scratch(self._shape, second=True)

    def update_own(self, z: np.ndarray, z_intercept: np.ndarray, round_number: int) -> np.ndarray:
        """`local_update`. Returns the intercepts' part."""
        z = self._local.to_local(z, z_intercept)
        return self._local.run(z, z_intercept, round_number, False, None)[z.size :]

    def own_gradient(self, coef: np.ndarray | None, intercept: np.ndarray | None) -> np.ndarray:
        point = None if coef is None or intercept is None else Vector(coef, intercept)
        self.sums.fill(0)
        return self._worker.add_own_gradient(point, self.sums)
