"""The least value of a quadratic with an L1 term, by an active set.

Coordinate descent finds most of the non-zeros, but crawls on correlated columns. So Newton's steps
on the non-zeros finish the job, and a variable leaves or joins them by an update of the factor.
"""

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._solver.curvature.cholesky import Factor

_SWEEPS = 8
_JOINING = 16  # at a time; those that turn out wrong leave again
_CHANGES_A_VARIABLE = 8  # rounding could make the set go round in a circle
_PRESSING = 1 + 1e-12  # times its threshold: the gradient that moves a zero


def minimise(
    hessian: np.ndarray, gradient: np.ndarray, start: np.ndarray, thresholds: np.ndarray
) -> np.ndarray:
    """The step for gradient·step + stepᵀ·hessian·step/2 + Σ thresholds·|start + step|.

    It works on the step itself, which so has all its digits however small it is.
    """
    step, present = np.zeros(len(start)), gradient.copy()
    kernels.descend(hessian, present, start, thresholds, step, _SWEEPS)
    signs = np.sign(start + step) * (thresholds > 0)
    active = np.flatnonzero((signs != 0) | (thresholds == 0))
    # The largest go first: the later a variable stands, the less it costs to drop.
    sizes = np.abs(start + step) * np.sqrt(hessian.diagonal())
    active = active[np.argsort(-sizes[active], kind="stable")]
    square = np.empty_like(hessian)
    for place, variable in enumerate(active):
        square[place, : len(active)] = hessian[variable, active]
    factor = Factor(square, len(active))
    residual = (present + thresholds * signs)[active]
    for _ in range(_CHANGES_A_VARIABLE * len(start)):
        change = -factor.solve(residual)
        falling = np.flatnonzero(signs[active] * change < 0)
        room = np.abs((start + step)[active[falling]] / change[falling])
        fraction = room.min(initial=1.0)
        step[active] += fraction * change
        if fraction < 1:
            place = falling[room.argmin()]
            step[active[place]], signs[active[place]] = -start[active[place]], 0
            factor.drop(place)
            active, residual = np.delete(active, place), np.delete(residual, place) * (1 - fraction)
            continue
        present = gradient + hessian @ step
        excess = (np.abs(present) - _PRESSING * thresholds) / np.sqrt(hessian.diagonal())
        excess[active] = 0
        joining = np.argsort(-excess, kind="stable")[: min(_JOINING, int((excess > 0).sum()))]
        if not len(joining):
            break
        for variable in joining:
            factor.append(hessian[variable, active], hessian[variable, variable])
            active = np.append(active, variable)
        signs[joining] = -np.sign(present[joining])
        residual = np.zeros(len(active))
        residual[-len(joining) :] = (present + thresholds * signs)[joining]
    return step
