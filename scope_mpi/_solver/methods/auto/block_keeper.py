"""When the block is summed again, and on which columns."""

import numpy as np

from scope_mpi._data import budget
from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.curvature import head
from scope_mpi._solver.curvature.block import Block
from scope_mpi._solver.curvature.coordinates import Coordinates
from scope_mpi._solver.curvature.quadratic import Quadratic
from scope_mpi._solver.curvature.work import Work
from scope_mpi._solver.curvature.worker import BlockWorker
from scope_mpi._solver.methods.auto.forecast import Forecast
from scope_mpi._solver.problem import Problem

# A block's age is how far the objective has fallen since it was summed, as a share of what is left.
_YOUNG = 1e-3  # it is then about as good as a new one
_OLD = 0.1  # for a partial head, whose rounds are mostly spent on the other columns
_CHEAP = 2  # rounds: a block that costs no more is summed whenever it is not young
_WAIT_SHARE = 0.35  # of a dearer block's cost, in rounds, goes by before the next
_LONGEST_WAIT = 3  # rounds, for a whole head: an old block wastes them
_SLOW = 1.0  # a rate that Newton's method would beat by far
_NEW_BLOCK_ROUNDS = 2  # what is still to go after a late new block
_WORKING_SET = 2, 256  # times the non-zeros, and at least


class BlockKeeper:
    def __init__(
        self, problem: Problem, penalty: Penalty, coordinates: Coordinates, work: Work
    ) -> None:
        self._problem, self._penalty, self._team = problem, penalty, problem.team
        self._coordinates, self._work = coordinates, work
        self._workers = self._team.create(BlockWorker, problem.workers, problem.total_weight)
        self._ridge = np.append(penalty.l2 * penalty.l2_factors_of(np.arange(problem.width)), 0)
        self._quadratic: Quadratic | None = None
        self._objective = self._tail_objective = self._rounds_cost = 0.0
        self._needs_digits = self._has_tail = False
        self.uses = 0
        """The rounds that the present block has served."""

    def close(self) -> None:
        self._team.drop(self._workers)

    def forget(self) -> None:
        self._quadratic = None

    def is_young(self, objective: float) -> bool:
        is_constant = self._problem.task.loss.has_constant_curvature
        return is_constant or self._objective - objective <= _YOUNG * objective

    def model(
        self,
        objective: float,
        coef: np.ndarray,
        gradient: np.ndarray,
        forecast: Forecast,
        damping: float,
    ) -> Quadratic:
        """For the point whose margins the Workers hold."""
        if self._quadratic and not self._is_due(self._quadratic, objective, forecast):
            pressed = self._pressed_outside(self._quadratic, coef, gradient)
        else:
            pressed = True
        if pressed or self._quadratic is None:
            self._quadratic = None  # two blocks would not fit the budget
            self._quadratic = self._collect(self._columns(coef, gradient), damping)
            self._objective, self._tail_objective, self.uses = objective, np.inf, 0
        is_constant = self.uses and self._problem.task.loss.has_constant_curvature
        has_aged = self._tail_objective - objective > _YOUNG * objective and not is_constant
        if self._has_tail and has_aged:
            if self.uses:
                self._team.post(self._workers, BlockWorker.take_curvatures)
            tail, centring = np.empty(coef.shape, np.float32), self._coordinates
            arguments = centring.centred, centring.centres
            self._team.sum(self._workers, BlockWorker.diagonal, *arguments, out=tail)
            self._quadratic.set_tail(tail, centring.spreads)
            self._tail_objective = objective
        self.uses += 1
        return self._quadratic

    def _is_due(self, present: Quadratic, objective: float, forecast: Forecast) -> bool:
        cost, rate, remaining = self._rounds_cost, forecast.rate, forecast.remaining
        if not self._work.is_whole and self._has_tail:
            is_old = not self.is_young(objective) and self._objective - objective > _OLD * objective
            return is_old and self.uses >= _WAIT_SHARE * cost
        is_slow = rate is not None and rate < _SLOW and self.uses > 1
        if is_slow and self.is_young(objective) and present.block.dtype == "float32":
            self._needs_digits = True
        if self._problem.task.loss.has_constant_curvature:
            return self._needs_digits and present.block.dtype == "float32"
        if cost <= _CHEAP:
            return not self.is_young(objective) or self.uses > 1 or self._penalty.l1 > 0
        if self.uses < min(_WAIT_SHARE * cost, _LONGEST_WAIT):
            return False
        if remaining is not None and remaining < _NEW_BLOCK_ROUNDS + min(cost, _LONGEST_WAIT):
            return False
        return is_slow or not self.is_young(objective)

    def _excess(self, gradient: np.ndarray) -> np.ndarray:
        """By column: how far its gradient is beyond what L1 holds at zero."""
        return np.abs(gradient[:, :-1]).max(axis=0) - self._penalty.thresholds(self._problem.width)

    def _pressed_outside(self, present: Quadratic, coef: np.ndarray, gradient: np.ndarray) -> bool:
        """Whether a column that should move has no way to."""
        if self._penalty.is_smooth or self._work.is_whole or self._has_tail:
            return False
        is_free = (self._excess(gradient) > 0) | coef.any(axis=0)
        is_free[present.block.head.columns] = False
        return bool(is_free.any())

    def _columns(self, coef: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The stiffest. With L1, those that are not zero, and the most pressed of the others."""
        work, penalty, outputs = self._work, self._penalty, len(coef)
        self._has_tail = not work.is_whole
        stiffness = head.stiffness(self._problem, penalty.l2_factors is not None)
        if penalty.is_smooth:
            return head.largest(stiffness, work.most_columns)
        if np.count_nonzero(coef) >= budget.HEAD_COLUMNS:
            self._has_tail = self._has_tail or outputs > 1
        is_used = coef.any(axis=0)
        if work.is_whole or is_used.sum() >= work.most_columns:
            return head.largest(stiffness * is_used, work.most_columns)
        self._has_tail = np.count_nonzero(coef) >= budget.HEAD_COLUMNS
        pressure = self._excess(gradient) / np.sqrt(self._problem.curvatures)
        wanted = min(max(_WORKING_SET[0] * int(is_used.sum()), _WORKING_SET[1]), work.most_columns)
        return head.largest(np.where(is_used, np.inf, np.nan_to_num(pressure)), wanted)

    def _collect(self, columns: np.ndarray, damping: float) -> Quadratic:
        plan = self._work.plan(columns, self._needs_digits)
        self._rounds_cost = plan.seconds / self._work.curved_round
        own = head.on_columns(self._coordinates, columns)
        block = Block(own, self._problem.task.outputs, plan.dtype)
        self._team.post(self._workers, BlockWorker.take_curvatures)
        block.collect(self._team, self._workers, plan.by_products)
        return Quadratic(block, self._ridge, damping)
