"""Training every penalty of a path: on each fold if there are folds, and then on all rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from scope_mpi._losses import BY_NAME
from scope_mpi._progress import Progress, RoundTimer
from scope_mpi._settings import Settings
from scope_mpi._solver.master import Solution, Start
from scope_mpi._solver.problem import Point
from scope_mpi._solver.study import Study
from scope_mpi._solver.worker import Task


@dataclass(frozen=True)
class Leg:
    """One solve: a task and a penalty."""

    task: Task
    output: int
    """The task's place among those that make one model."""
    position: int
    """The penalty's place in the path."""


@dataclass(frozen=True)
class Outcome:
    """Where a leg has come to. Checkpoints store these fields by name."""

    status: str
    """`paused` until the leg has ended."""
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
        if self.status == "converged":
            return self.tol <= settings.tol
        is_same = (self.tol, self.max_rounds) == (settings.tol, settings.max_rounds)
        return self.status == "max-rounds" and is_same


class Journal:
    """The legs' outcomes, by their number in the route."""

    def __init__(self) -> None:
        self.outcomes: dict[int, Outcome] = {}
        self.resumed: dict[int, Outcome] = {}
        """Those of an earlier run, with their points in the input's columns."""
        self.to_input: Callable[[np.ndarray], np.ndarray] = np.copy
        self.latest: Outcome | None = None

    def record(self, number: int, outcome: Outcome) -> None:
        self.outcomes[number] = self.latest = outcome


def legs(study: Study, folds: int | None) -> list[Leg]:
    return [
        Leg(task, output, position)
        for fold in (*range(folds or 0), None)
        for output, task in enumerate(study.tasks(fold))
        for position in range(len(study.penalties))
    ]


class Walker:
    """Goes through the legs. Each penalty starts from the solution of the one before it."""

    def __init__(
        self, study: Study, journal: Journal, progress: Progress, timer: RoundTimer
    ) -> None:
        self._study, self._journal, self._progress, self._timer = study, journal, progress, timer
        journal.to_input = study.columns.to_input
        while journal.resumed:
            number, outcome = journal.resumed.popitem()
            if outcome.point:
                outcome.point.coef = study.columns.from_input(outcome.point.coef)
            if outcome.status != "diverged":  # its last model is no place to go on from
                journal.outcomes[number] = outcome

    def walk(self, route: list[Leg], init: Point | None) -> list[Outcome]:
        """The outcomes, with their points in the input's columns. A fold's point is not kept."""
        outcomes = self._journal.outcomes
        for number, leg in enumerate(route):
            if not (number in outcomes and outcomes[number].stands(self._study.settings)):
                self._solve(number, leg, self._start(number, leg, init))
        return [self._for_input(outcomes[number], leg) for number, leg in enumerate(route)]

    def _start(self, number: int, leg: Leg, init: Point | None) -> Start:
        outcomes = self._journal.outcomes
        if (own := outcomes.get(number)) and own.point:
            return Start(own.point.copy(), own.rounds, own.notes)
        if leg.position and (point := outcomes[number - 1].point):
            return Start(point.copy())
        if init is None:
            return Start(self._study.cold_start(leg.task))
        rows = slice(leg.output, leg.output + leg.task.outputs)
        coef = self._study.columns.from_input(init.coef[rows])
        return Start(Point(coef, init.intercept[rows] * leg.task.has_intercept))

    def _solve(self, number: int, leg: Leg, start: Start) -> None:
        study, task, journal = self._study, leg.task, self._journal
        penalty = study.penalties[leg.position]

        def report(now: Solution) -> None:
            if number and (task.fold is not None or not (leg.output or leg.position)):
                journal.outcomes[number - 1] = replace(journal.outcomes[number - 1], point=None)
            journal.record(number, self._outcome(now, "paused"))  # before the log says so
            self._log(leg, now)

        solution = study.solve(task, penalty, start, report)
        judged = False, 0.0, 0.0
        if task.fold is not None or (penalty.is_absent and BY_NAME[task.loss].has_classes):
            judged = study.problem(task).judge(solution.point)
        journal.record(number, self._outcome(solution, solution.status, *judged))

    def _outcome(self, now: Solution, status: str, *judged: bool | float) -> Outcome:
        limits = self._study.settings.tol, self._study.settings.max_rounds
        state = now.rounds, now.objective, now.gap, now.point, now.notes
        return Outcome(status, *state, *limits, *judged)  # type: ignore[arg-type]

    def _log(self, leg: Leg, now: Solution) -> None:
        penalty, classes = self._study.penalties[leg.position], self._study.classes
        place = {"l1": penalty.l1, "l2": penalty.l2, "fold": leg.task.fold, "class": None}
        if classes is not None and len(classes) > 2 and leg.task.outputs == 1:
            place["class"] = classes[leg.output].item()
        state = {"round": now.rounds, "objective": now.objective, "gap": now.gap}
        self._progress.emit("round", **state, **place, **self._timer.lap())

    def _for_input(self, outcome: Outcome, leg: Leg) -> Outcome:
        if leg.task.fold is not None or outcome.point is None:
            return replace(outcome, point=None)
        coef, intercept = outcome.point.coef, outcome.point.intercept
        centre = np.mean(intercept) if leg.task.outputs > 1 else 0  # softmax leaves it free
        return replace(outcome, point=Point(self._study.columns.to_input(coef), intercept - centre))
