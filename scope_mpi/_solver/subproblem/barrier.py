"""The interior-point method's terms for the penalty: one for each |w| under L1, one for each bound.

Any term is the largest α·r − softness·α²/2 over the α between two bounds. A row's loss with corners
is such a term too, with the row's residual for r.
"""

import math

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.problem import Iterate, Problem

_STAYS = 0.5  # of the way to a kink: a coefficient that the predictor moves further is going there
_HELD = 1e30  # the curvature, over its variance, that keeps a column whose two bounds are equal


class Terms:
    def __init__(
        self,
        residuals: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        softness: float,
        weights: np.ndarray | None,
        slopes: np.ndarray,
        product: np.ndarray | float,
    ) -> None:
        """It starts at these slopes, with no slack times its multiplier below `product`."""
        state = np.zeros((len(residuals), 7))  # a line has the fields of the kernels' `Term`
        self.changes = state[:, 6]
        self.slopes, self.lower_slack, self.upper_slack = state[:, 0], state[:, 1], state[:, 3]
        self.slopes[:] = slopes
        self.lower_slack[:], self.upper_slack[:] = slopes - bounds[0], bounds[1] - slopes
        pull = residuals - softness * slopes
        for slack, multiplier, own in ((self.lower_slack, 2, -pull), (self.upper_slack, 4, pull)):
            state[:, multiplier] = (np.maximum(own, 0) + product / slack) * np.isfinite(slack)
        self.barrier = kernels.Barrier(state, weights, softness)


class PenaltyTerms:
    """A term's residual is its coefficient less its kink, and it weighs as much as a row does."""

    def __init__(self, problem: Problem, penalty: Penalty, start: Iterate) -> None:
        rows, self._shape = problem.columns.rows, start.point.coef.shape
        self._kinks = penalty.kinks(problem.width)
        thresholds, lower, upper = (
            np.tile(x, self._shape[0])
            for x in (self._kinks.thresholds, self._kinks.lower, self._kinks.upper)
        )
        spreads = problem.statistics.spreads
        usual = np.sqrt(np.where(spreads > 0, spreads, 1)) * (float(start.at.slope_rms.max()) or 1)
        forces = np.tile(usual, self._shape[0])  # about a row's slope times each column
        is_open = lower < upper
        masks = thresholds > 0, np.isfinite(lower), np.isfinite(upper)
        l1, below, above = (np.flatnonzero(mask & is_open) for mask in masks)
        self._share, self._held = 1 / rows, (_HELD * forces**2 * ~is_open).reshape(self._shape)
        self._entries = np.concatenate([l1, below, above])
        self._places = np.concatenate([0.0 * l1, lower[below], upper[above]])
        reach, first = thresholds[l1] / self._share, forces * math.sqrt(rows)
        low = np.concatenate([-reach, np.full(len(below), -np.inf), 0.0 * above])
        high = np.concatenate([reach, 0.0 * below, np.full(len(above), np.inf)])
        slopes = np.concatenate([0.0 * l1, -first[below], first[above]])
        residuals, product = self._residuals(start.point), start.at.objective
        self._terms = Terms(residuals, (low, high), 0.0, None, slopes, product)

    def _residuals(self, model: Vector) -> np.ndarray:
        return model.coef.take(self._entries) - self._places

    def _summed(self, values: np.ndarray) -> Vector:
        sums = self._share * np.bincount(self._entries, values, self._held.size)
        return Vector(sums.reshape(self._shape), np.zeros(self._shape[0]))

    def gradient(self) -> Vector:
        return self._summed(self._terms.slopes)

    def curvatures(self) -> Vector:
        found = np.empty(len(self._entries))
        self._terms.barrier.stiffnesses(found)
        return self._summed(found) + Vector(self._held, np.zeros(1))

    def aim(self, model: Vector, product: float) -> Vector:
        """`Barrier.aim`, as a gradient."""
        slopes = np.empty(len(self._entries))
        self._terms.barrier.aim(self._residuals(model), product, slopes)
        return self._summed(slopes)

    def follow(self, step: Vector) -> np.ndarray:
        """`Barrier.follow`."""
        return self._terms.barrier.follow(step.coef.take(self._entries))

    def forget_prediction(self) -> None:
        """The next `aim` then has no second-order term."""
        self._terms.changes[:] = 0

    def advance(self, length: float) -> None:
        self._terms.barrier.advance(length)

    def rounded(self, model: Vector, before: Vector, predicted: Vector) -> Vector:
        """Within the bounds, and at each kink that the step `predicted` at `before` was nearing."""
        apart, coef = np.abs(self._residuals(before)), model.coef.copy()
        ended = np.flatnonzero(~(np.abs(predicted.coef.take(self._entries)) < _STAYS * apart))
        ended = ended[np.argsort(-apart[ended], kind="stable")]  # so the nearest one stands
        coef.put(self._entries[ended], self._places[ended])
        return Vector(np.clip(coef, self._kinks.lower, self._kinks.upper), model.intercept)
