"""The Master's half of the subspace that one round searches.

A position in it is: how far along the round's direction, how far along the previous step, and
then, for each output, the change on each heavy column and on the intercept. The two vectors are
zero on the heavy columns, so that each of those has one coordinate, which L1 can bound.
"""

from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._kernels import kernels
from scope_mpi._objective.orthant import Orthant
from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.master import Iterate
from scope_mpi._solver.methods.auto.search import Probe
from scope_mpi._solver.problem import Point, Problem

MOST_SEARCHED = 128  # columns, or intercepts: the Master decomposes their Hessian at each probe


@dataclass(frozen=True)
class Features(Message):
    """What joins the search beside the two vectors."""

    heavy: np.ndarray
    centres: np.ndarray
    """What is taken from the heavy columns there."""
    has_intercept: bool


def features_of(problem: Problem, heavy: np.ndarray, with_intercept: bool = True) -> Features:
    task = problem.task
    has_intercept = with_intercept and task.has_intercept and task.outputs <= MOST_SEARCHED
    return Features(heavy, problem.moments.mean[heavy] * task.has_intercept, has_intercept)


@dataclass(frozen=True)
class Direction:
    coef: np.ndarray
    """Zero on the heavy columns."""
    intercept: np.ndarray
    on_heavy: np.ndarray
    """The change on those, which the search treats apart."""
    packed: np.ndarray
    """`coef` in its fewest bytes: the `entries` alone, or float32 if that is exact."""
    entries: np.ndarray | None
    ended: np.ndarray | None = None
    """Which of an orthant's entries it takes to either end."""


class Subspace:
    def __init__(
        self,
        origin: Iterate,
        direction: Direction,
        previous: Point,
        orthant: Orthant | None,
        penalty: Penalty,
        features: Features,
        total_weight: float,
    ) -> None:
        self.origin, self.direction, self.orthant = origin, direction, orthant
        self._previous, self._total_weight = previous, total_weight
        self._heavy, self._centres = features.heavy, features.centres
        outputs, heavy = direction.on_heavy.shape
        self._size = 2 + outputs * (heavy + features.has_intercept)
        slots = np.arange(2, self._size).reshape(outputs, -1)
        self._heavy_slots, self._intercept_slots = slots[:, :heavy], slots[:, heavy:]
        self._mean_change = np.zeros(self._size)  # as a position
        self._mean_change[0], self._mean_change[self._heavy_slots] = 1, direction.on_heavy

        # Within the limits, the penalty is a quadratic in the position.
        self._penalty_at_origin = origin.at.objective - origin.at.loss
        self._penalty_gradient, self._penalty_hessian = self._l2_derivatives(penalty)
        self._limits = np.tile([[-np.inf], [np.inf]], self._size)
        if orthant:
            self._penalty_gradient[:2] += [orthant.slope(v.coef) for v in (direction, previous)]
        if orthant and heavy:
            own = self._heavy_slots.ravel()
            slopes, self._limits[0, own], self._limits[1, own] = orthant.on_columns(self._heavy)
            self._penalty_gradient[own] += slopes

    def _l2_derivatives(self, penalty: Penalty) -> tuple[np.ndarray, np.ndarray]:
        coef, slots = penalty.from_prior(self.origin.point.coef), self._heavy_slots.ravel()
        gradient, hessian = np.zeros(self._size), np.zeros((self._size, self._size))
        if penalty.l2:
            vectors = coef, self.direction.coef, self._previous.coef
            *slopes, along, back, both = kernels.step_products(*vectors, penalty.l2_factors)
            gradient[:2], hessian[:2, :2] = slopes, [[along, both], [both, back]]
            hessian[slots, slots] = factors = np.tile(penalty.l2_factors_of(self._heavy), len(coef))
            gradient[slots] = factors * coef[:, self._heavy].ravel()
        return penalty.l2 * gradient, penalty.l2 * hessian

    def keep_to_chord(self, slope: float, longest: float) -> None:
        """For kinks without an orthant: along the direction alone, L1 is at most this line."""
        self._penalty_gradient[0] += slope
        self._limits[:, :2] = [[0, 0], [longest, 0]]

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

    def feature_gradients(self, at: Probe) -> tuple[np.ndarray, np.ndarray, float]:
        """The heavy columns, the gradient on them, and the size of the intercept's."""
        imbalance = float(np.abs(at.gradient[self._intercept_slots]).max(initial=0))
        return self._heavy, (at.gradient * at.free)[self._heavy_slots], imbalance

    def point_at(self, position: np.ndarray) -> tuple[Point, Point]:
        """The point, and the part of the step to it that lies along the two vectors."""
        start, direction, previous = self.origin.point, self.direction, self._previous
        along, back = position[:2]
        coef, step = kernels.take_step(start.coef, along, direction.coef, back, previous.coef)
        on_heavy = position[self._heavy_slots]
        coef[:, self._heavy] += on_heavy
        intercept = along * direction.intercept + back * previous.intercept
        on_intercept = position[self._intercept_slots].sum(axis=1) - on_heavy @ self._centres
        return Point(coef, start.intercept + intercept + on_intercept), Point(step, intercept)
