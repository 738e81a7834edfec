"""When the block is summed again, and on which columns."""

import numpy as np

from scope_mpi._data.memory import budget
from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.curvature import head
from scope_mpi._solver.curvature.block import Block
from scope_mpi._solver.curvature.coordinates import Coordinates
from scope_mpi._solver.curvature.quadratic import Quadratic
from scope_mpi._solver.curvature.work import Work
from scope_mpi._solver.curvature.worker import BlockWorker
from scope_mpi._solver.methods.auto.damping import Caution
from scope_mpi._solver.methods.auto.forecast import Forecast
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.warm import FINE_PATH, KeptBlock, Warm

# A block's age is how far the objective has fallen since it was summed, as a share of what is left.
_NEW = 1e-9
_YOUNG = 1e-3  # its steps are then about as good as a new one's
_OLD = 0.1  # for a partial head, whose rounds are mostly spent on the other columns
_SETTLED = 0.03  # a round's gain, from which on the curvature changes little
_EARLY_SHARE = 4  # until then a partial head is so many times smaller, as it is soon out of date
_TAIL_AGE = 1e-4  # the diagonal costs a single read
_CHEAP = 1  # rounds: a block that costs no more is summed whenever it is not young
_CORRECTION = 2  # rounds that a corrected gap costs
_MOST_WASTED = 4  # rounds on an old block, however dear a new one is
_SECANT_ROUNDS = 8  # where a new block would be much the same, the secants get so long to mend it
_NEW_BLOCK_ROUNDS = 2  # what is still to go after a late new block
_WARY_GAIN = 1e-6  # where rows have cut a step short, an old block is useless until gains are this
_COARSE = 0.3  # of a step's curvature: where the jitter is more, it is what slows the rounds
_WORKING_SET = 2, 256  # times the non-zeros, and at least
_SHORT_LIVED = 1.4, 64  # the same on a path, where the curvature soon asks for another block


class BlockKeeper:
    def __init__(
        self, problem: Problem, penalty: Penalty, coordinates: Coordinates, work: Work, warm: Warm
    ) -> None:
        self._problem, self._penalty, self._team = problem, penalty, problem.team
        self._coordinates, self._work = coordinates, work
        self._is_constant = problem.task.loss.has_constant_curvature
        self._has_corners = problem.task.loss.corners is not None
        self._workers = self._team.create(BlockWorker, problem.workers, problem.total_weight)
        self._ridge = penalty.ridge(problem.width)
        self._quadratic: Quadratic | None = None
        self._objective = self._tail_objective = np.inf  # where the two were summed
        self._seconds = 0.0
        self._replaced_young = self.has_tail = self._is_early = False
        self._is_coarse = False
        self.uses = 0
        """The rounds of this solve that the present block has served."""
        self.is_new = False
        """Whether it was summed at the last point that it was asked for."""
        self._warm = warm
        self._needs_digits = self._is_constant and warm.solves > 1  # it then saves a round in each
        kept, warm.block = warm.block, None
        self.is_inherited = bool(kept) and (work.is_whole or not penalty.is_smooth)
        """Whether it starts with the last penalty's block."""
        if kept and self.is_inherited:
            self._quadratic = kept.quadratic.with_ridge(self._ridge)
            self._objective, self._seconds = kept.objective, kept.seconds
            self._needs_digits = kept.needs_digits

    def close(self) -> None:
        is_lasting = self._warm.solves > 1 and not (self.has_tail or self._has_corners)
        if self._quadratic and is_lasting:
            known = self._objective, self._seconds, self._needs_digits
            self._warm.block = KeptBlock(self._quadratic, *known)
        self._team.drop(self._workers)

    def forget(self) -> None:
        self._quadratic = None

    def model(
        self,
        objective: float,
        coef: np.ndarray,
        gradient: np.ndarray,
        forecast: Forecast,
        caution: Caution,
    ) -> Quadratic:
        """For the point whose margins the Workers hold."""
        is_young, self.is_new = self._is_young(objective), False
        if self._quadratic is None or (
            self._is_partial_due(objective, forecast)
            if self.has_tail
            else self._is_due(is_young, forecast, caution) or self._leaves_out(coef, gradient)
        ):
            self._quadratic = None  # two blocks would not fit the budget
            self._quadratic = self._collect(self._columns(coef, gradient, forecast), caution)
            self._objective, self._tail_objective = objective, np.inf
            self._replaced_young, self.uses, self.is_new = is_young, 0, True
        has_aged = self._tail_objective - objective > _TAIL_AGE * objective
        if self.has_tail and has_aged and not (self.uses and self._is_constant):
            self._quadratic.set_tail(self._diagonal(), self._coordinates.spreads)
            self._tail_objective = objective
        self.uses += 1
        return self._quadratic

    def note(self, step: np.ndarray, slope: float) -> None:
        """The model led to this step, along which the objective has this slope."""
        assert self._quadratic
        self._is_coarse = self._quadratic.jitter_along(step) > -_COARSE * slope

    def suits_correction(self, objective: float) -> bool:
        """Correcting the slopes by an old block mostly fails, at about the cost of a new one."""
        is_new = self.is_new or abs(self._objective - objective) <= _NEW * objective
        if is_new or self._is_constant or not self._work.is_whole:
            return True
        return self._is_young(objective) and self._seconds > _CORRECTION * self._work.curved_round

    def _is_young(self, objective: float) -> bool:
        return self._is_constant or abs(self._objective - objective) <= _YOUNG * objective

    def _is_partial_due(self, objective: float, forecast: Forecast) -> bool:
        if self._is_constant and self._penalty.is_smooth:
            return False
        if self._is_early:
            return forecast.last_gain < _SETTLED
        is_old = self._objective - objective > _OLD * objective
        return is_old and self.uses * self._work.curved_round >= self._seconds

    def _is_due(self, is_young: bool, forecast: Forecast, caution: Caution) -> bool:
        """Where slow rounds show that float32 is too coarse, it also asks for float64."""
        assert self._quadratic
        if caution.kept and forecast.last_gain > _WARY_GAIN:
            return True
        cost, block = self._seconds / self._work.curved_round, self._quadratic.block
        if not is_young and (cost <= _CHEAP or forecast.last_gain > _SETTLED):
            return self.uses >= min(cost / _MOST_WASTED, 2)
        has_not_helped = is_young and self._replaced_young and not self._is_constant
        if self.uses < max(2, min(cost, _SECANT_ROUNDS) * has_not_helped):
            return False
        if (forecast.remaining(1) or 0) < _NEW_BLOCK_ROUNDS + min(cost, _MOST_WASTED):
            return False
        self._needs_digits |= is_young and (self._is_constant or self._is_coarse)
        if self._is_constant:
            return block.dtype != self._work.plan(block.head.columns, True).dtype
        return True

    def _excess(self, coef: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """By column, where it is at a kink: how far its gradient is beyond what that holds."""
        z, width = gradient[:, :-1], self._problem.width
        excess = np.abs(z) - self._penalty.thresholds(width)
        if self._penalty.bounds is not None:
            pressed = np.abs(self._penalty.kinks(width).rest(coef, z))
            excess = np.where(pressed > 0, pressed, -np.abs(excess))
        return excess.max(axis=0)

    def _leaves_out(self, coef: np.ndarray, gradient: np.ndarray) -> bool:
        """Whether the kinks' working set lacks a column that should move."""
        if self._penalty.is_smooth or self._quadratic is None:
            return False
        is_loose = self._penalty.is_loose(coef)
        is_free = (self._excess(coef, gradient) > 0) | is_loose.any(axis=0)
        is_free[self._quadratic.block.head.columns] = False
        return bool(is_free.any() or np.count_nonzero(is_loose) > budget.HEAD_COLUMNS)

    def _columns(self, coef: np.ndarray, gradient: np.ndarray, forecast: Forecast) -> np.ndarray:
        """The stiffest. With kinks, those that are off them, and the most pressed of the others."""
        most, is_whole = self._work.most_columns, self._work.is_whole
        stiffness = head.stiffness(self._problem, self._penalty)
        if self._penalty.is_smooth:
            self.has_tail = not is_whole
            self._is_early = not (is_whole or self._is_constant) and forecast.last_gain > _SETTLED
            return head.largest(stiffness, most // _EARLY_SHARE + 1 if self._is_early else most)
        is_loose = self._penalty.is_loose(coef)
        is_used = is_loose.any(axis=0)
        used = int(is_used.sum())
        self.has_tail = int(np.count_nonzero(is_loose)) > budget.HEAD_COLUMNS or (
            used >= most and not is_whole
        )
        if self.has_tail:
            return head.largest(stiffness * is_used, most)
        pressure = np.nan_to_num(self._excess(coef, gradient) / np.sqrt(self._problem.curvatures))
        if self._warm.solves >= FINE_PATH and not (self._is_constant or self._has_corners):
            wanted = min(max(int(_SHORT_LIVED[0] * used), _SHORT_LIVED[1]), most)
        else:
            wanted = most if is_whole else min(max(_WORKING_SET[0] * used, _WORKING_SET[1]), most)
        return head.largest(np.where(is_used, np.inf, pressure), wanted)

    def _collect(self, columns: np.ndarray, caution: Caution) -> Quadratic:
        plan = self._work.plan(columns, self._needs_digits)
        own, self._seconds = head.on_columns(self._coordinates, columns), plan.seconds
        folds = self._warm.folds if self._work.is_whole and plan.dtype == "float64" else None
        if block := folds and folds.block(self._problem, own, plan.by_products):
            return Quadratic(block, self._ridge, caution.ridge)
        block = Block(own, self._problem.task.outputs, plan.dtype)
        self._team.post(self._workers, BlockWorker.take_curvatures, caution.kept, caution.least)
        block.collect(self._team, self._workers, plan.by_products)
        return Quadratic(block, self._ridge, caution.ridge)

    def _diagonal(self) -> np.ndarray:
        if self.uses:
            self._team.post(self._workers, BlockWorker.take_curvatures)
        found = np.empty((self._problem.task.outputs, self._problem.width), np.float32)
        centring = self._coordinates.centred, self._coordinates.centres
        return self._team.sum(self._workers, BlockWorker.diagonal, *centring, out=found)
