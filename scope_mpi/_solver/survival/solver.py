"""A `Solver` for Cox regression. The columns, the folds and the penalties are as for any loss."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scope_mpi._comm.team import Team
from scope_mpi._data.load.loader import Dataset
from scope_mpi._data.memory.budget import BLOCK_COLUMNS
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._options.settings import Settings
from scope_mpi._solver.master import Solution
from scope_mpi._solver.passes.worker import Task
from scope_mpi._solver.problem import Problem, Start
from scope_mpi._solver.shape import Prior
from scope_mpi._solver.solver import Solver
from scope_mpi._solver.survival.likelihood import PartialLikelihood
from scope_mpi._solver.survival.newton import DEPENDENT, Newton
from scope_mpi._solver.survival.slots import Slots
from scope_mpi._solver.tuning import strengths

_TRIALS_TIGHTER = 10  # the loss grows with the logarithm of the rows, and overfitting does not
_LEAST_WITHIN = 0.1  # of its unit's square: a number's variance within the risk sets


class CoxSolver(Solver):
    """Its tasks have an intercept, so that the columns are centred. The baseline takes it up."""

    _within: Penalty | None = None
    """The default's shape, if it has smaller units than the columns' whole spreads give."""

    def __init__(
        self,
        team: Team,
        data: Dataset,
        settings: Settings,
        prior: Prior | None = None,
        has_validation: bool = False,
    ) -> None:
        super().__init__(team, data, replace(settings, fit_intercept=True), prior, has_validation)
        self.slots = Slots(team, data.shares, data.layout.keys)
        self._newton: Newton | None = None
        has_parts = self.slots.has_entries or self.slots.strata is not None
        if has_parts and settings.chooses_l2 and not settings.standardize:
            self._within = self._within_risk_sets()
            self.lay_path([1.0])

    def _within_risk_sets(self) -> Penalty | None:
        """What a number varies between strata, or with the time, says nothing of its effect."""
        likelihood = self.newton(self.tasks(None)[0]).likelihood
        problem, spreads = likelihood.problem, likelihood.problem.statistics.spreads
        units = np.ones(problem.width) if self._deviations is None else self._deviations.copy()
        columns = np.flatnonzero(units**2 < 2 * spreads)[:BLOCK_COLUMNS]  # no flag, and none rare
        if not len(columns):
            return None
        zero = likelihood.visit(np.zeros(problem.width))
        own = likelihood.hessian(zero, columns, self.slots.has_entries).diagonal()
        shares = own / (likelihood.event_share * spreads[columns])
        is_wide = (shares > DEPENDENT) & (shares < _LEAST_WITHIN)
        units[columns[is_wide]] *= np.sqrt(shares[is_wide] / _LEAST_WITHIN)
        return self._shape.penalty(problem, units) if is_wide.any() else None

    def lay_path(self, chosen: list[float]) -> None:
        super().lay_path(chosen)
        if self._within:
            self.penalties = [replace(self._within, l1=x.l1, l2=x.l2) for x in self.penalties]

    def _is_tiled(self, outputs: int, width: int) -> bool:
        return True

    def _move_origins(self, whole: Problem) -> None:
        """Its sums are centred as they come."""

    def newton(self, task: Task) -> Newton:
        problem = self.problem(task)
        if self._newton is None or self._newton.likelihood.problem is not problem:
            if self._newton:
                self._newton.likelihood.close()
            self._newton = Newton(PartialLikelihood(problem, self.slots))
        return self._newton

    def cold_start(self, task: Task, penalty: Penalty | None = None) -> Vector:
        point = self.problem(task).zero()
        prior = penalty.prior if penalty else None
        return point if prior is None else Vector(prior, point.intercept)

    def _solved(
        self,
        task: Task,
        penalty: Penalty,
        later: list[Penalty],
        start: Start,
        report: Callable[[Solution], None],
        settings: Settings,
    ) -> Solution:
        tol = settings.tol / (_TRIALS_TIGHTER if settings.tol > self.settings.tol else 1)
        given = (start.point.coef[0], start.rounds), (tol, settings.max_rounds)
        return self.newton(task).solve(penalty, *given, report)

    def _largest_l1(self, task: Task) -> tuple[float, float]:
        problem, penalty = self.problem(task), replace(self._shaped, prior=None)
        penalty = replace(penalty, l1=strengths.above_l1(problem, penalty, 10.0))
        start, likelihood = Start(problem.zero()), self.newton(task).likelihood
        coef = self._solved(task, penalty, [], start, lambda _: None, self.settings).point.coef[0]
        gradient = likelihood.gradient(likelihood.visit(coef))
        unheld = replace(penalty, l1=0.0).kinks(problem.width).subgradient(coef, gradient)
        factors = penalty.l1_factors_of(np.arange(problem.width))
        largest = (np.abs(unheld) / np.where(factors > 0, factors, np.inf)).max()
        return float(largest), math.sqrt(likelihood.event_share)

    def separated(self, task: Task, penalty: Penalty) -> np.ndarray:
        """In the last solve."""
        return np.sort(self.columns.numbers(self.newton(task).separating))

    def unscaled_column(self, task: Task, penalty: Penalty, point: Vector) -> None:
        return None

    def assess(self, task: Task, point: Vector) -> tuple[bool, float, float]:
        """Among folds, a fold's loss is what it adds to that of the other rows.

        That is Verweij and van Houwelingen's, which does not suffer from small risk sets.
        """
        problem, own = self.problem(task), self.newton(task).likelihood
        is_later = self.settings.validate_last or self.settings.validate_after
        other = PartialLikelihood(problem, self.slots, "held-out" if is_later else "all")
        loss = other.visit(point.coef[0]).loss - (0 if is_later else own.visit(point.coef[0]).loss)
        other.close()
        return False, loss * own.weight, self._total_weight - own.weight
