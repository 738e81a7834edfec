"""The Master's half of the subspace that one round searches.

A position in it is: how far along the round's direction, how far along the previous step, and
then, for each output, the change on each heavy column and on the intercept. The two vectors are
zero on the heavy columns, so that each of those has one coordinate, which L1 can bound.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._kernels import kernels
from scope_mpi._objective.orthant import Orthant
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns.centring import Centring
from scope_mpi._solver.passes.subspace import SearchedColumns, SubspaceWorker
from scope_mpi._solver.problem import Iterate
from scope_mpi._solver.subproblem import search
from scope_mpi._solver.subproblem.search import Probe

_SEARCH_SHARE = 0.1  # of the tolerance: what the search may leave in the gap


@dataclass(frozen=True)
class Direction:
    vector: Vector
    """Zero on the heavy columns."""
    on_heavy: np.ndarray
    """The change on those, which the search treats apart."""
    packed: np.ndarray
    """The vector's coefficients in their fewest bytes: the `entries` alone, or float32."""
    entries: np.ndarray | None = None
    orthant: Orthant | None = None
    ended: np.ndarray | None = None
    """Which of the orthant's entries it takes to either end."""

    @classmethod
    def of(cls, step: Vector, centring: Centring, is_wide: bool, is_sparse: bool) -> "Direction":
        """For a step on centred columns. A wide one travels as its non-zeros, or as float32."""
        packed, entries = step.coef, None
        if is_wide and is_sparse:
            entries = np.flatnonzero(packed)
            packed = packed.reshape(-1)[entries]
        elif is_wide:
            packed = packed.astype(np.float32)
            step = Vector(packed.astype(np.float64), step.intercept)
        return cls(centring.uncentred(step), np.zeros((len(step.coef), 0)), packed, entries)


class Plane:
    """Its positions, and the objective there. It holds no vector."""

    def __init__(
        self, origin: Iterate, on_heavy: np.ndarray, searched: SearchedColumns, total_weight: float
    ) -> None:
        """`on_heavy` is the direction's change on the heavy columns."""
        self.origin, self._total_weight = origin, total_weight
        self._heavy, self._centres = searched.heavy, searched.centres
        outputs, heavy = on_heavy.shape
        self._size = size = 2 + outputs * (heavy + searched.has_intercept)
        slots = np.arange(2, size).reshape(outputs, -1)
        self._heavy_slots, self._intercept_slots = slots[:, :heavy], slots[:, heavy:]
        self._mean_change = np.zeros(size)  # as a position
        self._mean_change[0], self._mean_change[self._heavy_slots] = 1, on_heavy

        # Within the limits, the penalty is a quadratic in the position.
        self._penalty_at_origin = origin.at.objective - origin.at.loss
        self._penalty_gradient, self._penalty_hessian = np.zeros(size), np.zeros((size, size))
        self._limits = np.full((2, size), [[-np.inf], [np.inf]])

    def add_l2(self, penalty: Penalty, products: Sequence[float], on_heavy: np.ndarray) -> None:
        """From `kernels.step_products`, and the origin less the prior on the heavy columns."""
        gradient, hessian, slots = self._penalty_gradient, self._penalty_hessian, self._heavy_slots
        *slopes, along, back, both = (penalty.l2 * product for product in products)
        gradient[:2], hessian[:2, :2] = slopes, [[along, both], [both, back]]
        hessian[slots, slots] = ridge = penalty.ridge_of(self._heavy)
        gradient[slots] = ridge * on_heavy

    def along(self, step_length: float) -> np.ndarray:
        """The position of this multiple of the direction, within the limits."""
        return np.clip(step_length * self._mean_change, *self._limits)

    @property
    def reply_size(self) -> int:
        return 1 + self._size + self._size**2

    def probe(self, position: np.ndarray, reply: np.ndarray) -> Probe:
        """The objective at a position, from the Workers' sums there."""
        reply, size = reply / self._total_weight, self._size
        lower = reply[1 + size :].reshape(size, size)
        curved = self._penalty_hessian @ position
        rise = position @ (self._penalty_gradient + curved / 2)
        return Probe(
            position,
            float(reply[0] + self._penalty_at_origin + rise),
            reply[1 : 1 + size] + self._penalty_gradient + curved,
            lower + np.tril(lower, -1).T + self._penalty_hessian,
            self._limits,
        )

    def searched_gradients(self, at: Probe) -> tuple[np.ndarray, np.ndarray, float]:
        """The heavy columns, the gradient on them, and the size of the intercept's."""
        imbalance = float(np.abs(at.gradient[self._intercept_slots]).max(initial=0))
        return self._heavy, (at.gradient * at.movable)[self._heavy_slots], imbalance

    def own_moves(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the heavy columns, and of the intercept."""
        on_heavy = position[self._heavy_slots]
        return on_heavy, position[self._intercept_slots].sum(axis=1) - on_heavy @ self._centres


class Subspace(Plane):
    """With vectors that the Master holds."""

    def __init__(
        self,
        origin: Iterate,
        direction: Direction,
        previous: Vector,
        penalty: Penalty,
        searched: SearchedColumns,
        total_weight: float,
    ) -> None:
        super().__init__(origin, direction.on_heavy, searched, total_weight)
        self.direction, self._previous, orthant = direction, previous, direction.orthant
        if penalty.l2:
            coef = penalty.from_prior(origin.point.coef)
            vectors = coef, direction.vector.coef, previous.coef
            products = kernels.step_products(*vectors, penalty.l2_factors)
            self.add_l2(penalty, products, coef[:, self._heavy])
        if orthant:
            self._penalty_gradient[:2] += [
                orthant.slope(v.coef) for v in (direction.vector, previous)
            ]
        if orthant and len(self._heavy):
            own = self._heavy_slots.ravel()
            slopes, self._limits[0, own], self._limits[1, own] = orthant.on_columns(self._heavy)
            self._penalty_gradient[own] += slopes
        if not (orthant or penalty.is_smooth):  # along the direction alone, L1 is below its chord
            slope, longest = penalty.chord(origin.point, direction.vector)
            self._penalty_gradient[0] += slope
            self._limits[:, :2] = [[0, 0], [longest, 0]]

    def point_at(self, position: np.ndarray) -> tuple[Vector, Vector]:
        """The point, and the part of the step to it that lies along the two vectors."""
        start, direction, previous = self.origin.point, self.direction.vector, self._previous
        along, back = position[:2]
        coef, step = kernels.take_step(start.coef, along, direction.coef, back, previous.coef)
        on_heavy, on_intercept = self.own_moves(position)
        coef[:, self._heavy] += on_heavy
        intercept = along * direction.intercept + back * previous.intercept
        return Vector(coef, start.intercept + intercept + on_intercept), Vector(step, intercept)

    def project(self, point: Vector, step: Vector, snaps: bool) -> bool:
        """Bring what `point_at` has just returned back into the orthant, in place.

        With `snaps`, the entries that the direction takes to a kink are put on it.
        Returns whether anything has moved.
        """
        orthant, ended = self.direction.orthant, self.direction.ended
        if orthant is None:
            return False
        places, beyond = orthant.project(point.coef, ended if snaps else None)
        step.coef.reshape(-1)[places] -= beyond
        return bool(len(places))


class Search:
    """The Master's requests to its `SubspaceWorker`s."""

    def __init__(
        self, team: Team, workers: Handle, price: Callable[..., float], tol: float
    ) -> None:
        """`price` is `Certificate.price`."""
        self._team, self._workers, self._price, self._tol = team, workers, price, tol

    def send(self, subspace: Subspace, position: np.ndarray) -> Probe:
        """The Workers cache the direction's margins, in one read of the rows, and probe there."""
        direction, reply = subspace.direction, np.empty(subspace.reply_size)
        arguments = direction.packed, direction.entries, direction.vector.intercept, position
        self._team.sum(self._workers, SubspaceWorker.take_direction, *arguments, out=reply)
        return subspace.probe(position, reply)

    def minimise(self, subspace: Plane, guess: Probe) -> Probe | None:
        at = subspace.origin.at
        return search.minimise(
            partial(self._probe, subspace),
            guess,
            at.objective,
            lambda found: self._price(at, *subspace.searched_gradients(found)),
            _SEARCH_SHARE * self._tol * at.objective,
        )

    def move_to(self, subspace: Subspace, best: Probe) -> tuple[Vector, Vector]:
        """The Workers' margins go there. Returns `Subspace.point_at`."""
        self._team.post(self._workers, SubspaceWorker.advance, best.position)
        return subspace.point_at(best.position)

    def forget_previous(self) -> None:
        self._team.post(self._workers, SubspaceWorker.forget_previous)

    def _probe(self, subspace: Plane, position: np.ndarray) -> Probe:
        reply = np.empty(subspace.reply_size)
        self._team.sum(self._workers, SubspaceWorker.probe, position, out=reply)
        return subspace.probe(position, reply)
