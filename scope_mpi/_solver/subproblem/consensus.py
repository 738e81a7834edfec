"""Coordinate ascent on the dual, in which all Workers sweep their own rows at once.

Left at that, each would cancel the others' moves in the frequent columns, and the sweeps would
crawl. So each column gets a proximal term toward its last value, as stiff as the rows near the
margin make it, and a Worker takes its share of that and of the penalty. The Workers agree on the
coefficients after every sweep. This is consensus ADMM, with one sweep for a local solve.
"""

import math
from dataclasses import replace

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns.spread import HeldVector
from scope_mpi._solver.passes.dual import NEAR
from scope_mpi._solver.passes.spread.sweeps import RankSweeps
from scope_mpi._solver.passes.sweeps import SweepWorker
from scope_mpi._solver.problem import Iterate, Problem
from scope_mpi._solver.subproblem.dual_ascent import FAR
from scope_mpi._solver.subproblem.held_gradient import HeldGradient

_PULL = 2.0  # the proximal term, over the curvature that the rows near the margin give a column
_INTERCEPTS_SHARE = 0.3  # of that: other columns together can stand in for the intercept
_HELD, _HELD_AT_FIRST = 0.1, 0.5  # the chance that a listed row at a bound will leave it
_READS = 6  # a round's sweeps read at most so many times the values of all rows
_MOST_SWEEPS = 200
_NO_COLUMNS = np.zeros(0, np.int64)


class Consensus(HeldGradient):
    def __init__(
        self, problem: Problem, penalty: Penalty, duals: Handle, seed: int, is_cold: bool
    ) -> None:
        """`duals` are `DualWorker`s. With `is_cold`, all their slopes are 0."""
        assert problem.columns.spread
        factors = None if penalty.l2_factors is None else 1 / penalty.l2_factors
        given = duals, 1 / (penalty.l2 * problem.total_weight), factors, seed
        self._workers = problem.team.create(SweepWorker, problem.workers, *given)
        self._sums = problem.columns.spread.new(1)
        super().__init__(problem, penalty, RankSweeps, self._workers, self._sums.key)
        self._far, self._sweeps, self._is_cold = NEAR, 0, is_cold

    def close(self) -> None:
        super().close()
        self._team.drop(self._workers)

    def at(self, point: Vector, afresh: bool) -> Iterate:
        """With the Workers' slopes. Unless `afresh`, they must have the point's margins."""
        point = self._spread.hold(point)
        at = self._evaluate(point, afresh, _NO_COLUMNS, has_slack=True)[0]
        return Iterate(point, replace(at, afresh=True))

    def ascend(self, latest: Iterate, goal: float) -> Iterate:
        """Sweep the rows that are near the margin, until the gap seems to be down to `goal`."""
        team, spread, problem, l2 = self._team, self._spread, self._problem, self._penalty.l2
        reached, far = spread.new(1), math.inf if self._is_cold else self._far
        keys = (spread.hold(vector).held.key for vector in (latest.point, latest.at.gradient))
        team.post(self._ranks, RankSweeps.begin, *keys, reached.key, far)
        intercept, imbalance = (
            float(latest.point.intercept[0]),
            float(latest.at.gradient.intercept[0]) / l2,
        )
        left = _READS * problem.columns.rows * problem.columns.row_length
        for sweep in range(_MOST_SWEEPS):
            if (
                not sweep or self._sweeps.bit_count() == 1
            ):  # the rows near the margin change ever less
                ease = self._weigh()
            given = intercept - ease * imbalance, far
            found = team.sum(self._ranks, RankSweeps.sweep, *given, out=np.empty(5))
            spread.add_up(self._sums)
            norm = float(team.sum(self._ranks, RankSweeps.agree, out=np.empty(1))[0])
            terms, squares, moved, read, change = found.tolist()
            imbalance += change
            intercept -= ease * imbalance
            gap = terms / problem.total_weight + l2 / 2 * norm
            gap += l2 * abs(imbalance) * bool(ease)  # about what it costs to balance the slopes
            far, left = FAR * math.sqrt(squares / (moved or 1)), left - read
            self._sweeps, self._is_cold = self._sweeps + 1, False
            if gap <= goal or left <= 0:
                break
        self._far = min(far, NEAR)
        return self.at(HeldVector(reached, np.array([intercept])), afresh=True)

    def _weigh(self) -> float:
        """Set each column's proximal term. Returns the inverse of the intercept's, over l2."""
        held = _HELD_AT_FIRST if self._is_cold else _HELD
        ease = self._problem.task.has_intercept / (_INTERCEPTS_SHARE * _PULL)
        curvature = self._team.sum(self._ranks, RankSweeps.add_curvatures, held, out=np.empty(1))[0]
        self._spread.add_up(self._sums)
        self._team.post(self._ranks, RankSweeps.set_rates, _PULL, ease)
        return ease / (float(curvature) or math.inf)
