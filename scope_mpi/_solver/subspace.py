"""The Master's half of the subspace that is searched each round.

A position in it is: how far along the Workers' direction, how far along the previous step, and
then, for each output, the change on each heavy column and on the intercept. The two vectors are
zero on the heavy columns, so that each of those has one coordinate, which L1 can bound.
"""

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._solver.orthant import Orthant
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Point, Problem
from scope_mpi._solver.search import Probe
from scope_mpi._solver.tuning import Tuning


class Subspace:
    def __init__(self, problem: Problem, penalty: Penalty, tuning: Tuning) -> None:
        self._problem, self._penalty = problem, penalty
        self._heavy, self._centres = tuning.heavy, tuning.centres
        self.direction, self.previous = problem.zero(), problem.zero()
        outputs, heavy = problem.task.outputs, len(tuning.heavy)
        self.size = 2 + outputs * (heavy + tuning.searches_intercept)
        slots = np.arange(2, self.size).reshape(outputs, -1)
        self._heavy_slots, self._intercept_slots = slots[:, :heavy], slots[:, heavy:]
        self._penalty_at_origin = 0.0
        self._penalty_gradient, self._penalty_hessian = (
            np.zeros(self.size),
            np.zeros((self.size,) * 2),
        )
        self._limits = np.array([[-np.inf], [np.inf]]).repeat(self.size, axis=1)
        self.along = np.zeros(self.size)
        """The position of the Workers' mean change."""

    def centre_on(self, point: Point, penalty_value: float, orthant: Orthant | None) -> None:
        """Call it once `direction` is set. It writes the penalty as a quadratic in the position."""
        direction, slots, penalty = self.direction, self._heavy_slots.ravel(), self._penalty
        on_heavy = direction.coef[:, self._heavy]
        direction.coef[:, self._heavy] = 0
        direction.intercept += on_heavy @ self._centres
        self.along[0], self.along[slots] = 1, on_heavy.ravel()

        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        vectors, dot = (direction.coef, self.previous.coef), kernels().dot
        if penalty.l2:
            for a, vector in enumerate(vectors):
                weighed = penalty.weigh(vector)
                gradient[a], hessian[a, a] = dot(weighed, point.coef), dot(weighed, vector)
            hessian[0, 1] = hessian[1, 0] = dot(weighed, direction.coef)
            hessian[slots, slots] = squares = np.tile(
                penalty.scales_of(self._heavy) ** 2, len(point.coef)
            )
            gradient[slots] = squares * point.coef[:, self._heavy].ravel()
        self._penalty_at_origin = penalty_value
        self._penalty_gradient, self._penalty_hessian = penalty.l2 * gradient, penalty.l2 * hessian
        if orthant:
            self._penalty_gradient[:2] += [orthant.slope(vector) for vector in vectors]
        if orthant and len(slots):
            slopes, self._limits[0, slots], self._limits[1, slots] = orthant.on_columns(self._heavy)
            self._penalty_gradient[slots] += slopes

    def guess(self, reach: float) -> np.ndarray:
        return np.clip(reach * self.along, *self._limits)

    def reply(self) -> np.ndarray:
        return np.empty(1 + self.size + self.size**2)

    def probe(self, position: np.ndarray, reply: np.ndarray) -> Probe:
        """The objective at a position, from the Workers' sums there."""
        reply = reply / self._problem.total_weight
        lower = reply[1 + self.size :].reshape(self.size, self.size)
        bend = self._penalty_hessian @ position
        return Probe(
            position,
            float(
                reply[0] + self._penalty_at_origin + position @ (self._penalty_gradient + bend / 2)
            ),
            reply[1 : 1 + self.size] + self._penalty_gradient + bend,
            lower + np.tril(lower, -1).T + self._penalty_hessian,
            self._limits,
        )

    def feature_gradients(self, at: Probe) -> tuple[np.ndarray, np.ndarray, float]:
        """The heavy columns, the gradient on them, and the size of the intercept's."""
        imbalance = float(np.abs(at.gradient[self._intercept_slots]).max(initial=0))
        return self._heavy, (at.gradient * at.free)[self._heavy_slots], imbalance

    def move(self, point: Point, position: np.ndarray, out: Point) -> None:
        """out = the point at that position. The step, less the features, becomes `previous`."""
        step, combine, on_heavy = self.previous, kernels().combine, position[self._heavy_slots]
        combine(step.coef, position[0], self.direction.coef, position[1], step.coef)
        step.intercept = position[0] * self.direction.intercept + position[1] * step.intercept
        combine(out.coef, 1.0, point.coef, 1.0, step.coef)
        out.coef[:, self._heavy] += on_heavy
        on_intercept = position[self._intercept_slots].sum(axis=1) - on_heavy @ self._centres
        out.intercept = point.intercept + step.intercept + on_intercept
