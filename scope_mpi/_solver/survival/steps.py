"""Two ways to Newton's step for Cox regression: a block on few columns, and conjugate gradients."""

from collections import deque
from typing import Literal

import numpy as np

from scope_mpi._objective.kinks import Kinks
from scope_mpi._solver.subproblem.active_set import ActiveSet
from scope_mpi._solver.survival.likelihood import PartialLikelihood, Visit

Kind = Literal["exact", "coarse", "single"]
"""Of a block. A coarse one has bins of time, and a single one is in float32 too."""

_JITTERS = 1e-13, 1e-10, 1e-7, 1e-4, 1e-1  # of the usual curvature, until the block can be factored
_SINGLE_JITTER = 1e-6  # likewise: the least that covers the rounding of float32
_REMEMBERED = 12  # steps
_FAST = 0.01  # of the promise before: a step that promises more has been slow
_COLUMNS_A_PASS = 50  # a block on so many costs as much as a step does
_SOLVED, _MOST_PRODUCTS = 1e-3, 250  # of the squared residual


class BlockStep:
    """A Hessian that serves many steps and penalties. L-BFGS corrects it by the steps since."""

    def __init__(
        self, likelihood: PartialLikelihood, at: Visit, columns: np.ndarray, kind: Kind
    ) -> None:
        self.columns, self.is_exact, is_single = columns, kind == "exact", kind == "single"
        self.hessian = likelihood.hessian(
            at, columns, self.is_exact, "float32" if is_single else "float64"
        )
        self._usual = likelihood.event_share * likelihood.problem.statistics.spreads[columns]
        least = _SINGLE_JITTER if is_single else _JITTERS[0]
        self._jitters = [least, *(x for x in _JITTERS if x > least)]
        self._ridge = np.zeros(0)
        self._pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED)
        self._slow, self._promised = 0.0, np.inf

    @property
    def is_stale(self) -> bool:
        """Whether slow steps have cost as much as a new block would."""
        return self._slow >= 1 + len(self.columns) / _COLUMNS_A_PASS

    def begin(self) -> None:
        """With another penalty."""
        self._promised = np.inf

    def learn(self, step: np.ndarray, change: np.ndarray, promised: float, length: float) -> None:
        """`change` is what a step that was taken did to the loss's gradient."""
        self._pairs.append((step[self.columns], change[self.columns]))
        self._slow += np.inf if length < 1 else promised > _FAST * self._promised
        self._promised = promised

    def _plain(self, gradient: np.ndarray, kinks: Kinks, ridge: np.ndarray) -> np.ndarray:
        while True:
            if not np.array_equal(ridge, self._ridge):
                square, self._ridge = self.hessian.copy(), ridge
                square[np.diag_indices_from(square)] += ridge + self._jitters[0] * self._usual
                self._set = ActiveSet(square)
            try:
                return self._set.minimise(gradient, kinks)
            except np.linalg.LinAlgError:
                self._jitters, self._ridge = self._jitters[1:] or [10 * self._jitters[0]], ridge[:0]
                if not np.isfinite(self.hessian).all():
                    return 0 * gradient

    def _corrected(self, gradient: np.ndarray, is_free: np.ndarray) -> np.ndarray:
        """The two loops of L-BFGS, on the variables that are off their kinks."""
        pairs = [
            (s, (y + self._ridge * s) * is_free) for s, y in self._pairs if not s[~is_free].any()
        ]
        curved = [(s, y, s @ y) for s, y in pairs if s @ y > 0]
        left, shares = gradient * is_free, []
        for s, y, bend in reversed(curved):
            shares.append(s @ left / bend)
            left = left - shares[-1] * y
        step = self._set.solve(left)
        for (s, y, bend), share in zip(curved, reversed(shares), strict=True):
            step += s * (share - y @ step / bend)
        return -step

    def step(
        self, coef: np.ndarray, gradient: np.ndarray, kinks: Kinks, ridge: np.ndarray
    ) -> np.ndarray:
        own, whole = self.columns, np.zeros(len(coef))
        kinks = kinks[own].for_steps(coef[own], np.ones(len(own)))
        step, start = self._plain(gradient[own], kinks, ridge[own]), np.zeros(len(own))
        slopes, low, high = kinks.piece(start, step)
        is_free = kinks.is_active(step)
        if self._pairs and not step[~is_free].any() and ((low <= step) & (step <= high)).all():
            corrected = self._corrected(gradient[own] + slopes, is_free)
            step = corrected if ((low <= corrected) & (corrected <= high)).all() else step
        whole[own] = step
        return whole


def by_products(
    likelihood: PartialLikelihood,
    at: Visit,
    gradient: np.ndarray,
    ridge: np.ndarray,
    is_free: np.ndarray,
) -> np.ndarray:
    """On the free columns. `gradient` has the slopes of their kinks in it."""
    usual = likelihood.event_share * likelihood.problem.statistics.spreads
    rates, bends = is_free / np.where(is_free, usual + ridge, 1), likelihood.sets.bends(at.hazards)
    step, residual = np.zeros(len(gradient)), -gradient * is_free
    direction = rates * residual
    first = size = residual @ direction
    for _ in range(_MOST_PRODUCTS):
        if not size > _SOLVED * first:
            break
        curved = likelihood.times(at, bends, direction) + (ridge + _JITTERS[1] * usual) * direction
        length = size / (direction @ curved)
        step, residual = step + length * direction, residual - length * curved
        before, size = size, residual @ (rates * residual)
        direction = rates * residual + size / before * direction
    return step
