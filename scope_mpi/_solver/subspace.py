"""The Master's half of the subspace that is searched each round.

A position in it is: how far along the Workers' direction, how far along the previous step, and then,
for each output, the change on each heavy column and on the intercept.
"""

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Point, Problem
from scope_mpi._solver.search import Probe
from scope_mpi._solver.tuning import Tuning


class Subspace:
    def __init__(self, problem: Problem, penalty: Penalty, tuning: Tuning) -> None:
        self._problem, self._penalty = problem, penalty
        self._heavy, self._centres = tuning.heavy, tuning.centres
        self.direction, self.previous = problem.zero(), problem.zero()
        outputs, features = problem.task.outputs, len(tuning.heavy) + problem.task.has_intercept
        self.size = 2 + outputs * features
        slots = np.arange(2, self.size).reshape(outputs, features)
        self._heavy_slots, self._intercept_slots = (
            slots[:, : len(tuning.heavy)],
            slots[:, len(tuning.heavy) :],
        )
        self._penalty_at_origin = 0.0
        self._penalty_gradient, self._penalty_hessian = (
            np.zeros(self.size),
            np.zeros((self.size,) * 2),
        )

    def centre_on(self, point: Point, penalty_value: float) -> None:
        """Write the penalty as a quadratic in the position. Call it once `direction` is set."""
        dot, slots = kernels().dot, self._heavy_slots.ravel()
        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        for a, vector in enumerate((self.direction.coef, self.previous.coef)):
            weighed = self._penalty.weigh(vector)
            gradient[a], hessian[a, a] = dot(weighed, point.coef), dot(weighed, vector)
            hessian[a, slots] = hessian[slots, a] = weighed[:, self._heavy].ravel()
        hessian[0, 1] = hessian[1, 0] = dot(weighed, self.direction.coef)
        gradient[slots], hessian[slots, slots] = point.coef[:, self._heavy].ravel(), 1
        self._penalty_at_origin = penalty_value
        self._penalty_gradient = self._penalty.l2 * gradient
        self._penalty_hessian = self._penalty.l2 * hessian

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
        )

    def feature_gradients(self, at: Probe) -> tuple[np.ndarray, np.ndarray, float]:
        """The heavy columns, the gradient on them, and the size of the intercept's."""
        imbalance = float(np.abs(at.gradient[self._intercept_slots]).max(initial=0))
        return self._heavy, at.gradient[self._heavy_slots], imbalance

    def move(self, point: Point, position: np.ndarray, out: Point) -> None:
        """out = the point at that position. The step becomes `previous`."""
        step, combine = self.previous, kernels().combine
        combine(step.coef, position[0], self.direction.coef, position[1], step.coef)
        step.coef[:, self._heavy] += position[self._heavy_slots]
        step.intercept = (
            position[0] * self.direction.intercept
            + position[1] * step.intercept
            + position[self._intercept_slots].sum(axis=1)
            - position[self._heavy_slots] @ self._centres
        )
        combine(out.coef, 1.0, point.coef, 1.0, step.coef)
        out.intercept = point.intercept + step.intercept
