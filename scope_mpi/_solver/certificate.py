"""The duality gap: a proven upper bound on P − P*, from the sums that a round has anyway.

The loss's slopes α are a dual point, and the gap is a sum of Fenchel-Young terms: one for each row,
which is zero at its own slope, and one for the penalty. With l2 alone that is ‖z‖²/(2·l2).

With an intercept, a dual point must have Σ s·α = 0. So some groups of slopes are scaled down, by a
factor of at least 1 − ρ. A row's term is convex in α and equals its loss at α = 0, so that costs at
most ρ·loss. It moves zⱼ by at most ρ·rms(α)·rms(xⱼ), by Cauchy-Schwarz. The search drives ρ to 0.

With l1 alone, a dual point must also have no |zⱼ| above l1. All slopes are scaled down to fit, at
the same kind of cost.
"""

import math

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Evaluation, Point, Problem

ROUNDING = 2e-15
"""The relative error of a computed objective. No gap is reported below it."""


def _scaling(at: Evaluation) -> float:
    """ρ: the most that a group of slopes must lose for all of them to add up to zero."""
    flows, imbalance = at.flows, at.intercept_gradient
    if not imbalance.any():
        return 0.0
    if len(imbalance) == 1:
        return min(abs(float(imbalance[0])) / float(np.abs(flows).max()), 1.0)
    # For softmax, `flows` generates a Markov chain on the classes. Its steady state is the factors.
    try:
        factors = np.append(1 - np.linalg.solve(flows[:-1, :-1].T, imbalance[:-1]), 1)
    except np.linalg.LinAlgError:
        return 1.0
    return float(1 - factors.min() / factors.max()) if factors.min() >= 0 else 1.0


class Certificate:
    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self._problem, self._penalty = problem, penalty
        self._rms, self._row_rms = None, 0.0
        if problem.task.has_intercept:
            squares = problem.moments.square
            self._rms = np.sqrt(squares) if penalty.l1 else None
            self._row_rms = math.sqrt(
                (squares if penalty.squares is None else squares / penalty.squares).sum()
            )

    def _l2_bound(self, at: Evaluation, norm: float, scaling: float) -> float:
        reach = norm + scaling * float(np.linalg.norm(at.slope_rms)) * self._row_rms
        return reach * reach / (2 * self._penalty.l2) + scaling * at.loss

    def _l1_bound(self, point: Point, at: Evaluation, scaling: float) -> float:
        l1, l2, scales = self._penalty.l1, self._penalty.l2, self._penalty.scales
        terms = np.array(
            [
                kernels().l1_terms(z, w, scales, self._rms, scaling * rms, l2, l1)
                for z, w, rms in zip(at.gradient, point.coef, at.slope_rms, strict=True)
            ]
        )
        fitting, (inner, excess) = l1 / max(terms[:, 0].max(), l1), terms[:, 1:].sum(axis=0)
        bound = fitting * inner + (1 - fitting * (1 - scaling)) * at.loss
        if l2:
            bound = min(bound, inner + excess / (2 * l2) + scaling * at.loss)
        return max(float(bound) + (at.objective - at.loss), 0.0)

    def gap(self, point: Point, at: Evaluation) -> float | None:
        """None where there is no penalty, and so no bound."""
        penalty = self._penalty
        if penalty.is_absent:
            return None
        if at.lower_bound is not None:
            return max(at.objective - at.lower_bound, 0.0) + ROUNDING * at.objective
        if penalty.l1:
            bound = self._l1_bound(point, at, _scaling(at))
        else:
            z = at.gradient if penalty.scales is None else at.gradient / penalty.scales
            bound = self._l2_bound(at, math.sqrt(kernels().dot(z, z)), _scaling(at))
        bound += at.slack
        # P* ≥ 0, since every loss is. That also stands in for a bound that is not a number.
        return (bound if bound < at.objective else at.objective) + ROUNDING * at.objective

    def price(
        self, at: Evaluation, columns: np.ndarray, gradient: np.ndarray, imbalance: float
    ) -> float:
        """About what this gradient on some columns, and on the intercept, adds to the gap."""
        penalty, side = self._penalty, float(np.abs(at.flows).max())
        scaling = min(imbalance / side, 1.0) if side > 0 else 0.0
        norm = float(np.linalg.norm(gradient / penalty.scales_of(columns)))
        if penalty.l2:
            return self._l2_bound(at, norm, scaling)
        return (scaling + norm / penalty.l1) * at.objective if penalty.l1 else 0.0

    def correlation(self, at: Evaluation) -> float:
        """The largest correlation of the slopes with a column: a gradient that has no units."""
        moments, rms = self._problem.moments, at.slope_rms[:, None]
        if not rms.all():
            return 0.0
        gradient, spread = at.gradient, moments.square
        if self._problem.task.has_intercept:
            gradient = gradient - at.intercept_gradient[:, None] * moments.mean
            spread = moments.variance
        by_column = np.abs(gradient) / (rms * np.sqrt(np.where(spread > 0, spread, 1)))
        by_intercept = np.abs(at.intercept_gradient / rms[:, 0])
        return float(max(by_column.max(initial=0), by_intercept.max(), at.slack / at.objective))
