"""Training every penalty of a path: on each fold if there are folds, and then on all rows."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._losses import BY_NAME
from scope_mpi._progress import Progress, RoundTimer
from scope_mpi._solver.master import Solution
from scope_mpi._solver.penalty import Penalty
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
    status: str
    rounds: int
    objective: float
    gap: float | None
    is_separated: bool
    held_out_loss: float
    held_out_weight: float
    point: Point | None
    """In the input's columns. A fold's is not kept."""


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
        self, study: Study, init: Point | None, progress: Progress, timer: RoundTimer
    ) -> None:
        self._study, self._init, self._progress, self._timer = study, init, progress, timer

    def walk(self, route: list[Leg]) -> list[Outcome]:
        outcomes, point = [], None
        for leg in route:
            if point is None or leg.position == 0:
                point = self._start(leg)
            penalty = self._study.penalties[leg.position]
            solution = self._study.solve(
                leg.task, penalty, point, lambda now, leg=leg: self._report(leg, now)
            )
            outcomes.append(self._outcome(leg.task, penalty, solution))
            point = solution.point
        return outcomes

    def _start(self, leg: Leg) -> Point:
        if self._init is None:
            return self._study.cold_start(leg.task)
        own = slice(leg.output, leg.output + leg.task.outputs)
        coef = self._study.columns.from_input(self._init.coef[own])
        return Point(coef, self._init.intercept[own] * leg.task.has_intercept)

    def _report(self, leg: Leg, now: Solution) -> None:
        penalty, classes = self._study.penalties[leg.position], self._study.classes
        is_one_of_many = classes is not None and len(classes) > 2 and leg.task.outputs == 1
        place = {"l1": penalty.l1, "l2": penalty.l2, "fold": leg.task.fold}
        place["class"] = (
            classes[leg.output].item() if classes is not None and is_one_of_many else None
        )
        state = {"round": now.rounds, "objective": now.objective, "gap": now.gap}
        self._progress.emit("round", **state, **place, **self._timer.lap())

    def _outcome(self, task: Task, penalty: Penalty, solution: Solution) -> Outcome:
        judged, point = (False, 0.0, 0.0), None
        may_be_unbounded = penalty.is_absent and BY_NAME[task.loss].has_classes
        if task.fold is not None or may_be_unbounded:
            judged = self._study.problem(task).judge(solution.point)
        if task.fold is None:
            intercept = solution.point.intercept
            centre = np.mean(intercept) if task.outputs > 1 else 0  # softmax leaves it free
            point = Point(self._study.columns.to_input(solution.point.coef), intercept - centre)
        return Outcome(
            solution.status, solution.rounds, solution.objective, solution.gap, *judged, point
        )
