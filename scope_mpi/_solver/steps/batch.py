"""Least squares along a path: many penalties for one read of dense rows.

The block is the whole Hessian, so it gives the coming solutions without the rows. The Workers then
evaluate all of them together, by matrix products. Each is certified by its own evaluation.
"""

from dataclasses import replace

from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.problem import Iterate, Start
from scope_mpi._solver.steps.newton.keeper import BlockKeeper
from scope_mpi._solver.steps.protocol import Context, Step, Turn
from scope_mpi._solver.steps.warm import Solved
from scope_mpi._solver.subproblem.quadratic import Quadratic

_MOST_AT_ONCE = 64


class BatchStep(Step):
    def __init__(self, context: Context) -> None:
        self._context, self._problem, self._warm = context, context.problem, context.warm

    def close(self) -> None:
        """The Workers hold nothing for it."""

    def begin(self, start: Start) -> Iterate:
        if start.at:  # a quadratic's curvature needs no margins
            return Iterate(start.point, start.at, start.has_margins)
        return self._problem.begin(start, self._context.penalty)

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        warm = self._warm
        warm.batch = warm.batch[1:]
        if not (warm.batch and warm.batch[0].penalty is self._context.penalty):
            warm.batch = self._solved(current, turn)
        reached = warm.batch[0].iterate
        goal = self._context.tol * reached.at.objective
        gap = self._context.certificate.gap(reached.point, reached.at)
        warm.has_batch_failed |= gap is None or not gap <= goal
        is_better = reached.at.objective <= current.at.objective
        return reached if is_better else replace(current, is_stuck=True)

    def _solved(self, current: Iterate, turn: Turn) -> list[Solved]:
        """This penalty and the coming ones."""
        problem, context = self._problem, self._context
        penalties = [context.penalty, *context.later][:_MOST_AT_ONCE]
        gradient = problem.centring.gradient(current.at.gradient, current.point, context.penalty)
        keeper = BlockKeeper(context)
        quadratic = keeper.quadratic(current, gradient, turn.history)
        keeper.close()
        points = self._solutions(quadratic, current.point, gradient, penalties)
        evaluated = zip(penalties, points, problem.evaluate_many(points, penalties), strict=True)
        return [
            Solved(penalty, Iterate(point, at, has_margins=False), held_out)
            for penalty, point, (at, held_out) in evaluated
        ]

    def _solutions(
        self, quadratic: Quadratic, point: Vector, gradient: Vector, penalties: list[Penalty]
    ) -> list[Vector]:
        """Each starts from the one before, where the block tells the gradient."""
        problem, found, before = self._problem, [], penalties[0]
        for penalty in penalties:
            if penalty.l2 != before.l2:
                gradient = gradient + penalty.l2_gradient(point) - before.l2_gradient(point)
                quadratic = quadratic.with_ridge(penalty.ridge(problem.width))
            step, before = quadratic.step_for(penalty, point, gradient), penalty
            point = penalty.confine(point + problem.centring.uncentred(step), point)
            gradient = gradient + quadratic.times(step)
            found.append(point)
        return found
