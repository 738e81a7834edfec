"""Training every penalty of a path: on each fold if there are folds, and then on all rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scope_mpi._base import sparse
from scope_mpi._options.settings import Settings
from scope_mpi._run import selection
from scope_mpi._run.progress import Progress, RoundTimer
from scope_mpi._solver.master import Solution, Start
from scope_mpi._solver.problem import Point
from scope_mpi._solver.solver import Solver
from scope_mpi._solver.stopping import Reason
from scope_mpi._solver.strengths import Span
from scope_mpi._solver.worker import Task

_STRIDE = 5  # penalties that one class takes at a time, where the path may end early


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
    """The solves' outcomes. They are numbered by fold, then by output, then by penalty."""

    def __init__(self) -> None:
        self.outcomes: dict[int, Outcome] = {}
        self.resumed: dict[int, Outcome] = {}
        """Those of an earlier run, with their points in the input's columns."""
        self.resumed_columns: dict[int, np.ndarray] = {}
        """For those of them that are narrowed."""
        self.narrowed: Callable[[int, np.ndarray], Any] = lambda number, coef: (None, coef)
        """Gives a solve's coefficients in the input's columns, as `sparse.narrowed` has them."""
        self.latest: Outcome | None = None
        self.span: Span | None = None
        """Of the strengths, where the run chooses them. A resumed run must try the same."""

    def record(self, number: int, outcome: Outcome) -> None:
        self.outcomes[number] = self.latest = outcome


class PathRunner:
    """Goes through the solves. Each penalty starts from the solution of the one before it."""

    def __init__(
        self,
        solver: Solver,
        journal: Journal,
        progress: Progress,
        timer: RoundTimer,
        init: Point | None,
    ) -> None:
        self._solver, self._journal, self._progress, self._timer = solver, journal, progress, timer
        self._init, self._length = init, len(solver.penalties)
        self._tasks = [
            (task, output)
            for fold in (*range(solver.settings.folds), None)
            for output, task in enumerate(solver.tasks(fold))
        ]
        self._first_whole = len(self._tasks) - len(solver.tasks(None))
        columns, outputs, length = solver.columns, [x for _, x in self._tasks], self._length
        journal.narrowed = lambda number, coef: columns.narrowed(coef, outputs[number // length])
        while journal.resumed:
            number, outcome = journal.resumed.popitem()
            if point := outcome.point:
                kept = journal.resumed_columns.pop(number, None)
                coef = columns.from_input(sparse.widened(kept, point.coef, columns.input_width))
                outcome = replace(outcome, point=Point(coef, point.intercept))
            if outcome.reason is not Reason.DIVERGED:  # its last model is no place to go on from
                journal.outcomes[number] = outcome

    def has_turned(self, losses: list[float]) -> bool:
        """Whether a path that the run has laid may end after these held-out losses."""
        span = self._journal.span
        if span is None or span.strengths(self._solver.settings)[len(losses) - 1] > span.felt:
            return False
        return selection.has_turned(losses)

    def run(self) -> Iterator[list[tuple[Solve, Outcome]]]:
        """Each penalty's outcomes, as soon as it has them all. The caller may stop at any.

        Their points are in the solver's columns. A fold's point is not kept.
        """
        reach = self._run_folds() if self._first_whole else self._length
        may_stop = self._journal.span is not None and not self._first_whole
        stride = _STRIDE if may_stop else reach
        for first in range(0, reach, stride):
            for index in range(self._first_whole, len(self._tasks)):
                for position in range(first, min(first + stride, reach)):
                    self._ensure(index, position)
                    if index == len(self._tasks) - 1:
                        yield [self._result(k, position) for k in range(len(self._tasks))]
                if index < len(self._tasks) - 1:
                    self._progress.note_task(self._place(self._solve_at(index, 0)))

    def _run_folds(self) -> int:
        """Returns how many penalties they have been through.

        Changing the task is dear. So the first one goes on until its own loss has turned, the
        others follow as far, and only if their sum has not turned do all go further.
        """
        reach = 0
        while reach < self._length and not (reach and self._have_turned(self._first_whole, reach)):
            first, reach = reach, self._length
            for index in range(self._first_whole):
                for position in range(first, reach):
                    self._ensure(index, position)
                    is_far = not index and position + 1 >= first + selection.TURN
                    if is_far and self._have_turned(1, position + 1):
                        reach = position + 1
                        break
                self._progress.note_task(self._place(self._solve_at(index, 0)))
        return reach

    def _have_turned(self, tasks: int, reach: int) -> bool:
        if self._journal.span is None:
            return False
        outcomes, firsts = self._journal.outcomes, range(0, tasks * self._length, self._length)
        sums = [sum(outcomes[first + k].held_out_loss for first in firsts) for k in range(reach)]
        return self.has_turned(sums)

    def _solve_at(self, index: int, position: int) -> Solve:
        return Solve(*self._tasks[index], position)

    def _ensure(self, index: int, position: int) -> None:
        number, solve = index * self._length + position, self._solve_at(index, position)
        known = self._journal.outcomes.get(number)
        if not (known and known.stands(self._solver.settings)):
            self._solve(number, solve, self._start(number, solve))

    def _start(self, number: int, solve: Solve) -> Start:
        init, outcomes = self._init, self._journal.outcomes
        if (own := outcomes.get(number)) and own.point:
            return Start(own.point, own.rounds, own.notes)
        if solve.position and (point := outcomes[number - 1].point):
            return Start(point)
        if init is None:
            return Start(
                self._solver.cold_start(solve.task, self._solver.penalties[solve.position])
            )
        rows = slice(solve.output, solve.output + solve.task.outputs)
        coef = self._solver.columns.from_input(init.coef[rows])
        return Start(Point(coef, init.intercept[rows] * solve.task.has_intercept))

    def _solve(self, number: int, solve: Solve, start: Start) -> None:
        solver, task, journal = self._solver, solve.task, self._journal
        penalty = solver.penalties[solve.position]

        def report(now: Solution) -> None:
            if 0 < number <= self._first_whole * self._length and number - 1 in journal.outcomes:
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

    def _result(self, index: int, position: int) -> tuple[Solve, Outcome]:
        solve = self._solve_at(index, position)
        outcome = self._journal.outcomes[index * self._length + position]
        return solve, outcome if solve.task.fold is None else replace(outcome, point=None)

    def for_input(self, solve: Solve, point: Point) -> Point:
        """In the input's columns."""
        centre = np.mean(point.intercept) if solve.task.outputs > 1 else 0  # softmax leaves it free
        coef = self._solver.columns.to_input(point.coef, solve.output)
        return Point(coef, point.intercept - centre)
