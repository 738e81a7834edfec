"""A tighter gap, from slopes that one more Newton step has corrected.

The gap counts a column's gradient as if only the penalty held it. On a stiff column even the
gradient of a perfectly rounded model is then far too large. But the slopes need not be those of any
model that float64 can hold. So the Workers change them by curvature × a step's margins, and sum the
change alone, which keeps all its digits. The gap is proved at the changed slopes, whatever the
step.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.curvature.coordinates import Coordinates
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.worker import gradient_parts

_MOST_TRIES = 4  # each reads the rows twice
_WORTHWHILE = 0.1  # of the gap before: where a try gains less, the block is at fault


def corrected_gap(
    problem: Problem,
    certificate: Certificate,
    coordinates: Coordinates,
    point: Point,
    at: Evaluation,
    goal: float,
    step_from: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ask: Callable[..., np.ndarray],
) -> float:
    """`step_from` gives a further step, from the step so far and what it adds to the gradient.

    `ask` takes a step's coefficients and intercept. Its reply has a gradient's form, with the rows'
    Fenchel-Young terms in place of the loss.
    """
    gradient, best = coordinates.gradient(point, at), np.inf
    step, added = np.zeros((2, *coordinates.shape))
    for _ in range(_MOST_TRIES):
        step = step + step_from(step, added)
        change = coordinates.point(step)
        reply = ask(change.coef, change.intercept, out=np.empty(problem.reply_size))
        sums, cost, squares, flows = gradient_parts(
            reply / problem.total_weight, problem.task.outputs, problem.width
        )
        imbalance = flows.sum(axis=0) * problem.task.has_intercept
        added = coordinates.centre(sums, imbalance)
        changed = replace(
            at,
            intercept_gradient=(gradient + added)[:, -1],
            slope_rms=at.slope_rms + np.sqrt(squares),
            flows=at.flows + flows,
            slack=at.slack + float(cost[0]),
        )
        centred = np.ascontiguousarray((gradient + added)[:, :-1])
        gap = certificate.bound(point, changed, centred)
        before, best = best, min(best, gap) if np.isfinite(gap) else best
        if gap <= goal or not gap < _WORTHWHILE * before or changed.slack > goal:
            break
    # The margins are those of the model only up to their rounding.
    return float((np.sqrt(best) + np.sqrt(problem.resolution(point))) ** 2)
