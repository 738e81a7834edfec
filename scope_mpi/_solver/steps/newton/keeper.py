"""When the block is summed again, and the secants that mend it until then."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns import selection
from scope_mpi._solver.history import History
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.policy import FINE_PATH, SETTLED
from scope_mpi._solver.problem import Iterate
from scope_mpi._solver.steps.protocol import Context
from scope_mpi._solver.steps.warm import KeptBlock
from scope_mpi._solver.subproblem.block import summed
from scope_mpi._solver.subproblem.conjugate_gradients import diagonal_of
from scope_mpi._solver.subproblem.quadratic import Quadratic

# A block's age is how far the objective has fallen since it was summed, as a share of what is left.
_NEW = 1e-9
_DIAGONAL_AGE = 1e-4  # beside a partial block; it costs a single read
_YOUNG = 1e-3  # its steps are then about as good as a new one's
_OLD = 0.1  # for a partial block, whose rounds are mostly spent on the other columns
_MOST_WASTED = 4  # rounds on an old block, however dear a new one is
_NEW_BLOCK_ROUNDS = 2  # what is still to go after a late new block
_COARSE = 0.3  # of a step's curvature: where the jitter is more, it is what slows the rounds

# Multiples of a step. One that the search cuts so short has met rows that the block can't see.
_SHORT, _VERY_SHORT = 0.4, 0.1
_MOST_PAIRS = 8  # of a step and its change of the gradient


def _age(kept: KeptBlock, objective: float) -> float:
    return kept.objective / objective - 1 if objective else 0.0


class BlockKeeper:
    def __init__(self, context: Context) -> None:
        problem, traits, warm = context.problem, context.traits, context.warm
        self._problem, self._penalty, self._team = problem, context.penalty, problem.team
        self._traits, self._warm, self._is_constant = traits, warm, traits.loss == "quadratic"
        self._grams = self._team.create(GramWorker, problem.workers, problem.total_weight)
        self._ridge = context.penalty.ridge(problem.width)
        self._is_wary = self._is_coarse = self._is_partial = False
        self._uses = 0
        self._needs_float64 = self._is_constant and traits.solves > 1  # it saves a round in each
        self._kept, warm.block = warm.block if traits.is_narrow or traits.has_kinks else None, None
        self._diagonal_at = 0.0  # the objective at which a partial block's diagonal was summed
        self.is_inherited = self._kept is not None
        """Whether it starts with the last penalty's block."""
        self.is_new = False
        """Whether the block was summed at the last point that it was asked for."""
        if kept := self._kept:
            self._needs_float64 = kept.needs_float64
            self._kept = replace(kept, quadratic=kept.quadratic.with_ridge(self._ridge))

    def close(self) -> None:
        if self._traits.solves > 1 and not (self._is_partial or self._traits.has_corners):
            self._warm.block = self._kept
        self._team.drop(self._grams)

    def forget(self) -> None:
        self._kept = None

    def quadratic(self, current: Iterate, gradient: Vector, history: History) -> Quadratic:
        """The model at an iterate whose margins the Workers hold. `gradient` is centred."""
        self.is_new = self._kept is None or self._is_due(self._kept, current, gradient, history)
        if self.is_new:
            self._kept = None  # two blocks would not fit the budget
            self._kept, self._uses = self._summed(current, gradient), 0
        assert self._kept
        has_aged = self._diagonal_at > (1 + _DIAGONAL_AGE) * current.at.objective
        if self._is_partial and (self.is_new or (has_aged and not self._is_constant)):
            self._diagonal_at = current.at.objective
            if not self.is_new:
                self._team.post(self._grams, GramWorker.take_curvatures)
            self._kept.quadratic.set_diagonal(diagonal_of(self._problem, self._grams, "float32"))
        self._uses += 1
        return self._kept.quadratic

    def learn(self, step: Vector, slope: float, multiple: float) -> None:
        """The model led to this step, along which the objective had this slope.

        The search then took this multiple of it.
        """
        assert self._kept
        self._is_coarse = self._kept.quadratic.jitter_along(step) > -_COARSE * slope
        if self._traits.loss == "smooth" and multiple < (_SHORT if self.is_new else _VERY_SHORT):
            self._is_wary |= self.is_new
            self.forget()

    def suits_correction(self, objective: float) -> bool:
        """Correcting the slopes by an old block mostly fails, at about the cost of a new one."""
        kept, traits = self._kept, self._traits
        if kept is None or self.is_new or self._is_constant or not traits.is_narrow:
            return True
        age = abs(_age(kept, objective))
        return age <= _NEW or (age <= _YOUNG and kept.seconds > 2 * traits.newton_round)

    def _is_due(
        self, kept: KeptBlock, current: Iterate, gradient: Vector, history: History
    ) -> bool:
        age = _age(kept, current.at.objective)
        cost = kept.seconds / self._traits.newton_round
        if self._is_partial:
            is_lasting = self._is_constant and self._penalty.is_smooth
            return not is_lasting and age > _OLD and self._uses >= cost
        if self._is_stale(kept, self._is_constant or abs(age) <= _YOUNG, cost, history):
            return True
        columns = kept.quadratic.block.on.columns
        return self._traits.has_kinks and not selection.block_is_enough(
            columns, self._penalty, current.point, gradient
        )

    def _is_stale(self, kept: KeptBlock, is_young: bool, cost: float, history: History) -> bool:
        """`cost` is a block's, in rounds. If float32 slows them, it also asks for float64."""
        if self._is_wary and history.last_gain > history.goal:
            return True  # rows that the old block can't see would cut the step short again
        if not is_young and (cost <= 1 or history.last_gain > SETTLED):
            return self._uses >= min(cost / _MOST_WASTED, 2)
        if self._uses < 2 or history.remaining(1) < _NEW_BLOCK_ROUNDS + min(cost, _MOST_WASTED):
            return False
        self._needs_float64 |= is_young and (self._is_constant or self._is_coarse)
        return not (self._is_constant and kept.quadratic.block.dtype == "float64")

    def _summed(self, current: Iterate, gradient: Vector) -> KeptBlock:
        problem, traits = self._problem, self._traits
        is_short_lived = traits.solves >= FINE_PATH and traits.loss == "smooth"
        given = current.point, gradient, traits.block_columns, is_short_lived
        columns, self._is_partial = selection.for_block(problem.statistics, self._penalty, *given)
        length = problem.columns.row_length_on(columns)
        plan = traits.block(len(columns), length, self._needs_float64)
        on = problem.centring.block_on(columns)
        folds = self._warm.folds if traits.is_narrow and plan.dtype == "float64" else None
        block = folds.block(problem, on) if folds else None
        if block is None:
            self._team.post(self._grams, GramWorker.take_curvatures, self._is_wary)
            block = summed(problem, self._grams, on, plan.dtype)
        quadratic = Quadratic(block, self._ridge)
        return KeptBlock(quadratic, current.at.objective, plan.seconds, self._needs_float64)


class Secants:
    """The last few steps and what they did to the gradient, as in L-BFGS."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[Vector, Vector, float]] = deque(maxlen=_MOST_PAIRS)

    def clear(self) -> None:
        self._pairs.clear()

    def add(self, step: Vector, change: Vector) -> None:
        if (curvature := step.dot(change)) > 0:
            self._pairs.append((step, change, curvature))

    def step(self, gradient: Vector, model: Callable[[Vector], Vector]) -> Vector:
        """`model` gives the block's own step for a gradient."""
        shares = []
        for step, change, curvature in reversed(self._pairs):
            shares.append(step.dot(gradient) / curvature)
            gradient = gradient.plus(-shares[-1], change)
        found = model(gradient)
        for (step, change, curvature), share in zip(self._pairs, shares[::-1], strict=True):
            found = found.plus(-share - change.dot(found) / curvature, step)
        return found
