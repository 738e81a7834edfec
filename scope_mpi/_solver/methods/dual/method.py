"""When the hinges turn from the usual rounds to the dual ones, and back.

A sweep of the dual gains about as much as a round does, and reads only the rows that are near the
margin. But it runs on one core, and it crawls where rows are long against the penalty. Sweeps on
each Worker's own rows would undo each other's work on the frequent columns.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from scope_mpi._data.memory import budget
from scope_mpi._objective.penalty import Penalty
from scope_mpi._options.settings import Settings
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.curvature.work import Work
from scope_mpi._solver.master import Iterate, Method, Start
from scope_mpi._solver.methods.dual.rounds import FIRST_FAR, DualRounds
from scope_mpi._solver.methods.dual.worker import DualWorker
from scope_mpi._solver.problem import Problem

_LONGEST_ROW = 200.0  # its squared length, over l2 times the total weight
# So many gain as much as a round, by whether the loss has a true corner, which slows the rounds.
_SWEEPS_A_ROUND = {True: 0.3, False: 1.0}
_FIRST_LOOK = 2  # rounds, before the margins say which rows are near
_SPAN, _SLOW = 4, 0.5  # so many rounds must leave less than this share of the gap
_NEARLY_THERE = 10  # times tol: from there, slow sweeps still beat starting anew with other rounds
_GROWN = 1.5  # times the rows that the Master may take at first


def suits(problem: Problem, penalty: Penalty, work: Work) -> bool:
    loss, columns = problem.task.loss, problem.columns
    is_wide = 0 < work.most_columns < problem.width and not (columns.dense or columns.is_on_disk)
    if not (loss.is_flat_past_margin and is_wide and penalty.l2 and penalty.is_smooth):
        return False
    if len(penalty.free):
        return False
    squares, factors = problem.moments.square, penalty.l2_factors
    length = float((squares if factors is None else squares / factors).sum())
    return 0 < length <= _LONGEST_ROW * penalty.l2 * problem.total_weight


class DualMethod:
    """For a problem that it `suits`. `usual` makes the method that it stands in for."""

    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        settings: Settings,
        certificate: Certificate,
        work: Work,
        usual: Callable[[], Method[Any]],
    ) -> None:
        self._problem, self._team, self._work, self._make_usual = problem, problem.team, work, usual
        self._workers = self._team.create(DualWorker, problem.workers)
        self._given = problem, penalty, settings, certificate, self._workers
        self._usual: Method[Any] | None = None
        self._dual: DualRounds | None = None
        self._tol = settings.tol
        self._gaps: list[float] = []
        self._rounds, self._room = 0, budget.room_for_near_rows()

    def close(self) -> None:
        if self._usual:
            self._usual.close()
        self._team.drop(self._workers)

    def begin(self, start: Start) -> Iterate:
        columns = self._problem.columns
        if not self._pays(columns.rows, columns.rows * columns.row_length):
            return self._begin_usual(start)
        return self._begin_dual(start)

    def _begin_usual(self, start: Start) -> Iterate:
        self._dual, self._usual = None, self._make_usual()
        return self._usual.begin(start)

    def _begin_dual(self, start: Start) -> Iterate:
        self._problem.set_margins(start.point)
        self._usual, self._dual = None, DualRounds(*self._given)
        return self._dual.begin_at(start.point, start.notes.get("lower_bound", 0.0))

    def update(self, current: Iterate, round_number: int, may_end: bool) -> Iterate:
        self._rounds += 1
        if self._dual and self._should_leave(self._dual, current.at.objective):
            current = self._begin_usual(Start(current.point, notes=current.notes))
        elif self._usual and not (self._gaps or may_end) and self._should_take():
            self._usual.close()
            current = self._begin_dual(Start(current.point, notes=current.notes))
        if self._usual:
            return self._usual.update(current, round_number, may_end)
        assert self._dual
        reached = self._dual.update(current)
        self._gaps.append(reached.at.objective - (reached.at.lower_bound or 0.0))
        return reached

    def _pays(self, rows: float, values: float) -> bool:
        sweeps = _SWEEPS_A_ROUND[self._problem.task.loss.needs_smoothing]
        is_faster = sweeps * self._work.sweep(rows, values) <= self._work.local_round
        return is_faster and budget.for_near_rows(rows, values) <= self._room

    def _should_take(self) -> bool:
        if self._rounds <= _FIRST_LOOK:
            return False
        near = self._team.sum(self._workers, DualWorker.count_near, FIRST_FAR, out=np.empty(2))
        return self._pays(*near)

    def _should_leave(self, dual: DualRounds, objective: float) -> bool:
        """It never comes back."""
        gaps = self._gaps
        is_slow = len(gaps) > _SPAN and not gaps[-1] < _SLOW * gaps[-1 - _SPAN]
        is_slow = is_slow and gaps[-1] > _NEARLY_THERE * self._tol * objective
        return is_slow or budget.for_near_rows(dual.rows, dual.values) > _GROWN * self._room
