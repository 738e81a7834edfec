"""The columns that keep a solve from its end."""

import numpy as np

from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.worker import Worker
from scope_mpi._solver.problem import Problem

_MOST_OF_THE_GAP = 0.5
_OUT_OF_SCALE = 1e3  # times a usual column's values


def separated_columns(problem: Problem, bounds: np.ndarray | None) -> np.ndarray:
    """Those whose coefficient lowers the loss for ever as it grows, if nothing penalises it."""
    loss, team = problem.task.loss, problem.team
    if not loss.link.has_asymptote:
        return np.zeros(0, np.int64)
    found = np.empty((2, max(problem.task.outputs, 2), problem.width), np.int32)
    has = team.sum(problem.workers, Worker.signs, out=found) > 0
    is_open = np.ones((2, 1), bool) if bounds is None else np.isinf(bounds)  # below, and above
    if loss.has_classes:  # one class never has a sign, and the others never have the opposite
        others_have = has.sum(axis=1, keepdims=True) > has
        gains = ~has & ~others_have[::-1]  # by that class's coefficient falling, or rising
        gains = gains.any(axis=1) if problem.task.outputs > 1 else gains[:, 1]
    else:  # only rows with a label of 0 have a value, and all of one sign
        gains = ~has[:, 1].any(axis=0) & ~has[::-1, 0]
    is_apart = (gains & is_open).any(axis=0)
    return np.flatnonzero(is_apart & has.any(axis=(0, 1)))


def unscaled_column(problem: Problem, penalty: Penalty, point: Vector) -> tuple[int, float] | None:
    """One that is out of all scale and holds most of the gradient; and the size of its values."""
    at, sizes = (
        problem.evaluate(point, penalty),
        np.sqrt(problem.statistics.moments.square),
    )
    gradient = at.gradient.coef - at.gradient.intercept[:, None] * problem.statistics.moments.mean
    rest = penalty.kinks(problem.width).subgradient(point.coef, gradient)
    factors = penalty.l2_factors_of(np.arange(problem.width))
    shares = (rest**2).sum(axis=0) / np.where(factors > 0, factors, np.inf)
    worst = int(shares.argmax())
    usual = min(float(np.median(sizes[sizes > 0])), 1.0) if sizes.any() else 1.0
    is_to_blame = shares[worst] > _MOST_OF_THE_GAP * shares.sum()
    return (worst, sizes[worst]) if is_to_blame and sizes[worst] > _OUT_OF_SCALE * usual else None
