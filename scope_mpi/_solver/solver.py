"""A data set made ready for the solver, and the solving of one task on it."""

from collections.abc import Callable
from functools import partial
from itertools import dropwhile
from typing import Any

import numpy as np

from scope_mpi._base import memory
from scope_mpi._base.errors import InputError
from scope_mpi._comm import threads
from scope_mpi._comm.team import Team, Threads
from scope_mpi._data import budget
from scope_mpi._data.layout import Layout
from scope_mpi._data.loading import Dataset
from scope_mpi._objective.penalty import Penalty
from scope_mpi._options import spelling
from scope_mpi._options.settings import Settings
from scope_mpi._solver import classes, columns, diagnosis, master
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.curvature.folds import FoldBlocks
from scope_mpi._solver.curvature.work import Work
from scope_mpi._solver.examples import Examples
from scope_mpi._solver.lookahead import Lookahead
from scope_mpi._solver.methods.auto.method import AutoMethod
from scope_mpi._solver.methods.cornered import CorneredMethod
from scope_mpi._solver.methods.dual import method as dual
from scope_mpi._solver.methods.hinge import HingeMethod
from scope_mpi._solver.methods.paper import PaperMethod
from scope_mpi._solver.problem import Point, Problem
from scope_mpi._solver.stopping import Reason, Stopping
from scope_mpi._solver.warm import Warm
from scope_mpi._solver.worker import Task

_VALUES_A_COLUMN = 2  # on each thread: with fewer, its vectors cost more than its rows


class Solver:
    def __init__(self, team: Team, data: Dataset, settings: Settings) -> None:
        self._team, self.settings = team, settings
        layout, loss = data.layout, settings.loss_function
        if layout.width == 0:
            raise InputError("the input has no columns")
        if layout.label_type == "str" and not loss.has_classes:
            raise InputError(
                f"{spelling.given('loss', loss.name)} needs labels that are numbers, "
                "and these are words"
            )
        if settings.cv and settings.cv > layout.rows:
            raise InputError(
                f"{spelling.given('cv', settings.cv)} needs more rows "
                f"than the {layout.rows} there are"
            )
        memory.prefer_huge_pages()
        self.examples = examples = team.create(Examples, data.shares)
        self.classes = self.class_factors = None
        if loss.has_classes:
            self.classes, self.class_factors = classes.find(team, examples, settings.class_weight)
        used = budget.used_columns(layout.width, layout.values, layout.mapped)
        outputs, has_corners = self.tasks(None)[0].outputs, loss.corners is not None
        if team.threads > 1 and threads.narrow(team, self._most_threads(layout, used, outputs)):
            self.examples = examples = team.create(Examples, data.shares)
        rows = team.gather(examples, Examples.count)
        self.has_room = budget.check(team, rows, layout.width, used, outputs, has_corners)
        """For the curvature block."""
        self._may_copy = any(settings.l1 or ()) and budget.fits_set_rows(team, layout)
        team.post(examples, Examples.set_targets, self.classes, self.class_factors, loss)
        if settings.cv:
            firsts = np.cumsum([0, *rows])
            team.post(examples, Examples.deal_folds, firsts, settings.cv, settings.seed)
        if settings.normalize_rows:
            team.post(examples, Examples.normalize_rows)
        self.columns = columns.arrange(team, examples, layout)
        self._problem: Problem | None = None
        self._folds = FoldBlocks() if settings.cv and loss.has_constant_curvature else None
        self._separated: dict[Task, np.ndarray] = {}
        whole = self.problem(self.tasks(None)[0])
        # To standardise is to penalise σ∘w. The rows and w stay on the input's scale.
        self._deviations = deviations = whole.deviations() if settings.standardize else None
        variances = None if deviations is None else deviations * deviations
        self.penalties = [
            Penalty(l2, l1, l2_factors=variances, l1_factors=deviations)
            for l1, l2 in settings.penalties(whole.total_weight)
        ]

    def _most_threads(self, layout: Layout, used: int, outputs: int) -> int:
        """That a default may keep for the solve. The paper's P is the user's to choose."""
        if self.settings.method == "paper":
            return 1
        most = budget.most_threads(self._team, layout.width, used, outputs)
        if self._team.choice is Threads.SUITED:
            return min(most, max(layout.values // (_VALUES_A_COLUMN * max(used, 1)), 2))
        return most

    def tasks(self, fold: int | None) -> list[Task]:
        """One task, or one for each class where each stands against the rest."""
        loss, has_intercept = self.settings.loss_function, self.settings.fit_intercept
        if self.classes is None:
            return [Task(loss, has_intercept, fold=fold)]
        count = len(self.classes)
        if count > 2 and loss.multiclass:
            return [Task(loss.multiclass, has_intercept, outputs=count, fold=fold)]
        positives = range(count) if count > 2 else [1]
        return [Task(loss, has_intercept, positive=k, fold=fold) for k in positives]

    def problem(self, task: Task) -> Problem:
        """The Workers hold one problem at a time."""
        if self._problem is None or self._problem.task != task:
            if self._problem is not None:
                self._team.drop(self._problem.workers)
            self._problem = Problem(self._team, self.examples, task, self.columns)
            self._warm = Warm(len(self.settings.penalties(1)), self._folds)
            self._lookahead = Lookahead(self._problem, self._warm)
        return self._problem

    def separated(self, task: Task, penalty: Penalty) -> np.ndarray:
        """The input's columns that leave the objective without an optimum."""
        if not penalty.is_absent:
            return np.zeros(0, np.int64)
        if task not in self._separated:
            found = diagnosis.separated_columns(self.problem(task))
            self._separated[task] = np.sort(self.columns.numbers(found))
        return self._separated[task]

    def unscaled_column(
        self, task: Task, penalty: Penalty, point: Point
    ) -> tuple[int, float] | None:
        """As in `diagnosis`, but the point and the answer are in the input's columns."""
        own = Point(self.columns.from_input(point.coef), point.intercept)
        found = diagnosis.unscaled_column(self.problem(task), penalty, own)
        return found and (int(self.columns.numbers(np.array(found[0]))), found[1])

    def cold_start(self, task: Task) -> Point:
        problem = self.problem(task)
        if task.has_intercept and self.settings.method == "auto":
            return Point(problem.zero().coef, problem.best_constant())
        return problem.zero()

    def solve(
        self,
        task: Task,
        penalty: Penalty,
        start: master.Start,
        report: Callable[[master.Solution], None],
    ) -> master.Solution:
        problem, settings = self.problem(task), self.settings
        certificate = Certificate(problem, penalty)
        later = list(dropwhile(lambda each: each is not penalty, self.penalties))[1:]
        usual = self._method(problem, penalty, certificate)
        method = self._lookahead.lead([penalty, *later], start, usual)
        has_optimum = settings.method == "paper" or not len(self.separated(task, penalty))
        stopping = Stopping(
            certificate, settings.tol, settings.max_rounds, start.notes, has_optimum
        )
        solution, last = master.solve(problem, penalty, method, stopping, start, report)
        method.close()
        if solution.reason is Reason.CONVERGED:
            self._lookahead.solved = last, penalty
            self._warm.last = (last, penalty) if isinstance(method, AutoMethod) else None
        return solution

    def assess(self, task: Task, point: Point) -> tuple[bool, float, float]:
        """As `Problem.assess`."""
        problem, last = self.problem(task), self._warm.last
        if held_out := self._lookahead.held_out(point):
            return False, *held_out
        return problem.assess(point, is_cached=last is not None and last[0].point is point)

    def _method(
        self, problem: Problem, penalty: Penalty, certificate: Certificate
    ) -> master.Method[Any]:
        if self.settings.method == "paper":
            return PaperMethod(problem, penalty, self._deviations, self.settings)
        work = Work(problem, not penalty.is_smooth, self.has_room, self._may_copy)
        usual = partial(self._usual_method, problem, penalty, certificate, work)
        if dual.suits(problem, penalty, work):
            return dual.DualMethod(problem, penalty, self.settings, certificate, work, usual)
        return usual()

    def _usual_method(
        self, problem: Problem, penalty: Penalty, certificate: Certificate, work: Work
    ) -> master.Method[Any]:
        given = self._deviations, self.settings, certificate, work, self._warm
        auto = AutoMethod(problem, penalty, *given)
        loss = problem.task.loss
        if loss.corners and work.is_whole:
            return CorneredMethod(problem, penalty, self.settings.tol, certificate, auto)
        return HingeMethod(problem, auto, certificate) if loss.needs_smoothing else auto
