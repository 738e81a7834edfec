"""The duality gap: a proven upper bound on P − P*, from the sums that a round has anyway.

The loss's slopes α are a dual point, and the gap is a sum of Fenchel-Young terms: one for each row,
which is zero at its own slope, and the penalty's `GapTerm`.

With an intercept, a dual point must have Σ s·α = 0. So some groups of slopes are scaled down, by a
factor of at least 1 − ρ. A row's term is convex in α and equals its loss at α = 0, so that costs at
most ρ·loss. Slopes that add up to zero do not see a column's mean, so the rest of that cost goes by
its variance alone.

A free column's gradient must be zero too. No scaling does that, so the gap then waits for a
`Correction`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

import numpy as np

from scope_mpi._objective.gap import ColumnwiseGapTerm, DualPoint, GapTerm
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.problem import Evaluation, Problem
from scope_mpi._solver.rounding import ROUNDING

_MOST_OF_THE_GAP = 0.5
_OUT_OF_SCALE = 1e3  # times a usual column's values


def _scaling(at: Evaluation) -> float:
    """ρ: the most that a group of slopes must lose for all of them to add up to zero."""
    flows, imbalance = at.flows, at.gradient.intercept
    if not imbalance.any():
        return 0.0
    if len(imbalance) == 1:
        return min(abs(float(imbalance[0])) / float(np.abs(flows).max()), 1.0)
    factors = balancing_factors(flows, imbalance)
    return 1.0 if factors is None else float(1 - factors.min())


def balancing_factors(flows: np.ndarray, imbalance: np.ndarray) -> np.ndarray | None:
    """For softmax: on each class's rows, so that the slopes add up to zero. The largest is 1.

    `flows` generates a Markov chain on the classes, and they are its steady state.
    """
    try:
        factors = np.append(1 - np.linalg.solve(flows[:-1, :-1].T, imbalance[:-1]), 1)
    except np.linalg.LinAlgError:
        return None
    return factors / factors.max() if factors.min() >= 0 else None


def _dual_point(at: Evaluation) -> DualPoint:
    return DualPoint(at.slope_rms, _scaling(at), at.loss)


class Certificate:
    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self.problem, self.penalty, self.has_gap = problem, penalty, not penalty.is_absent
        outline = problem.statistics.outline_for(penalty)
        spreads, centred = outline.moments.square, outline.off_centre(problem.task.has_intercept)
        if len(centred):
            spreads = spreads.copy()
            spreads[centred] = outline.moments.of(centred).variance
        if outline.columns is not None:  # an even penalty needs only their sum
            spreads = np.append(spreads, outline.rest)
        self._term: GapTerm | ColumnwiseGapTerm
        has_both = penalty.l1 and penalty.prior is not None
        if has_both or penalty.bounds is not None or len(penalty.free):
            self._term = ColumnwiseGapTerm(penalty, spreads)
        elif penalty.is_absent:
            self._term = GapTerm(Penalty(0.0), None)
        else:
            self._term = GapTerm(penalty, spreads if problem.task.has_intercept else None)
        self._gaps: WeakKeyDictionary[Evaluation, tuple[float, bool]] = WeakKeyDictionary()

    def gap(self, point: Vector, at: Evaluation) -> float | None:
        """None where there is no penalty, and so no bound."""
        if not self.has_gap:
            return None
        if at.lower_bound is not None:
            return max(at.objective - at.lower_bound, 0.0) + ROUNDING * at.objective
        # P* ≥ 0, since every loss is. That also stands in for a bound that is not a number.
        proved = at.objective if at.proved_gap is None else min(at.objective, at.proved_gap)
        own, is_proved = self._own(point, at)
        return (min(proved, own) if is_proved else proved) + ROUNDING * at.objective

    def own_gap(self, point: Vector, at: Evaluation) -> float:
        """The gap at the point's own slopes, however large. There must be a penalty.

        With free columns it is only about what a `Correction` would prove.
        """
        return self._own(point, at)[0]

    def awaits_balance(self, point: Vector, at: Evaluation, tol: float, may_end: bool) -> bool:
        """Whether it is time to correct the free columns' gradient."""
        if not len(self.penalty.free) or at.proved_gap is not None:
            return False
        own, is_proved = self._own(point, at)
        return not is_proved and own < (1 if may_end else tol) * at.objective

    def _own(self, point: Vector, at: Evaluation) -> tuple[float, bool]:
        if at.squared_norm is not None and isinstance(self._term, GapTerm):
            return self._term.l2_bound(math.sqrt(at.squared_norm), _dual_point(at)) + at.slack, True
        if at not in self._gaps:  # the policy and the stopping test both ask
            with self._centred(at) as gradient:
                gap, left = self.bound(point, at, gradient), self.imbalance(point, at, gradient)
            if left.any():
                curvatures = self.problem.statistics.curvatures[self.penalty.free]
                gap += float((left**2 / np.where(curvatures > 0, 2 * curvatures, np.inf)).sum())
            self._gaps[at] = gap, not left.any()
        return self._gaps[at]

    @contextmanager
    def _centred(self, at: Evaluation) -> Iterator[Vector]:
        """In place for the while, since a copy of all columns would cost more than the gap."""
        gradient, centred = at.gradient.coef, self.problem.statistics.off_centre
        before = gradient[:, centred]
        gradient[:, centred] -= (
            at.gradient.intercept[:, None] * self.problem.statistics.moments.mean[centred]
        )
        try:
            yield at.gradient
        finally:
            gradient[:, centred] = before

    def bound(self, point: Vector, at: Evaluation, centred: Vector) -> float:
        """The gap at `at`'s slopes, provided that they have no `imbalance`.

        `centred` is their z, with the `off_centre` columns centred.
        """
        value = at.objective - at.loss
        return self._term.bound(point.coef, centred.coef, value, _dual_point(at)) + at.slack

    def imbalance(self, point: Vector, at: Evaluation, centred: Vector) -> np.ndarray:
        """The gradient that is left on the free columns."""
        if isinstance(self._term, GapTerm) or not len(self.penalty.free):
            return np.zeros(0)
        return self._term.imbalance(point.coef, centred.coef, _dual_point(at))

    def price(
        self, at: Evaluation, columns: np.ndarray, gradient: np.ndarray, imbalance: float
    ) -> float:
        """About what this gradient on some columns, and on the intercept, adds to the gap."""
        side = float(np.abs(at.flows).max())
        dual = DualPoint(at.slope_rms, min(imbalance / side, 1.0) if side > 0 else 0.0, at.loss)
        return self._term.estimate(columns, gradient, at.objective, dual)

    def distance(self, point: Vector, at: Evaluation) -> float:
        """What a solve must bring down: the gap as a share of the objective, however large."""
        if not self.has_gap:
            return self.correlation(point, at)
        gap = self.own_gap(point, at) if at.lower_bound is None else at.objective - at.lower_bound
        return gap / (at.objective or 1)

    def gap_beyond(self, columns: np.ndarray, point: Vector, at: Evaluation) -> float:
        """What the gap would be, if these columns and the intercept had a perfect gradient."""
        gradient = self.problem.centring.gradient(at.gradient, point, self.penalty)
        own = gradient.take(columns)
        held = own - self.penalty.kinks_of(columns).subgradient(point.take(columns), own)
        return self.bound(point, at.balanced(), gradient.with_columns(columns, held))

    def correlation(self, point: Vector, at: Evaluation) -> float:
        """The largest correlation of the slopes with a column: a gradient that has no units."""
        moments, rms = self.problem.statistics.moments, at.slope_rms[:, None]
        if not rms.all():
            return 0.0
        gradient, spread = at.gradient.coef, moments.square
        if self.problem.task.has_intercept:
            gradient = gradient - at.gradient.intercept[:, None] * moments.mean
            spread = moments.variance
        if self.penalty.bounds is not None:
            gradient = self.penalty.kinks(len(spread)).subgradient(point.coef, gradient)
        by_column = np.abs(gradient) / (rms * np.sqrt(np.where(spread > 0, spread, 1)))
        by_intercept = np.abs(at.gradient.intercept / rms[:, 0])
        return float(max(by_column.max(initial=0), by_intercept.max(), at.slack / at.objective))


def unscaled_column(problem: Problem, penalty: Penalty, point: Vector) -> tuple[int, float] | None:
    """One that is out of all scale and holds most of the gradient; and the size of its values."""
    at = problem.evaluate(point, penalty)
    sizes = np.sqrt(problem.statistics.moments.square)
    gradient = at.gradient.coef - at.gradient.intercept[:, None] * problem.statistics.moments.mean
    rest = penalty.kinks(problem.width).subgradient(point.coef, gradient)
    factors = penalty.l2_factors_of(np.arange(problem.width))
    shares = (rest**2).sum(axis=0) / np.where(factors > 0, factors, np.inf)
    worst = int(shares.argmax())
    usual = min(float(np.median(sizes[sizes > 0])), 1.0) if sizes.any() else 1.0
    is_to_blame = shares[worst] > _MOST_OF_THE_GAP * shares.sum()
    origin = float(problem.columns.origins @ (problem.columns.shifted == worst))
    size = float(np.hypot(sizes[worst], origin))  # as the user has the column
    return (worst, size) if is_to_blame and sizes[worst] > _OUT_OF_SCALE * usual else None
