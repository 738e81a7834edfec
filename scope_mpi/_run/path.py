"""Training every penalty of a path: on each fold if there are folds, and then on all rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scope_mpi._options.settings import Settings
from scope_mpi._run.progress import Progress, RoundTimer
from scope_mpi._solver.master import Solution, Start
from scope_mpi._solver.problem import Point
from scope_mpi._solver.solver import Solver
from scope_mpi._solver.stopping import Reason
from scope_mpi._solver.worker import Task


@dataclass(frozen=True)
class Solve:
    """A task and a penalty."""

    task: Task
    output: int
    """The task's place among those that make one model."""
    position: int
    """The penalty's place in the path."""


@dataclass(frozen=True)
class Outcome:
    """Where a solve has come to. Checkpoints store these fields by name."""

    reason: Reason | None
    """Why it stopped; None until it has."""
    rounds: int
    objective: float
    gap: float | None
    point: Point | None
    notes: dict[str, float]
    tol: float
    max_rounds: int
    is_separated: bool = False
    held_out_loss: float = 0.0
    held_out_weight: float = 0.0

    def stands(self, settings: Settings) -> bool:
        """Whether a resumed run has nothing to add to it."""
        if self.reason is Reason.CONVERGED:
            return self.tol <= settings.tol
        is_same = (self.tol, self.max_rounds) == (settings.tol, settings.max_rounds)
        return is_same and self.reason not in (None, Reason.DIVERGED)


class Journal:
    """The solves' outcomes, by their number in the plan."""

    def __init__(self) -> None:
        self.outcomes: dict[int, Outcome] = {}
        self.resumed: dict[int, Outcome] = {}
        """Those of an earlier run, with their points in the input's columns."""
        self.to_input: Callable[[np.ndarray], np.ndarray] = np.copy
        self.latest: Outcome | None = None

    def record(self, number: int, outcome: Outcome) -> None:
        self.outcomes[number] = self.latest = outcome


def plan(solver: Solver, folds: int | None) -> list[Solve]:
    return [
        Solve(task, output, position)
        for fold in (*range(folds or 0), None)
        for output, task in enumerate(solver.tasks(fold))
        for position in range(len(solver.penalties))
    ]


class PathRunner:
    """Goes through the solves. Each penalty starts from the solution of the one before it."""

    def __init__(
        self, solver: Solver, journal: Journal, progress: Progress, timer: RoundTimer
    ) -> None:
        self._solver, self._journal, self._progress, self._timer = solver, journal, progress, timer
        journal.to_input = solver.columns.to_input
        while journal.resumed:
            number, outcome = journal.resumed.popitem()
            if point := outcome.point:
                coef = solver.columns.from_input(point.coef)
                outcome = replace(outcome, point=Point(coef, point.intercept))
            if outcome.reason is not Reason.DIVERGED:  # its last model is no place to go on from
                journal.outcomes[number] = outcome

    def run(self, solves: list[Solve], init: Point | None) -> Iterator[list[tuple[Solve, Outcome]]]:
        """Each penalty's outcomes, as soon as it has them all.

        Their points are in the input's columns. A fold's point is not kept.
        """
        outcomes, length = self._journal.outcomes, len(self._solver.penalties)
        for number, solve in enumerate(solves):
            if not (number in outcomes and outcomes[number].stands(self._solver.settings)):
                self._solve(number, solve, self._start(number, solve, init))
            if solve.task == solves[-1].task:
                own = range(solve.position, number + 1, length)
                yield [(solves[k], self._for_input(outcomes[k], solves[k])) for k in own]
            elif solve.position == length - 1:
                self._progress.note_task(self._place(solve))

    def _start(self, number: int, solve: Solve, init: Point | None) -> Start:
        outcomes = self._journal.outcomes
        if (own := outcomes.get(number)) and own.point:
            return Start(own.point, own.rounds, own.notes)
        if solve.position and (point := outcomes[number - 1].point):
            return Start(point)
        if init is None:
            return Start(self._solver.cold_start(solve.task))
        rows = slice(solve.output, solve.output + solve.task.outputs)
        coef = self._solver.columns.from_input(init.coef[rows])
        return Start(Point(coef, init.intercept[rows] * solve.task.has_intercept))

    def _solve(self, number: int, solve: Solve, start: Start) -> None:
        solver, task, journal = self._solver, solve.task, self._journal
        penalty = solver.penalties[solve.position]

        def report(now: Solution) -> None:
            if number and (task.fold is not None or not (solve.output or solve.position)):
                journal.outcomes[number - 1] = replace(journal.outcomes[number - 1], point=None)
            journal.record(number, self._outcome(now, None))  # before the log says so
            self._log(solve, now)

        solution = solver.solve(task, penalty, start, report)
        outcome = self._outcome(solution, solution.reason)
        if task.fold is not None or (penalty.is_absent and task.loss.has_classes):
            is_separated, loss, weight = solver.assess(task, solution.point)
            outcome = replace(
                outcome, is_separated=is_separated, held_out_loss=loss, held_out_weight=weight
            )
        journal.record(number, outcome)

    def _outcome(self, now: Solution, reason: Reason | None) -> Outcome:
        limits = self._solver.settings.tol, self._solver.settings.max_rounds
        return Outcome(reason, now.rounds, now.objective, now.gap, now.point, now.notes, *limits)

    def _place(self, solve: Solve) -> dict[str, Any]:
        classes = self._solver.classes
        is_one_of_many = classes is not None and len(classes) > 2 and solve.task.outputs == 1
        label = classes[solve.output].item() if classes is not None and is_one_of_many else None
        return {"fold": solve.task.fold, "class": label}

    def _log(self, solve: Solve, now: Solution) -> None:
        penalty = self._solver.penalties[solve.position]
        state = {"round": now.rounds, "objective": now.objective, "gap": now.gap}
        place = {"l1": penalty.l1, "l2": penalty.l2, **self._place(solve)}
        self._progress.emit("round", **state, **place, **self._timer.lap())

    def _for_input(self, outcome: Outcome, solve: Solve) -> Outcome:
        if solve.task.fold is not None or outcome.point is None:
            return replace(outcome, point=None)
        coef, intercept = outcome.point.coef, outcome.point.intercept
        centre = np.mean(intercept) if solve.task.outputs > 1 else 0  # softmax leaves it free
        return replace(
            outcome, point=Point(self._solver.columns.to_input(coef), intercept - centre)
        )
