"""The least value of a quadratic with an L1 term, by an active set.

Coordinate descent finds most of the non-zeros, but crawls on correlated columns. So Newton's steps
on the non-zeros finish the job, and a variable leaves or joins them by an update of the factor.
"""

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._solver.curvature.cholesky import Factor

_SWEEPS = 8
_JOINING = 16  # at a time; those that turn out wrong leave again
_FEW_JOINING = 0.2  # of the non-zeros: with more, a new factor is cheaper than the updates
_CHANGES_A_VARIABLE = 8  # rounding could make the set go round in a circle
_PRESSING = 1 + 1e-12  # times its threshold: the gradient that moves a zero


class Lasso:
    """It keeps its factor, which the next penalty of a path mostly starts from."""

    def __init__(self, hessian: np.ndarray) -> None:
        self._hessian, self._roots = hessian, np.sqrt(hessian.diagonal())
        self._square = np.zeros(hessian.shape)
        self._active, self._factor = np.zeros(0, np.int64), Factor(self._square, 0)

    def minimise(
        self, gradient: np.ndarray, start: np.ndarray, thresholds: np.ndarray
    ) -> np.ndarray:
        """The step for gradient·step + stepᵀ·hessian·step/2 + Σ thresholds·|start + step|.

        It works on the step itself, which so has all its digits however small it is.
        """
        hessian, step, present = self._hessian, np.zeros(len(start)), gradient.copy()
        if not self._is_near(gradient, start, thresholds):
            kernels.descend(hessian, present, start, thresholds, step, _SWEEPS)
            self._factorise(start + step, thresholds)
        signs = np.sign(start + step) * (thresholds > 0)
        residual = (present + thresholds * signs)[self._active]
        for _ in range(_CHANGES_A_VARIABLE * len(start)):
            active, change = self._active, -self._factor.solve(residual)
            falling = np.flatnonzero(signs[active] * change < 0)
            room = np.abs((start + step)[active[falling]] / change[falling])
            fraction = room.min(initial=1.0)
            step[active] += fraction * change
            if fraction < 1:
                place = falling[room.argmin()]
                step[active[place]], signs[active[place]] = -start[active[place]], 0
                self._factor.drop(place)
                self._active = np.delete(active, place)
                residual = np.delete(residual, place) * (1 - fraction)
                continue
            present = gradient + hessian @ step
            joining = self._join(present, thresholds)
            if not len(joining):
                break
            signs[joining] = -np.sign(present[joining])
            residual = np.zeros(len(self._active))
            residual[-len(joining) :] = (present + thresholds * signs)[joining]
        return step

    def _is_near(self, gradient: np.ndarray, start: np.ndarray, thresholds: np.ndarray) -> bool:
        """Whether the factor is that of the start's non-zeros, and few others press."""
        is_active = (start != 0) | (thresholds == 0)
        pressing = int(np.count_nonzero((np.abs(gradient) > thresholds) & ~is_active))
        is_same = np.array_equal(np.sort(self._active), np.flatnonzero(is_active))
        return is_same and pressing <= _FEW_JOINING * len(self._active)

    def _factorise(self, coef: np.ndarray, thresholds: np.ndarray) -> None:
        """The largest go first: the later a variable stands, the less it costs to drop."""
        active = np.flatnonzero((coef != 0) | (thresholds == 0))
        active = active[np.argsort(-(np.abs(coef) * self._roots)[active], kind="stable")]
        square = self._square
        for place, variable in enumerate(active):
            self._hessian[variable].take(active[: place + 1], out=square[place, : place + 1])
        self._active, self._factor = active, Factor(square, len(active))

    def _join(self, present: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """Add the zeros that are pressed the hardest, and return them."""
        excess = (np.abs(present) - _PRESSING * thresholds) / self._roots
        excess[self._active] = 0
        joining = np.argsort(-excess, kind="stable")[: min(_JOINING, int((excess > 0).sum()))]
        for variable in joining:
            row = self._hessian[variable]
            self._factor.append(row[self._active], row[variable])
            self._active = np.append(self._active, variable)
        return joining
