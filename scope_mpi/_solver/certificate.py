"""The duality gap: a proven upper bound on P − P*, from the sums that a round has anyway.

The loss's slopes α are a dual point, and the gap is a sum of Fenchel-Young terms: one for each row,
which is zero at its own slope, and one for the penalty, ‖z‖²/(2·l2).

With an intercept, a dual point must have Σ s·α = 0. So the slopes on the heavier side are scaled by
1 − ρ. A row's term is convex in α and equals its loss at α = 0, so that costs at most ρ·loss. It
moves zⱼ by at most ρ·rms(α)·rms(xⱼ), by Cauchy-Schwarz. The search drives ρ to nearly zero.
"""

import math

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Evaluation, Point, Problem

ROUNDING = 2e-15
"""The relative error of a computed objective. No gap is reported below it."""


class Certificate:
    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self._problem, self._penalty = problem, penalty
        has_intercept = problem.task.has_intercept
        self._column_rms = math.sqrt(problem.moments.square.sum()) if has_intercept else 0.0

    def _scaling(self, at: Evaluation, imbalance: float) -> float:
        """ρ, for a sum of slopes this far from zero."""
        side = float(np.abs(at.flows).max())
        return min(imbalance / side, 1.0) if side > 0 else 0.0

    def _bound(self, at: Evaluation, norm: float, scaling: float) -> float:
        reach = norm + scaling * float(at.slope_rms[0]) * self._column_rms
        return reach * reach / (2 * self._penalty.l2) + scaling * at.loss

    def gap(self, point: Point, at: Evaluation) -> float | None:
        """None where there is no penalty, and so no bound."""
        if not self._penalty.l2:
            return None
        norm = math.sqrt(kernels().dot(at.gradient, at.gradient))
        bound = self._bound(at, norm, self._scaling(at, abs(float(at.intercept_gradient[0]))))
        return min(bound, at.objective) + ROUNDING * at.objective  # P* ≥ 0, since every loss is

    def price(
        self, at: Evaluation, columns: np.ndarray, gradient: np.ndarray, imbalance: float
    ) -> float:
        """About what this gradient on some columns, and on the intercept, adds to the gap."""
        if not self._penalty.l2:
            return 0.0
        return self._bound(at, float(np.linalg.norm(gradient)), self._scaling(at, imbalance))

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
        return float(max(by_column.max(initial=0), np.abs(at.intercept_gradient / rms[:, 0]).max()))
