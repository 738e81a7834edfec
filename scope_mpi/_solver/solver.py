"""A data set made ready for the solver, and the solving of one task on it."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import dropwhile
from typing import Any

import numpy as np

from scope_mpi._base import memory
from scope_mpi._base.errors import InputError
from scope_mpi._comm import threads
from scope_mpi._comm.team import Team, Threads
from scope_mpi._data.layout import Layout
from scope_mpi._data.load.loader import Dataset
from scope_mpi._data.memory import budget
from scope_mpi._objective import losses
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._options.settings import Settings
from scope_mpi._solver import master, policy, shape, starts, together
from scope_mpi._solver.certificate.decrement import Decrement
from scope_mpi._solver.certificate.gap import Certificate, unscaled_column
from scope_mpi._solver.certificate.separation import separated_columns
from scope_mpi._solver.certificate.stopping import Reason, Stopping
from scope_mpi._solver.columns import order
from scope_mpi._solver.passes.examples import Examples
from scope_mpi._solver.passes.worker import Task
from scope_mpi._solver.problem import Iterate, Problem, Start, Titles
from scope_mpi._solver.shape import Prior
from scope_mpi._solver.steps.protocol import Context
from scope_mpi._solver.steps.warm import Solved, Warm
from scope_mpi._solver.subproblem import segments
from scope_mpi._solver.subproblem.class_sums import ClassPasses
from scope_mpi._solver.subproblem.fold_blocks import FoldBlocks
from scope_mpi._solver.targets import Targets
from scope_mpi._solver.traits import StepCheck, traits_of
from scope_mpi._solver.tuning import effort, folds, leave_one_out, shapes, strengths, units
from scope_mpi._solver.tuning.residual_scale import median_residual

_VALUES_A_COLUMN = (
    2  # on each thread that has all columns: with fewer, its vectors cost more than its rows
)
_TRIALS = 4  # about how many strengths a search solves
_MEDIANS = 2  # of the residuals' size: for normal ones, Huber's usual 1.345 deviations
_MOST_PILOTS = 6
_NEAR_SHAPE = 0.2  # of its logarithm: the next pilot would move it far less


class Solver:
    def __init__(
        self,
        team: Team,
        data: Dataset,
        settings: Settings,
        prior: Prior | None = None,
        has_validation: bool = False,
    ) -> None:
        self._team, self.settings = team, settings
        layout, loss = data.layout, settings.loss_function
        if layout.width == 0:
            raise InputError("the input has no columns")
        losses.check_exposure(layout.encoding.has_exposure, loss)
        memory.prefer_huge_pages()
        self.examples = examples = team.create(Examples, data.shares)
        self.targets = targets = Targets(team, examples, layout, settings, prior)
        self._tasks: dict[int | None, list[Task]] = {}
        prior = prior and prior.for_classes(targets.classes)
        outputs = self.tasks(None)[0].outputs
        given = shape.of(settings, layout.encoding, layout.width, outputs, prior)
        spreads = budget.may_spread(layout.width, not layout.dense, layout.mapped)
        spreads &= layout.values > 0 and not given.moves_idle
        may_narrow = team.threads > 1 and team.choice is not Threads.ASKED
        if may_narrow and threads.narrow(team, self._most_threads(layout, outputs, spreads)):
            self.examples = examples = team.create(Examples, data.shares)
        rows = team.gather(examples, Examples.count)
        self._shape = given
        is_tiled = self._is_tiled(outputs, min(layout.width, layout.values))
        counted = 1 if is_tiled else outputs  # each step then answers for the classes itself
        allowed = None if spreads else budget.Budget(team, rows, layout.width, counted)
        self._lead = targets.hand_out(team, examples, loss)
        folds.deal(team, examples, rows, settings, layout.keys)
        if settings.normalize_rows:
            team.post(examples, Examples.normalize_rows)
        gives_all = is_tiled or settings.method == "paper"
        self.columns = order.arrange(team, examples, layout, spreads, gives_all)
        own = None
        if spread := self.columns.spread:
            kept = settings.searches or settings.path_size > 1, settings.standardize
            own = [budget.for_spread_master(spread.width, outputs, *kept), *spread.memory(outputs)]
        self._step_check = StepCheck(
            allowed or budget.Budget(team, rows, self.columns.width, counted, own)
        )
        if prior and given.idle is not None:
            self.columns = self.columns.among(prior.places, given.idle)
        self._firsts = np.cumsum([0, *rows])
        outputs = sum(task.outputs for task in self.tasks(None))
        self._step_check.check_model(outputs, self.columns.width)
        may_use_block = given.bounds is None
        self.effort = effort.suiting(settings, self.columns, outputs, has_validation, may_use_block)
        if self.effort.deals_own_folds:
            strata = (
                1 + loss.link.has_asymptote if targets.classes is None else len(targets.classes)
            )
            folds.deal_strata(team, examples, strata, settings.seed)
        self._titles = Titles(targets.classes, (prior or layout).encoding, targets.outputs)
        self._problem: Problem | None = None
        self._together: together.Together | None = None
        self._folds = FoldBlocks() if settings.cv and loss.has_constant_curvature else None
        self._separating_alone: dict[Task, np.ndarray] = {}
        self._separating_together: dict[Task, np.ndarray] = {}
        whole = self.problem(self.tasks(None)[self._lead])
        # To standardise is to penalise σ∘w. The rows and w stay on the input's scale.
        self._deviations = whole.statistics.deviations() if settings.standardize else None
        if settings.chooses_l2 and not settings.standardize:
            self._deviations = units.own_units(whole, self._titles.encoding.schema)
        self._shaped = given.penalty(whole, self._deviations)
        self._prior_intercept = prior.intercept if prior else np.zeros(0)
        self._total_weight = whole.total_weight
        self.penalties: list[Penalty] = []
        self.lay_path([1.0])
        self._move_origins(whole)

    def _is_tiled(self, outputs: int, width: int) -> bool:
        """Whether passes by tiles are to be expected. They need all columns on each Worker."""
        settings, has_l1 = self.settings, any(l1 for l1, _ in self.settings.penalties(1))
        if settings.method == "paper" or self._shape.bounds is not None:
            return False
        if outputs == 1:
            return not has_l1 and self._block_size(width, False) > 0
        if settings.steps:
            return "sampled" in settings.steps
        return outputs > budget.FEW_CLASSES or has_l1

    def _block_size(self, width: int, shares_gram: bool) -> int:
        """How many separate outputs are solved together under L2; 0 if each is solved alone."""
        settings, count = self.settings, len(self.tasks(None))
        is_chosen = settings.method == "auto" and not settings.steps and settings.tol > 0
        if not is_chosen or settings.loss_function.needs_smoothing or self._shape.prior is not None:
            return 0
        return policy.block_size(count, width, shares_gram)

    def block_of(self, task: Task, output: int, penalty: Penalty) -> range | None:
        """The outputs that are solved together with this one, if any are."""
        is_plain = penalty.l2 and penalty.is_smooth and not len(penalty.free)
        if not is_plain or self.columns.spread or len(tasks := self.tasks(task.fold)) == 1:
            return None
        shares_gram = task.loss.has_constant_curvature and segments.has_basis(self.columns)
        size = self._block_size(self.columns.width, shares_gram)
        if not size:
            return None
        self._step_check.check_together(size, self.columns.width, shares_gram)
        return range(first := output // size * size, min(first + size, len(tasks)))

    def solve_together(
        self,
        fold: int | None,
        block: range,
        penalty: Penalty,
        points: list[Vector | None],
        report: together.Report,
        tol: float,
    ) -> tuple[list[master.Solution], tuple[np.ndarray, float] | None]:
        """As `Together.solve`."""
        problem = self.problem(self.tasks(fold)[self._lead])
        self._together = self._together or together.Together(problem, self._warm.bases)
        return self._together.solve(block, penalty, points, (tol, self.settings.max_rounds), report)

    def _move_origins(self, whole: Problem) -> None:
        """Only a gap needs it. Decrements and standard errors go by the columns' own rounding."""
        settings, has_gaps = self.settings, not any(each.is_absent for each in self.penalties)
        is_plain = (
            settings.method == "auto" and settings.fit_intercept and not settings.normalize_rows
        )
        if is_plain and has_gaps and not settings.standard_errors:
            off_centre = whole.statistics.off_centre
            given = self.columns, off_centre, whole.statistics.means_of(off_centre)
            self.columns = order.move_origins(self._team, self.examples, *given)

    def lay_path(self, chosen: list[float]) -> None:
        """The `chosen` strengths count only where the run chooses its penalty."""
        self.penalties = [
            replace(self._shaped, l1=l1, l2=l2)
            for l1, l2 in self.settings.penalties(self._total_weight, chosen)
        ]

    def span(self) -> strengths.Span:
        """Of the strengths that are worth a try."""
        tasks, ratio = self.tasks(None), self.settings.auto_ratio
        if self.settings.chooses_l2:
            return strengths.for_default(self.problem(tasks[self._lead]), self._shaped)
        for_l2 = strengths.for_l2(self.problem(tasks[self._lead]), self._shaped)
        if not ratio:
            return for_l2
        largest, slope_rms = np.max([self._largest_l1(task) for task in tasks], axis=0)
        for_l1 = strengths.for_l1(self.problem(tasks[-1]), self._shaped, largest, slope_rms)
        return strengths.mixed(for_l1, for_l2, ratio)

    def guess_l2(self) -> float:
        return strengths.guess_l2(self.problem(self.tasks(None)[self._lead]), self._shaped)

    def set_scale(self, name: str, scale: float) -> None:
        """Of the loss's parameter that the settings leave open."""
        given: dict[str, Any] = {name: scale}
        self.settings, self._tasks = replace(self.settings, **given), {}

    def choose_scale(self, name: str) -> float:
        """By the residuals of pilot fits. Each is swayed less by outliers than the one before."""
        scale, point = self.problem(self.tasks(None)[self._lead]).label_deviation(), None
        for _ in range(_MOST_PILOTS):
            self.set_scale(name, scale)
            task, penalty = self.tasks(None)[0], replace(self._shaped, l2=self.guess_l2())
            start = Start(point or self.cold_start(task, penalty))
            point = self.solve(task, penalty, start, lambda _: None, self.effort.tol).point
            self.problem(task).set_margins(point)
            before, scale = scale, _MEDIANS * median_residual(self.problem(task), scale)
            if scale > before / 2.5:
                break
        return scale

    def best_shape(self, point: Vector) -> float:
        """The loss's likeliest, at this model's scores."""
        problem, self._warm.last = self.problem(self.tasks(None)[0]), None
        problem.set_margins(point)
        return shapes.best(self._team, problem.workers, problem.task.loss)

    def choose_shape(self, name: str) -> float:
        """A first one. Penalties can be compared only at one shape, which pilot fits find."""
        point = self.cold_start(self.tasks(None)[0])
        shape = self.best_shape(point)
        for _ in range(_MOST_PILOTS if self.settings.path_size > 1 else 0):
            self.set_scale(name, shape)
            task, penalty = self.tasks(None)[0], replace(self._shaped, l2=self.guess_l2())
            point = self.solve(task, penalty, Start(point), lambda _: None, self.effort.tol).point
            before, shape = shape, self.best_shape(point)
            if abs(math.log(shape / before)) < _NEAR_SHAPE:
                break
        return shape

    def leave_one_out(self, task: Task, position: int, point: Vector) -> np.ndarray:
        """`leave_one_out.estimate` for all penalties, from the solution of one."""
        problem, penalty, last = self.problem(task), self.penalties[position], self._warm.last
        if last and self._warm.has_margins_of(point):
            at = last.iterate.at
        else:
            at, self._warm.last = problem.evaluate(point, penalty), None
        tried = np.array([each.l2 for each in self.penalties])
        return leave_one_out.estimate(problem, penalty, (point, at), tried, self._firsts)

    def _largest_l1(self, task: Task) -> tuple[float, float]:
        """λmax, and the slopes' size, at the model of the intercept and the free columns alone."""
        problem, start = self.problem(task), self.cold_start(task)
        penalty = replace(self._shaped, prior=None)
        factors = penalty.l1_factors_of(np.arange(problem.width))
        if task.outputs > 1 and factors.all() and penalty.bounds is None:  # the start is that model
            with closing(ClassPasses(problem)) as passes:
                gradient = passes.sums(start, penalty, "float64").gradient.coef
            shares = problem.class_shares
            return float((np.abs(gradient) / factors).max()), math.sqrt((shares - shares**2).max())
        self._step_check.allowed(traits_of(problem, replace(penalty, l1=1.0), 1), self.settings)
        slope_rms = float(problem.evaluate(start, penalty).slope_rms.max())
        slope_rms = max(slope_rms, float(task.loss.needs_smoothing))  # rows may be at the corner
        penalty = replace(penalty, l1=strengths.above_l1(problem, penalty, slope_rms))
        last = self._solve(task, penalty, [], Start(start), lambda _: None, self.settings)[1]
        self._warm.last = None
        gradient = problem.centring.gradient(last.at.gradient, last.point, penalty).coef
        unheld = (
            replace(penalty, l1=0.0).kinks(problem.width).subgradient(last.point.coef, gradient)
        )
        largest = (np.abs(unheld) / np.where(factors > 0, factors, np.inf)).max()
        return float(largest), float(last.at.slope_rms.max())

    def _most_threads(self, layout: Layout, outputs: int, spreads: bool) -> int:
        """That a default may keep for the solve. The paper's P is the user's to choose."""
        if self.settings.method == "paper":
            return 1
        most = budget.most_threads(self._team, layout, outputs, spreads)
        if self._team.choice is Threads.SUITED and not spreads:
            return min(most, max(layout.values // (_VALUES_A_COLUMN * layout.width), 2))
        return most

    def tasks(self, fold: int | None) -> list[Task]:
        if fold not in self._tasks:
            self._tasks[fold] = self.targets.tasks(self.settings, fold)
        return self._tasks[fold]

    def problem(self, task: Task) -> Problem:
        """The Workers hold one problem at a time."""
        if (
            self._problem is None
            or self._problem.task != task
            or self._problem.columns is not self.columns
        ):
            if self._together:
                self._together.close()
            if self._problem is not None:
                self._team.drop(self._problem.workers)
            self._problem = Problem(self._team, self.examples, task, self.columns, self._titles)
            self._warm, self._together = Warm(self._folds), None
        return self._problem

    def separated(self, task: Task, penalty: Penalty) -> np.ndarray:
        """The input's columns that leave the objective without an optimum."""
        if not (penalty.is_absent or len(penalty.free)):
            return np.zeros(0, np.int64)
        known = self._separating_alone
        if task not in known:
            known[task] = separated_columns(self.problem(task), penalty.bounds)
        if penalty.is_absent and task in self._separating_together:
            return self.columns.numbers(self._separating_together[task])
        found = known[task] if penalty.is_absent else np.intersect1d(known[task], penalty.free)
        return np.sort(self.columns.numbers(found))

    def unscaled_column(
        self, task: Task, penalty: Penalty, point: Vector
    ) -> tuple[int, float] | None:
        """As `gap.unscaled_column`, but the answer is in the input's columns."""
        if task.outputs > budget.FEW_CLASSES:  # it would need every row's scores
            return None
        found = unscaled_column(self.problem(task), self._own(task, penalty), point)
        self._warm.last = None
        return found and (int(self.columns.numbers(np.array(found[0]))), found[1])

    def cold_start(self, task: Task, penalty: Penalty | None = None) -> Vector:
        """The best constant model; or the penalty's prior, unless that is the worse."""
        problem = self.problem(task)
        point = self.columns.spread.zeros(task.outputs) if self.columns.spread else problem.zero()
        if task.has_intercept and self.settings.method == "auto":
            point = point.with_intercept(problem.best_constant())
        if penalty is None or (prior := (own := self._own(task, penalty)).prior) is None:
            return point
        intercept, self._warm.last = self._prior_intercept[self._outputs_of(task)], None
        return starts.prior_or_constant(problem, own, Vector(prior, intercept), point)

    def _outputs_of(self, task: Task) -> slice:
        """Its rows of the whole model, which has a task for each class or else only one."""
        first = (task.positive or 0) * (len(self.tasks(task.fold)) > 1)
        return slice(first, first + task.outputs)

    def _own(self, task: Task, penalty: Penalty) -> Penalty:
        if penalty.prior is None or len(penalty.prior) == task.outputs:
            return penalty
        return replace(penalty, prior=penalty.prior[self._outputs_of(task)])

    def solve(
        self,
        task: Task,
        penalty: Penalty,
        start: Start,
        report: Callable[[master.Solution], None],
        tol: float | None = None,
    ) -> master.Solution:
        later = list(dropwhile(lambda each: each is not penalty, self.penalties))[1:]
        settings = self.settings if tol is None else replace(self.settings, tol=tol)
        return self._solved(task, self._own(task, penalty), later, start, report, settings)

    def solve_aside(
        self,
        task: Task,
        penalty: Penalty,
        point: Vector,
        columns: np.ndarray | None = None,
        **limits: Any,
    ) -> master.Solution:
        """Off the path, with no report, and from a point as `Columns.inward` takes it."""
        coef, intercept = point.coef[self.targets.present], point.intercept[self.targets.present]
        start = Start(self.columns.inward(Vector(coef, intercept), columns))
        settings = replace(self.settings, **limits)
        return self._solved(task, self._own(task, penalty), [], start, lambda _: None, settings)

    def _solved(
        self,
        task: Task,
        penalty: Penalty,
        later: list[Penalty],
        start: Start,
        report: Callable[[master.Solution], None],
        settings: Settings,
    ) -> master.Solution:
        return self._solve(task, penalty, later, start, report, settings)[0]

    def _solve(
        self,
        task: Task,
        penalty: Penalty,
        later: list[Penalty],
        start: Start,
        report: Callable[[master.Solution], None],
        settings: Settings,
    ) -> tuple[master.Solution, Iterate]:
        problem = self.problem(task)
        if problem.is_constant_label:
            return self._constant_solution(problem, penalty)
        start = replace(start, point=starts.within_bounds(problem, penalty, start.point))
        start, certificate = self._warm.informed(start, penalty), Certificate(problem, penalty)
        traits = traits_of(
            problem, penalty, _TRIALS if self.effort.strides else self.settings.path_size
        )
        steps = self._step_check.allowed(traits, settings)
        has_optimum = settings.method == "paper" or not len(self.separated(task, penalty))
        decrement = None
        if penalty.is_absent and has_optimum and settings.tol:
            decrement = Decrement(
                certificate, settings.tol, "newton_cg" in policy.usable(traits, steps)
            )
        context = Context(
            problem=problem,
            penalty=penalty,
            certificate=certificate,
            decrement=decrement,
            settings=settings,
            traits=traits,
            steps=steps,
            deviations=self._deviations,
            warm=self._warm,
            later=later,
            nested=master.Stepper,
        )
        stopping = Stopping(
            certificate, settings.tol, settings.max_rounds, start.notes, has_optimum
        )
        solution, last = master.solve(context, stopping, start, report)
        if last.at.separating is not None:
            self._separating_together[task] = last.at.separating
        if solution.reason is Reason.CONVERGED and last.at.lower_bound is None:
            self._warm.last = Solved(penalty, last)
        return solution, last

    def _constant_solution(
        self, problem: Problem, penalty: Penalty
    ) -> tuple[master.Solution, Iterate]:
        """No loss is below 0, and this one is as near to that as float64 can tell."""
        coef = problem.zero().coef if penalty.prior is None else penalty.prior
        point = starts.within_bounds(problem, penalty, Vector(coef, problem.best_constant()))
        at, self._warm.last = problem.evaluate(point, penalty), None
        gap = None if penalty.is_absent else at.loss
        return master.Solution(point, Reason.CONVERGED, 0, "", at.objective, gap, {}), Iterate(
            point, at
        )

    def assess(self, task: Task, point: Vector) -> tuple[bool, float, float]:
        """As `Problem.assess`."""
        problem, warm = self.problem(task), self._warm
        if task.fold is not None and (held_out := warm.held_out(point)):
            return False, *held_out
        has_margins = warm.has_margins_of(point)
        if task.fold is not None and task.outputs > 1 and not (has_margins or self.columns.spread):
            with closing(ClassPasses(problem)) as passes:
                return False, *passes.held_out(point)
        warm.last = warm.last if has_margins else None
        return problem.assess(point, has_margins)
