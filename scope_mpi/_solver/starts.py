"""Where a solve begins, when no earlier solution is at hand."""

from contextlib import closing

import numpy as np

from scope_mpi._data.memory import budget
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem.class_sums import ClassPasses


def within_bounds(problem: Problem, penalty: Penalty, point: Vector) -> Vector:
    """The intercept makes up for what that does to the mean margin."""
    if penalty.bounds is None:
        return point
    coef = penalty.confine(point, point).coef
    if np.array_equal(coef, point.coef):
        return point
    shift = (point.coef - coef) @ problem.statistics.moments.mean * problem.task.has_intercept
    return Vector(coef, point.intercept + shift)


def prior_or_constant(
    problem: Problem, penalty: Penalty, prior: Vector, constant: Vector
) -> Vector:
    """The better of the two. The Workers' margins may change."""
    columns, has_intercept = problem.columns, problem.task.has_intercept
    starts = [
        Vector(prior.coef * (problem.statistics.moments.square == 0), constant.intercept),
        prior.with_intercept(prior.intercept * has_intercept + columns.shift(prior)),
    ]
    starts = [within_bounds(problem, penalty, start) for start in starts]
    if problem.task.outputs > budget.FEW_CLASSES and not columns.spread:
        with closing(ClassPasses(problem)) as passes:
            objectives = [passes.sums(start, penalty, "float64").objective for start in starts]
    else:
        objectives = [problem.evaluate(start, penalty).objective for start in starts]
    return starts[int(objectives[1] <= objectives[0])]
