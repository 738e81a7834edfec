"""A round whose direction comes from the block. If that has every column, it is Newton's."""

import numpy as np

from scope_mpi._objective.vector import Vector
from scope_mpi._solver.certificate.correction import with_corrected_gap
from scope_mpi._solver.columns import scaling
from scope_mpi._solver.passes.subspace import SubspaceWorker
from scope_mpi._solver.problem import Iterate, Start
from scope_mpi._solver.rounding import NOISE
from scope_mpi._solver.steps.newton.keeper import BlockKeeper, Secants
from scope_mpi._solver.steps.protocol import Context, Step, Turn
from scope_mpi._solver.subproblem.quadratic import Quadratic
from scope_mpi._solver.subproblem.subspace import Direction, Search, Subspace

_SUFFICIENT = 0.1  # of what the slope promises: a whole step that gains so much needs no search
_ABOUT_RIGHT = 0.2  # a step that is off by this share loses only its square of the gain
_TINY_DECREASE = 1e3 * NOISE  # a search for less may be led by rounding
_STUCK = 0.3  # of the gap a round ago


class NewtonStep(Step):
    def __init__(self, context: Context) -> None:
        problem, traits = context.problem, context.traits
        self._context, self._problem, self._penalty = context, problem, context.penalty
        self._team, self._is_narrow = problem.team, traits.is_narrow
        self._keeper, self._secants = BlockKeeper(context), Secants()
        # At a corner the curvature jumps, and a secant across it misleads.
        self._uses_secants = traits.is_narrow and not (traits.has_kinks or traits.has_corners)
        # A block on all columns brings the intercept's gradient down as fast as the gap needs it.
        self._searched = scaling.searched(
            problem.statistics, np.zeros(0, int), not traits.is_narrow
        )
        self._workers = self._team.create(SubspaceWorker, problem.workers, self._searched)
        self._search = Search(self._team, self._workers, context.certificate.price, context.tol)
        self._is_exact = traits.is_narrow and traits.loss == "quadratic"
        self._is_whole_step_good = self._keeper.is_inherited  # whether the last needed no search
        self._previous, self._has_begun = problem.zero(), False

    def close(self) -> None:
        self._keeper.close()
        self._team.drop(self._workers)

    def begin(self, start: Start) -> Iterate:
        if self._has_begun:  # the loss has changed
            self._keeper.forget()
            self._is_whole_step_good = False
        self._has_begun = True
        return self._problem.begin(start, self._penalty)

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        gradient = self._gradient(current)
        quadratic = self._keeper.quadratic(current, gradient, turn.history)
        if self._keeper.is_new:
            self._secants.clear()
        step = self._direction(current.point, gradient, quadratic)
        slope = self._slope(current.point, gradient, step)
        reached, multiple = None, 1.0
        if self._is_whole_step_good or self._is_exact:
            reached = self._whole_step(current, step, slope)
        if reached is None:
            reached, multiple = self._searched_step(current, step, turn.may_end)
        if self._is_narrow:
            is_telling = -slope > _TINY_DECREASE * current.at.objective
            self._keeper.learn(step, slope, multiple if is_telling else 1.0)
        if self._uses_secants:
            moved = self._problem.centring.centred(reached.point - current.point)
            self._secants.add(moved, self._gradient(reached) - gradient)
        return self._tightened(reached, current, quadratic)

    def _gradient(self, current: Iterate) -> Vector:
        return self._problem.centring.gradient(current.at.gradient, current.point, self._penalty)

    def _slope(self, point: Vector, gradient: Vector, step: Vector) -> float:
        return gradient.dot(step) + self._penalty.chord(point, step)[0]

    def _direction(self, point: Vector, gradient: Vector, quadratic: Quadratic) -> Vector:
        """On centred columns."""
        penalty = self._penalty
        step = self._secants.step(gradient, lambda z: quadratic.step_for(penalty, point, z))
        if self._problem.task.outputs > 1 and penalty.l2 and penalty.is_smooth:
            step = step - penalty.shared_by_classes(point + step)  # it only adds to the penalty
        return step if step.is_finite() else self._problem.zero()

    def _whole_step(self, current: Iterate, step: Vector, slope: float) -> Iterate | None:
        """In one read of the rows, with no search; or None, if a search would be far better."""
        problem, start, before = self._problem, current.point, current.at.objective
        change = problem.centring.uncentred(step)
        point = self._penalty.confine(start + change, start)
        ask = problem.asking(self._workers, SubspaceWorker.tentative_gradient)
        at = problem.evaluate(point, self._penalty, True, ask)
        gain = before - at.objective
        if not (gain >= -_SUFFICIENT * slope or abs(slope) + abs(gain) <= NOISE * before):
            self._team.post(self._workers, SubspaceWorker.retreat)
            return None
        self._forget_previous()
        if self._penalty.is_smooth:
            slope_there = self._gradient(Iterate(point, at)).dot(step)
            self._is_whole_step_good = abs(slope_there) <= -_ABOUT_RIGHT * slope
        return Iterate(point, at)

    def _searched_step(
        self, current: Iterate, step: Vector, may_end: bool
    ) -> tuple[Iterate, float]:
        """And the multiple of the step that the search took."""
        problem, penalty, point = self._problem, self._penalty, current.point
        direction = Direction.of(step, problem.centring, not self._is_narrow, not penalty.is_smooth)
        given = self._previous, penalty, self._searched, problem.total_weight
        subspace = Subspace(current, direction, *given)
        best = self._search.minimise(subspace, self._search.send(subspace, subspace.along(1.0)))
        if best is not None:
            point, self._previous = self._search.move_to(subspace, best)
            point = penalty.confine(point, current.point)
        del subspace, direction  # they need not be in memory beside two gradients
        afresh = may_end or self._is_narrow or problem.columns.is_on_disk
        at, before = problem.evaluate(point, penalty, afresh), current.at.objective
        # If a step's margins may be mostly rounding, later searches would multiply that.
        is_flat = self._is_narrow and before - at.objective <= NOISE * before
        if best is not None and (is_flat or at.objective - best.value > NOISE * before):
            self._forget_previous()
        multiple = 0.0 if best is None else float(best.position[0])
        may_skip_search = self._is_narrow or self._keeper.is_inherited
        self._is_whole_step_good = may_skip_search and abs(multiple - 1) <= _ABOUT_RIGHT
        return Iterate(point, at), multiple

    def _forget_previous(self) -> None:
        self._search.forget_previous()
        self._previous = self._problem.zero()

    def _tightened(self, reached: Iterate, before: Iterate, quadratic: Quadratic) -> Iterate:
        """With a corrected gap, if the block says that the point is better than its own gap."""
        problem = self._problem
        certificate = self._context.certificate
        point = reached.point
        at = reached.at
        if not certificate.has_gap or problem.task.loss.needs_smoothing:
            return reached
        gap, goal = certificate.own_gap(point, at), self._context.tol * at.objective
        goal = max(goal, problem.resolution(point)) if self._is_narrow else goal
        if gap <= goal or gap < _STUCK * certificate.own_gap(before.point, before.at):
            return reached
        if not self._keeper.suits_correction(at.objective):
            return reached
        if not self._is_narrow and (
            before.at.objective - at.objective > goal
            or certificate.gap_beyond(quadratic.block.on.columns, point, at) > goal / 2
        ):
            return reached
        gradient = self._gradient(reached)

        def step_from(step: Vector, added: Vector) -> Vector:
            there = gradient + added + quadratic.ridge * step
            return quadratic.step_for(self._penalty, point + step, there, in_block=True)

        if not -self._slope(point, gradient, step_from(problem.zero(), problem.zero())) <= goal:
            return reached
        reached = problem.exact(reached, self._penalty)
        gradient = self._gradient(reached)
        return with_corrected_gap(certificate, reached, goal, step_from)
