"""For the hinges: sweeps of the dual over the rows that are near the margin.

A sweep gains about as much as a local round does, and reads few rows. While those are many, all
Workers sweep their own at once. Once one core is faster, the Master takes them over, since it needs
fewer sweeps. The Workers sum the slopes anew for the gap, so the proof does not rest on the sweeps.
"""

from dataclasses import replace

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.memory import budget
from scope_mpi._objective.vector import Vector
from scope_mpi._solver import policy
from scope_mpi._solver.passes.dual import DualWorker
from scope_mpi._solver.problem import Iterate, Problem, Start
from scope_mpi._solver.steps.protocol import Context, Step, Turn, better
from scope_mpi._solver.subproblem.consensus import Consensus
from scope_mpi._solver.subproblem.dual_ascent import DualAscent

_GOALS_SHARE = 0.5  # of the tolerance
_A_ROUNDS_GAIN = 1e-3  # of the gap: by then, rows that have left the sweeps may need to return
_GROWN = 1.5  # times the rows that the Master may take at first


def _near(team: Team, workers: Handle, guesses: bool) -> tuple[float, float]:
    rows, values = team.sum(workers, DualWorker.count_near, guesses, out=np.empty(2))
    return rows, values


def count_near(problem: Problem) -> tuple[float, float]:
    """The rows that the Master would take at the cached margins, and their values."""
    workers = problem.team.create(DualWorker, problem.workers)
    found = _near(problem.team, workers, guesses=True)
    problem.team.drop(workers)
    return found


class DualStep(Step):
    def __init__(self, context: Context) -> None:
        self._context, self._problem, self._team = context, context.problem, context.problem.team
        self._workers = self._team.create(DualWorker, self._problem.workers)
        self._given = self._problem, context.penalty, self._workers, context.settings.seed
        self._ascent = DualAscent(*self._given)
        self._consensus: Consensus | None = None
        self._latest: Iterate

    def close(self) -> None:
        if self._consensus:
            self._consensus.close()
        self._team.drop(self._workers)

    def begin(self, start: Start) -> Iterate:
        traits, is_cold = self._context.traits, start.point.is_constant_model()
        self._problem.set_margins(start.point)
        if not is_cold:
            self._team.post(self._workers, DualWorker.guess_slopes)
        near = traits.all_rows if is_cold else _near(self._team, self._workers, guesses=False)
        if policy.workers_sweep(traits, near):
            self._consensus = Consensus(*self._given, is_cold)
            self._latest = self._consensus.at(start.point, afresh=False)
        else:
            self._evaluate(start.point, None)
        return self._better(replace(self._latest, notes=start.notes))

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        ascent, objective, bound = self._ascent, current.at.objective, current.at.lower_bound or 0.0
        goal = max(
            _GOALS_SHARE * self._context.tol * objective, _A_ROUNDS_GAIN * (objective - bound)
        )
        if self._consensus and turn.history.in_step:
            near = _near(self._team, self._workers, guesses=False)
            if not policy.workers_sweep(self._context.traits, near, turn.history):
                self._consensus.close()
                self._consensus = None
        if self._consensus:
            self._latest = self._consensus.ascend(self._latest, goal)
            return self._better(current)
        point = ascent.ascend(self._latest, goal, may_shrink=bound > 0)
        self._evaluate(point, ascent.slopes())
        is_full = budget.for_near_rows(ascent.rows, ascent.values) > _GROWN * budget.MOST_NEAR
        return replace(self._better(current), is_stuck=is_full)

    def _evaluate(self, point: Vector, slopes: list[np.ndarray] | None) -> None:
        """The point becomes the latest. With no `slopes`, the Workers have its margins."""
        ask = self._problem.asking(self._workers, DualWorker.evaluate, slopes)
        at = self._problem.evaluate_at_slopes(point, self._context.penalty, ask, slopes is None)
        self._latest = Iterate(point, at)

    def _better(self, best: Iterate) -> Iterate:
        latest = self._latest
        return better(best, latest, self._context.certificate.gap(latest.point, latest.at))
