"""The least value of a quadratic with an L1 term, by conjugate gradients on ever smaller faces.

A face is some coefficients, each with its sign. After a loose solve on it, a search along that
direction stops each coefficient at zero. Those leave, and the solve goes on with the others. None
joins again: that is for the next round. This is the second phase of Moré and Toraldo's GPCG.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._solver.subproblem import segments
from scope_mpi._solver.subproblem.segments import Operator

LONGEST_MOVE = 3.0
"""Of a score, by one coefficient that nothing but L1 holds. Its own gradient damps it to that."""
_MOST_FACES = 12
_LOOSE, _MOST_LOOSE = 0.1, 15  # the forcing and the iterations, while many still leave
_MANY = 0.01  # of the face
_MOST_ITERATIONS = 120
_MOST_HALVINGS = 20


def minimise(
    on: "kernels.Segments",
    times: Operator,
    ridge: np.ndarray,
    preconditioner_on: Callable[[np.ndarray], Operator],
    slopes: np.ndarray,
    start: np.ndarray,
    signs: np.ndarray,
    forcing: float,
) -> tuple[np.ndarray, bool]:
    """The step, and whether it has reached the `forcing`. An entry whose sign is 0 may have either.

    `slopes` are the gradient with the L1 term of those `signs`.
    """
    is_free, step, residual = np.ones(on.size, bool), np.zeros(on.size), -slopes
    value, is_loose, goal, multiple = 0.0, True, None, 1.0
    for _ in range(_MOST_FACES):
        preconditioned, left = preconditioner_on(is_free), residual * is_free
        size = kernels.dot(preconditioned(left), left)
        goal = forcing * size if goal is None else goal
        if not size > goal:
            return step, True
        limits = max(goal / size, _LOOSE * is_loose), _MOST_LOOSE if is_loose else _MOST_ITERATIONS
        direction, _ = segments.solve(
            on,
            partial(_masked, times, is_free),
            ridge,
            preconditioned,
            left,
            *limits,
            is_for_gap=False,
        )
        for multiple in min(4 * multiple, 1.0) / 2 ** np.arange(_MOST_HALVINGS):  # noqa: B020
            trial = step + multiple * direction
            has_crossed = (start + trial) * signs < 0
            trial[has_crossed] = -start[has_crossed]
            residual = -slopes - times(trial) - ridge * trial
            if (reached := kernels.dot(trial, slopes - residual) / 2) < value:
                break
        else:
            break
        step, value, is_free = trial, reached, is_free & ~has_crossed
        is_loose = multiple < 1 or has_crossed.sum() > _MANY * is_free.sum()
    return step, False


def _masked(times: Operator, mask: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return times(vector) * mask
