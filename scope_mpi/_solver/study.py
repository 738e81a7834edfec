"""A data set made ready for the solver, and the solving of one task on it."""

from collections.abc import Callable

import numpy as np

from scope_mpi import _memory
from scope_mpi._comm.team import Team
from scope_mpi._data.loading import Dataset
from scope_mpi._errors import InputError
from scope_mpi._losses import BY_NAME
from scope_mpi._settings import Settings
from scope_mpi._solver import classes, columns, master
from scope_mpi._solver.auto import AutoMethod
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.examples import Examples
from scope_mpi._solver.hinge import HingeMethod
from scope_mpi._solver.paper import PaperMethod
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Point, Problem
from scope_mpi._solver.stopping import Stopping
from scope_mpi._solver.worker import Task


class Study:
    def __init__(self, team: Team, data: Dataset, settings: Settings) -> None:
        self._team, self.settings = team, settings
        layout, loss = data.layout, BY_NAME[settings.loss]
        if layout.width == 0:
            raise InputError("the input has no columns")
        if layout.label_type == "str" and not loss.has_classes:
            raise InputError(
                f"--loss {loss.name} needs labels that are numbers, and these are words"
            )
        if settings.cv and settings.cv > layout.rows:
            raise InputError(f"--cv {settings.cv} needs more rows than the {layout.rows} there are")
        _memory.prefer_huge_pages()
        self.examples = examples = team.create(Examples, data.shares)
        self.classes = self.class_factors = None
        if loss.has_classes:
            self.classes, self.class_factors = classes.find(team, examples, settings.class_weight)
        used = _memory.used_columns(layout.width, layout.values, layout.mapped)
        _memory.check(team, data.rows_by_worker, layout.width, used, self.tasks(None)[0].outputs)
        team.post(examples, Examples.set_targets, self.classes, self.class_factors, loss.name)
        if settings.cv:
            firsts = np.cumsum([0, *data.rows_by_worker])
            team.post(examples, Examples.deal_folds, firsts, settings.cv, settings.seed)
        if settings.normalize_rows:
            team.post(examples, Examples.normalize_rows)
        self.columns = columns.arrange(team, examples, layout)
        self._is_on_disk = layout.mapped
        self._problem: Problem | None = None
        whole = self.problem(self.tasks(None)[0])
        scales = whole.deviations() if settings.standardize else None
        self.penalties = [
            Penalty(l2, l1, scales) for l1, l2 in settings.penalties(whole.total_weight)
        ]

    def tasks(self, fold: int | None) -> list[Task]:
        """One task, or one for each class where each stands against the rest."""
        settings, count = self.settings, 0 if self.classes is None else len(self.classes)
        is_softmax = count > 2 and settings.loss == "logistic"
        positives = [None] if is_softmax or not count else [1] if count == 2 else range(count)
        shared = count if is_softmax else 1, settings.huber_delta, fold
        return [Task(settings.loss, bool(settings.fit_intercept), k, *shared) for k in positives]

    def problem(self, task: Task) -> Problem:
        """The Workers hold one problem at a time."""
        if self._problem is None or self._problem.task != task:
            if self._problem is not None:
                self._team.drop(self._problem.workers)
            self._problem = Problem(self._team, self.examples, task, self.columns)
        return self._problem

    def cold_start(self, task: Task) -> Point:
        point = self.problem(task).zero()
        if task.has_intercept and self.settings.method == "auto":
            point.intercept = self.problem(task).best_constant()
        return point

    def solve(
        self,
        task: Task,
        penalty: Penalty,
        start: master.Start,
        report: Callable[[master.Solution], None],
    ) -> master.Solution:
        problem, settings = self.problem(task), self.settings
        certificate = Certificate(problem, penalty)
        method: master.Method
        if settings.method == "paper":
            method = PaperMethod(problem, penalty, settings)
        else:
            method = smooth = AutoMethod(problem, penalty, settings, certificate, self._is_on_disk)
            if task.loss == "hinge":
                method = HingeMethod(problem, penalty, smooth, certificate, start.notes)
        stopping = Stopping(certificate, settings.tol, settings.max_rounds, start.notes)
        solution = master.solve(problem, penalty, method, stopping, start, report)
        method.close()
        if not np.isfinite(solution.objective):
            raise InputError("the objective overflows at the start; rescale the labels or offsets")
        return solution
