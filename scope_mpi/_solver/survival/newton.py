"""The Master's loop for Cox regression: a step, a halving line search, and the gap."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scope_mpi._data.memory.budget import BLOCK_COLUMNS, DENSE_SET_SHARE
from scope_mpi._objective.gap import ColumnwiseGapTerm, DualPoint, GapTerm
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.certificate.stopping import Reason
from scope_mpi._solver.master import Solution
from scope_mpi._solver.rounding import ROUNDING, WITHIN_ROUNDING
from scope_mpi._solver.survival import steps
from scope_mpi._solver.survival.likelihood import PartialLikelihood, Visit
from scope_mpi._solver.survival.risks import FARTHEST
from scope_mpi._solver.survival.steps import BlockStep

DEPENDENT = 1e-11  # of a column's usual curvature: if earlier ones leave less, it stays at 0
_ALL_AT_ONCE = 128  # columns: with no more, a working set saves nothing
_SPARE = 0.25  # of the active columns: so many more join a working set before they must
_WORTH_SINGLE = 1e9  # operations in a block
_LONG = 16  # rounds: after so many, as on the way to a runaway, only an exact block is trusted
_MOST_INNER = 25  # steps on a copy of the working set, in one round
_SUFFICIENT, _MOST_HALVINGS = 1e-4, 50
_UNSEEN = 1e-13  # of the loss: a smaller gain is lost in its rounding
_PATIENCE = 12  # rounds in which neither the objective nor the gap improves
# Newton's decrement, as a share of the events. The coefficients are only as near as its root.
_OF_SQUARED_TOL, _LEAST_DECREMENT, _RUNAWAY = 1e-4, 1e-20, 1e-11


def independent_columns(
    likelihood: PartialLikelihood, hessian: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Whether each adds something to those before it, in the input's order."""
    from scope_mpi._solver.terms.coordinates import independent  # SciPy is slow to import

    problem = likelihood.problem
    order, found = np.argsort(problem.columns.numbers(columns)), np.empty(len(columns), bool)
    least = DEPENDENT * likelihood.event_share * problem.statistics.spreads[columns]
    found[order] = independent(hessian[np.ix_(order, order)], least[order])[0]
    return found


class Newton:
    """It solves one task, for any number of penalties, and keeps its block between them."""

    def __init__(self, likelihood: PartialLikelihood) -> None:
        self.likelihood, self._spreads = likelihood, likelihood.problem.statistics.spreads
        self._block: BlockStep | None = None
        self._is_focused = self._is_near = self._is_long = False
        self._dependent: dict[bytes, np.ndarray] = {}
        self.is_used = self._spreads > 0
        """Whether each column could move in the last solve."""
        self.separating = self.dependent = np.zeros(0, np.int64)
        """Of the last solve: the free columns that leave no optimum, and those that add nothing."""

    def _take(self, penalty: Penalty, coef: np.ndarray) -> np.ndarray:
        """Returns the start: within the bounds, and best for the columns that say nothing."""
        width, self._penalty = len(coef), penalty
        self._kinks, self._ridge = kinks, ridge = penalty.kinks(width), penalty.ridge(width).coef[0]
        is_plain = penalty.bounds is None and not len(penalty.free)
        self._term: GapTerm | ColumnwiseGapTerm = (
            GapTerm(penalty, None)
            if is_plain and not (penalty.l1 and penalty.prior is not None)
            else ColumnwiseGapTerm(penalty, self._spreads)
        )
        self._is_free = (ridge == 0) & (kinks.thresholds == 0) & (self._spreads > 0)
        self.is_used, self.separating = self._spreads > 0, np.zeros(0, np.int64)
        self.dependent = self._dependent_among(self._is_free)
        self.is_used[self.dependent] = False
        prior = np.zeros(width) if penalty.prior is None else penalty.prior[0]
        pulled = np.maximum(np.abs(prior) - kinks.thresholds / np.where(ridge > 0, ridge, 1), 0)
        idle = np.sign(prior) * pulled * (ridge > 0)
        if self._block:
            self._block.begin()
        return np.clip(np.where(self.is_used, coef, idle), kinks.lower, kinks.upper)

    def _dependent_among(self, is_free: np.ndarray) -> np.ndarray:
        """It is judged at 0, since far along a runaway every column seems to say nothing.

        With late entry, a column may tell only the time, and bins would hide that.
        """
        columns = np.flatnonzero(
            is_free & np.isinf(self._kinks.lower) & np.isinf(self._kinks.upper)
        )
        if not 0 < len(columns) <= BLOCK_COLUMNS:
            return columns[:0]
        if (key := columns.tobytes()) not in self._dependent:
            is_exact = self.likelihood.sets.slots.has_entries or not self._is_dear(columns)
            zero = self.likelihood.visit(np.zeros(len(is_free)))
            self._make_block(zero, columns, "exact" if is_exact else "coarse")
            assert self._block
            is_kept = independent_columns(self.likelihood, self._block.hessian, columns)
            self._dependent[key] = columns[~is_kept]
            self._block = self._block if is_kept.all() else None
        return self._dependent[key]

    def _is_dear(self, columns: np.ndarray) -> bool:
        return self.likelihood.problem.columns.rows * len(columns) ** 2 > _WORTH_SINGLE

    def _make_block(self, at: Visit, columns: np.ndarray, kind: steps.Kind) -> None:
        self._block, known = None, self.likelihood.focused  # so that two are never held at once
        self._block = BlockStep(self.likelihood, at, columns, kind)
        problem, is_whole = self.likelihood.problem, not np.delete(at.coef, columns).any()
        is_few = len(columns) <= DENSE_SET_SHARE * problem.width and not self._penalty.is_smooth
        self._is_focused = is_whole and is_few and problem.columns.dense
        if self._is_focused and not (known is not None and np.array_equal(known, columns)):
            self.likelihood.focus(columns)

    def _value(self, coef: np.ndarray) -> float:
        return self._penalty.value(Vector(coef[None], np.zeros(1)))

    def _gradient(self, at: Visit, is_focused: bool = False) -> np.ndarray:
        """With the l2 term."""
        found = self.likelihood.gradient(at, is_focused)
        return found + self._penalty.l2 * self._penalty.weigh(at.coef[None])[0]

    def _gap(self, at: Visit, gradient: np.ndarray, tol: float) -> float:
        """The slopes are a point of the dual. With no slopes, its value is the least loss.

        A tighter bound takes a pass, and so is found only where it may come within `tol`.
        """
        dual = DualPoint(np.sqrt([self.likelihood.event_share]), 0.0, max(at.loss, 0.0))
        value, given = self._value(at.coef), (at.coef[None], gradient[None])
        whole = dual.loss + value
        if isinstance(self._term, ColumnwiseGapTerm) and self._term.imbalance(*given, dual).any():
            return whole
        gap, thresholds = self._term.bound(*given, value, dual), self._kinks.thresholds
        if self._penalty.l1 and gap > tol * whole:
            slopes = np.abs(gradient - self._ridge * self._penalty.from_prior(at.coef[None])[0])
            share = 1 - 1 / np.max(slopes / np.where(thresholds > 0, thresholds, np.inf), initial=1)
            if gap - share * dual.loss <= tol * whole:
                dual = replace(dual, loss=min(dual.loss, self.likelihood.scaling_cost(at, share)))
                gap = self._term.bound(*given, value, dual)
        return min(whole, gap) + ROUNDING * whole

    def _working_set(self, coef: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
        """The columns for a block. None if too many must move."""
        used, kinks = np.flatnonzero(self.is_used), self._kinks
        if self._penalty.is_smooth or len(used) <= _ALL_AT_ONCE:
            return used if len(used) <= BLOCK_COLUMNS else None
        is_active = (kinks.is_active(coef) | (coef != 0)) & self.is_used
        is_pushed = (kinks.subgradient(coef, gradient) != 0) & self.is_used & ~is_active
        active, pushed = int(is_active.sum()), int(is_pushed.sum())
        if self._block and not self._block.is_stale:
            own = self._block.columns
            if (is_active | is_pushed)[own].sum() == active + pushed and self.is_used[own].all():
                return own
        size = active + min(pushed, active + _ALL_AT_ONCE) + int(_SPARE * (active + _ALL_AT_ONCE))
        if 1.2 * size >= len(used) and len(used) <= BLOCK_COLUMNS:
            return used
        if active + min(pushed, _ALL_AT_ONCE) > BLOCK_COLUMNS:
            return None
        units = np.where(kinks.thresholds > 0, kinks.thresholds, np.sqrt(self._spreads))[used]
        urges = np.where(is_active[used], np.inf, np.abs(gradient[used]) / units + is_pushed[used])
        return np.sort(used[np.argpartition(-urges, (size := min(size, BLOCK_COLUMNS)) - 1)[:size]])

    def _step(self, at: Visit, gradient: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        if columns is None:
            self._block, self._is_focused, kinks = None, False, self._kinks
            pushed = kinks.subgradient(at.coef, gradient)
            is_free = (kinks.is_active(at.coef) | (pushed != 0)) & self.is_used
            step = steps.by_products(self.likelihood, at, pushed, self._ridge, is_free)
            return step * (kinks.is_active(at.coef) | (step * pushed < 0))
        if not len(columns):
            return 0 * gradient
        block = self._block
        is_spent = not block or block.is_stale or (self._is_long and not block.is_exact)
        if is_spent or (block and not np.array_equal(block.columns, columns)):
            has_failed = bool(block and block.is_stale and not block.is_exact and self._is_near)
            is_single = self._is_dear(columns) and not (has_failed or self._is_long)
            self._make_block(at, columns, "single" if is_single else "exact")
        assert self._block
        return self._block.step(at.coef, gradient, self._kinks, self._ridge)

    def _promise(self, coef: np.ndarray, gradient: np.ndarray, step: np.ndarray) -> float:
        rises = self._kinks.thresholds @ self._kinks.rises(coef, step) if self._penalty.l1 else 0
        return -float(gradient @ step + rises)

    def _moved(self, at: Visit, gradient: np.ndarray, step: np.ndarray) -> Visit | None:
        """By the longest of the halved steps that gains enough; None if none does."""
        before, kinks, block = at.loss + self._value(at.coef), self._kinks, self._block
        noise = _UNSEEN * (abs(before) + self.likelihood.event_share)
        low, high = (kinks.lower, kinks.upper) if block else kinks.piece(at.coef, step)[1:]
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            coef = np.clip(at.coef + length * step, low, high)
            if self._penalty.bounds is not None:
                ends = (Vector(x[None], np.zeros(1)) for x in (coef, at.coef))
                coef = self._penalty.confine(*ends).coef[0]
            if np.array_equal(coef, at.coef):
                break
            promised = self._promise(at.coef, gradient, coef - at.coef)
            reached = self.likelihood.visit(coef, self._is_focused)
            if reached.loss + self._value(coef) <= before - _SUFFICIENT * promised + noise:
                self._is_near = (
                    length == 1 and promised < _RUNAWAY**0.5 * self.likelihood.event_share
                )
                if block:
                    now, then = (
                        self.likelihood.gradient(x, self._is_focused) for x in (reached, at)
                    )
                    block.learn(coef - at.coef, now - then, promised, length)
                return reached
        return None

    def _on_the_copy(self, at: Visit, tol: float) -> Visit:
        """More steps on the working set alone, until it is solved or its block is stale."""
        for _ in range(_MOST_INNER):
            gradient = self._gradient(at, is_focused=True)
            assert self._block
            if self._gap(at, gradient, tol) <= tol * (at.loss + self._value(at.coef)):
                break
            step = self._step(at, gradient, self._block.columns)
            if (reached := self._moved(at, gradient, step)) is None:
                break
            at = reached
        return at

    def _runs_away(self, sizes: list[float]) -> bool:
        """Whether the free columns' steps stay long. Near an optimum they would shrink fast."""
        least = 1e-3 / self.likelihood.problem.columns.rows
        return len(sizes) > 3 and sizes[-1] > max(least, sizes[-4] / 4)

    def _solution(
        self, at: Visit, rounds: int, gap: float | None, reason: Reason | None
    ) -> Solution:
        """The intercept is 0, unless the relative hazards would then overflow."""
        centre, least = self.likelihood.centre(at.coef), self.likelihood.sets.least_loss
        point = Vector(at.coef[None], np.array([-centre if abs(centre) > FARTHEST else 0.0]))
        objective = at.loss + self._value(at.coef) + least / self.likelihood.weight
        return Solution(point, reason, rounds, "risk_sets", objective, gap, {})

    def solve(
        self,
        penalty: Penalty,
        start: tuple[np.ndarray, int],
        limits: tuple[float, int],
        report: Callable[[Solution], None],
    ) -> Solution:
        """`start` has the coefficients and the earlier rounds. `limits` are tol and rounds."""
        (tol, most), share, self._is_near = limits, self.likelihood.event_share, False
        at, sizes = self.likelihood.visit(self._take(penalty, start[0])), list[float]()
        best, improved_at, is_stuck = (math.inf, math.inf), start[1], False
        for rounds in itertools.count(start[1]):
            gradient, whole = self._gradient(at), at.loss + self._value(at.coef)
            gap = None if penalty.is_absent else self._gap(at, gradient, tol)
            report(self._solution(at, rounds, gap, None))
            if tol and gap is not None and gap <= tol * whole:
                return self._solution(at, rounds, gap, Reason.CONVERGED)
            self._is_long = rounds - start[1] >= _LONG
            step = self._step(at, gradient, self._working_set(at.coef, gradient))
            promised = self._promise(at.coef, gradient, step)
            reaches = step**2 * self._spreads * self._is_free
            sizes.append(float(reaches.sum()))
            distance = promised if gap is None else gap
            if whole < best[0] - _UNSEEN * whole or distance < 0.9 * best[1]:
                best, improved_at = (whole, min(distance, best[1])), rounds
            is_stuck |= rounds - improved_at >= _PATIENCE
            reason = Reason.MAX_ROUNDS if rounds >= most else None
            if tol and (is_stuck or promised <= _RUNAWAY * share) and self._runs_away(sizes):
                self.separating = np.flatnonzero(reaches > 0.01 * reaches.max())
                reason = Reason.SEPARATED
            elif (
                tol
                and gap is None
                and promised
                <= share * max(_OF_SQUARED_TOL * tol**2, _LEAST_DECREMENT, is_stuck * _UNSEEN)
            ):
                reason = Reason.CONVERGED
            elif tol and is_stuck:
                is_rounding = distance <= WITHIN_ROUNDING * whole
                reason = Reason.ROUNDING if is_rounding else Reason.NO_PROGRESS
            if reason:
                return self._solution(at, rounds, gap, reason)
            if (reached := self._moved(at, gradient, step)) is None:
                is_stuck, self._block = self._block is None or rounds > improved_at, None
                self._is_focused = False
            else:
                at = self._on_the_copy(reached, tol / 2) if self._is_focused else reached
        raise AssertionError
