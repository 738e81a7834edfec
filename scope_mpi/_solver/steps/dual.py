"""For the hinges: the Master sweeps the dual over the rows that are near the margin.

A sweep gains about as much as a local round does, and reads few rows. It runs on one core, since
sweeps on each Worker's own rows would undo each other's work on the frequent columns. The Workers
sum the slopes anew for the gap, so the proof does not rest on the sweeps.
"""

from dataclasses import replace

import numpy as np

from scope_mpi._data.memory import budget
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.dual import DualWorker
from scope_mpi._solver.problem import Iterate, Problem, Start
from scope_mpi._solver.steps.protocol import Context, Step, Turn, better
from scope_mpi._solver.subproblem.dual_ascent import DualAscent

_GOALS_SHARE = 0.5  # of the tolerance
_A_ROUNDS_GAIN = 1e-3  # of the gap: by then, rows that have left the sweeps may need to return
_GROWN = 1.5  # times the rows that the Master may take at first


def count_near(problem: Problem) -> tuple[float, float]:
    """The rows that the Master would take at the cached margins, and their values."""
    workers = problem.team.create(DualWorker, problem.workers)
    rows, values = problem.team.sum(workers, DualWorker.count_near, out=np.empty(2))
    problem.team.drop(workers)
    return rows, values


class DualStep(Step):
    def __init__(self, context: Context) -> None:
        self._context, self._problem, self._team = context, context.problem, context.problem.team
        self._workers = self._team.create(DualWorker, self._problem.workers)
        self._ascent = DualAscent(
            self._problem, context.penalty, self._workers, context.settings.seed
        )
        self._latest: Iterate

    def close(self) -> None:
        self._team.drop(self._workers)

    def begin(self, start: Start) -> Iterate:
        self._problem.set_margins(start.point)
        if not start.point.is_constant_model():
            self._team.post(self._workers, DualWorker.guess_slopes)
        gap = self._evaluate(start.point, None)
        return better(replace(self._latest, notes=start.notes), self._latest, gap)

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        ascent, objective, bound = self._ascent, current.at.objective, current.at.lower_bound or 0.0
        goal = max(
            _GOALS_SHARE * self._context.tol * objective, _A_ROUNDS_GAIN * (objective - bound)
        )
        point = ascent.ascend(self._latest, goal, may_shrink=bound > 0)
        gap = self._evaluate(point, ascent.slopes())
        is_full = budget.for_near_rows(ascent.rows, ascent.values) > _GROWN * budget.MOST_NEAR
        return replace(better(current, self._latest, gap), is_stuck=is_full)

    def _evaluate(self, point: Vector, slopes: list[np.ndarray] | None) -> float | None:
        """The point becomes the latest. Returns its gap. With no `slopes`, it has its margins."""
        ask = self._problem.asking(self._workers, DualWorker.evaluate, slopes)
        at = self._problem.evaluate_at_slopes(point, self._context.penalty, ask, slopes is None)
        self._latest = Iterate(point, at)
        return self._context.certificate.gap(point, at)
