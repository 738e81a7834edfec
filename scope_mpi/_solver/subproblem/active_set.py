"""The least value of a quadratic with an L1 term and bounds, by an active set.

Coordinate descent finds most of the variables that are off their kinks, but crawls on correlated
columns. So Newton's steps on those finish the job, and a variable leaves or joins them by an update
of the factor.
"""

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.kinks import Kinks
from scope_mpi._solver.subproblem.cholesky import Factor

_SWEEPS = 8  # of coordinate descent
_JOINING = 16  # at a time; those that turn out wrong leave again
_FEW_JOINING = 0.2  # of the active ones: with more, a new factor is cheaper than the updates
_CHANGES_A_VARIABLE = 8  # rounding could make the set go round in a circle
_VIOLATION = 1e-12  # of its threshold: a zero moves only if its gradient is beyond it by so much


class ActiveSet:
    """It keeps its factor, which the next penalty of a path mostly starts from."""

    def __init__(self, hessian: np.ndarray) -> None:
        self._hessian, self._roots = hessian, np.sqrt(hessian.diagonal())
        self._square = np.zeros(hessian.shape)
        self._active, self._factor = np.zeros(0, np.int64), Factor(self._square, 0)

    def minimise(self, gradient: np.ndarray, kinks: Kinks) -> np.ndarray:
        """The step for gradient·step + stepᵀ·hessian·step/2, and kinks that are `for_steps`.

        It works on the step itself, which so has all its digits however small it is.
        """
        hessian, step, present = self._hessian, np.zeros(len(gradient)), gradient.copy()
        if not self._is_near(gradient, kinks):
            limits = kinks.thresholds, kinks.lower, kinks.upper
            kernels.descend(hessian, present, step - kinks.zero, *limits, step, _SWEEPS)
            self._factorise(step, kinks)
        slopes, low, high = kinks.piece(step, step)
        residual = (present + slopes)[self._active]
        for _ in range(_CHANGES_A_VARIABLE * len(step)):
            active, change = self._active, -self._factor.solve(residual)
            moving = np.flatnonzero(change)
            ends = np.where(change < 0, low[active], high[active])
            room = np.abs((ends - step[active])[moving] / change[moving])
            fraction = room.min(initial=1.0)
            step[active] += fraction * change
            if fraction < 1:
                place = moving[room.argmin()]
                step[active[place]] = ends[place]
                self._factor.drop(place)
                self._active = np.delete(active, place)
                residual = np.delete(residual, place) * (1 - fraction)
                continue
            subgradient = kinks.subgradient(step, gradient + hessian @ step)
            joining = self._join(np.abs(subgradient) - _VIOLATION * kinks.thresholds)
            if not len(joining):
                break
            _, low[joining], high[joining] = kinks[joining].piece(
                step[joining], -subgradient[joining]
            )
            residual = np.zeros(len(self._active))
            residual[-len(joining) :] = subgradient[joining]
        return np.clip(step, kinks.lower, kinks.upper)

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """With the Hessian on the variables that the last step left off their kinks."""
        found = np.zeros(len(vector))
        found[self._active] = self._factor.solve(vector[self._active])
        return found

    def _is_near(self, gradient: np.ndarray, kinks: Kinks) -> bool:
        """Whether the factor is that of the start's active variables, and few others must join."""
        start = np.zeros(len(gradient))
        is_active = kinks.is_active(start)
        violating = int(np.count_nonzero(kinks.subgradient(start, gradient)[~is_active]))
        is_same = np.array_equal(np.sort(self._active), np.flatnonzero(is_active))
        return is_same and violating <= _FEW_JOINING * len(self._active)

    def _factorise(self, step: np.ndarray, kinks: Kinks) -> None:
        """The largest go first: the later a variable stands, the less it costs to drop."""
        active, sizes = np.flatnonzero(kinks.is_active(step)), np.abs(step - kinks.zero)
        active = active[np.argsort(-(sizes * self._roots)[active], kind="stable")]
        square = self._square
        for place, variable in enumerate(active):
            self._hessian[variable].take(active[: place + 1], out=square[place, : place + 1])
        self._active, self._factor = active, Factor(square, len(active))

    def _join(self, violations: np.ndarray) -> np.ndarray:
        """Add the variables whose kinks hold their gradient the least, and return them."""
        excess = violations / self._roots
        excess[self._active] = 0
        joining = np.argsort(-excess, kind="stable")[: min(_JOINING, int((excess > 0).sum()))]
        for variable in joining:
            row = self._hessian[variable]
            self._factor.append(row[self._active], row[variable])
            self._active = np.append(self._active, variable)
        return joining
