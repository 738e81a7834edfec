"""The objective's quadratic model: the block on the head, and a diagonal on the other columns."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from scope_mpi._data.memory import budget
from scope_mpi._objective.kinks import Kinks
from scope_mpi._solver.curvature.block import Block
from scope_mpi._solver.curvature.cholesky import Factor
from scope_mpi._solver.curvature.conjugate import ConjugateGradients
from scope_mpi._solver.curvature.head import largest
from scope_mpi._solver.curvature.lasso import Lasso

T = TypeVar("T")

# Columns may depend on each other, so the diagonal grows by a share that covers the sums' rounding.
_JITTER = {"float32": 1e-6, "float64": 1e-14}
_MORE_JITTER = 10  # whenever that was too little
_FLAT = 1e-14  # of the largest curvature: the least of a column whose rows are all flat


class Quadratic:
    """Its vectors are those of the `Coordinates`."""

    def __init__(self, block: Block, ridge: np.ndarray, damping: float = 0.0) -> None:
        """`ridge` is the penalty's diagonal. Until `set_tail`, only the head moves."""
        self.block, self.ridge, self._damping = block, ridge, damping
        self._tail: np.ndarray | None = None
        self._slots, self._units = block.head.slots, block.head.units
        self._units = np.where(
            self._units > 0, self._units, 1
        )  # a constant column has only a ridge
        self._diagonal, self._jitter = block.diagonal(), _JITTER[block.dtype]
        flat = _FLAT * float(self._diagonal.max(initial=0)) or 1.0
        own = ridge[self._slots] * self._units**2
        self._added = np.where(self._diagonal + own > 0, own, flat) + damping
        self._is_small = self._diagonal.size <= budget.HEAD_COLUMNS + block.outputs
        self._first_tail: np.ndarray | None = None
        self._drift = np.ones_like(self._diagonal)
        self._inverse: Factor | ConjugateGradients | None = None
        self._lasso: tuple[np.ndarray, Lasso] | None = None

    def with_ridge(self, ridge: np.ndarray) -> "Quadratic":
        """For another penalty. If only L1 has changed, the factors stand."""
        is_same = not self._damping and np.array_equal(ridge, self.ridge)
        return self if is_same else Quadratic(self.block, ridge)

    def set_tail(self, tail: np.ndarray, spreads: np.ndarray) -> None:
        """The loss's diagonal, on all columns. The block is scaled to follow its changes."""
        columns = self.block.head.columns
        own = tail[:, columns] + self.ridge[columns]
        first = self._first_tail = own if self._first_tail is None else self._first_tail
        self._drift[:, -len(columns) :] = np.sqrt(np.where(own * first > 0, first / own, 1))
        whole = np.pad(tail + self._damping * spreads, ((0, 0), (0, 1))) + self.ridge
        self._tail = np.divide(1, whole, out=np.zeros_like(whole), where=whole > 0)

    def _lower(self, chosen: np.ndarray, dtype: str) -> np.ndarray:
        return self.block.lower(chosen, self._added + self._jitter * self._diagonal, dtype)

    def _with_enough_jitter(self, attempt: Callable[[], T]) -> T:
        while True:
            try:
                return attempt()
            except np.linalg.LinAlgError:
                if self._jitter > 1:  # only what is not a number fails so long
                    raise
                self._jitter, self._lasso = self._jitter * _MORE_JITTER, None

    def jitter_along(self, step: np.ndarray) -> float:
        """The curvature that is not the objective's."""
        own = step[:, self._slots] / self._units
        return self._jitter * float((self._diagonal * own * own).sum())

    def step(self, gradient: np.ndarray, with_tail: bool = True) -> np.ndarray:
        """To the model's least value, without L1."""
        has_tail = with_tail and self._tail is not None
        step = -gradient * self._tail if has_tail else np.zeros(gradient.shape)
        self._inverse = self._inverse or self._with_enough_jitter(self._invert)
        units = self._units * self._drift
        step[:, self._slots] = -self._inverse.solve(gradient[:, self._slots] * units) * units
        if len(step) > 1:  # adding the same to every class changes no probability
            step -= step.mean(axis=0)
        return step

    def _invert(self) -> Factor | ConjugateGradients:
        if not self._is_small:
            return ConjugateGradients(self.block, self._added + self._jitter * self._diagonal)
        square = self._lower(np.ones(self._diagonal.shape, bool), self.block.dtype)
        return Factor(square, len(square))

    def step_of_some(self, gradient: np.ndarray, is_moved: np.ndarray) -> np.ndarray:
        """`step`, where only the intercept and these entries of the head's columns may move."""
        intercepts = np.ones((len(is_moved), int(self.block.head.has_intercept)), bool)
        return self.among(np.hstack([intercepts, is_moved]))(gradient)

    def among(self, chosen: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """`step` for any gradient, where only these entries of the head may move."""
        factor = self._with_enough_jitter(
            lambda: Factor(self._lower(chosen, "float64"), int(chosen.sum()))
        )

        def step_for(gradient: np.ndarray) -> np.ndarray:
            own, step = np.zeros(chosen.shape), np.zeros(gradient.shape)
            own[chosen] = -factor.solve((gradient[:, self._slots] * self._units)[chosen])
            step[:, self._slots] = own * self._units
            return step

        return step_for

    def sparse_step(
        self, gradient: np.ndarray, start: np.ndarray, kinks: Kinks, with_tail: bool = True
    ) -> np.ndarray:
        """`step` from `start`, with L1 and bounds."""
        step = np.zeros_like(gradient)
        if with_tail and self._tail is not None:
            step = kinks.step(start, gradient, self._tail)
        units, slots = self._units, self._slots
        z, start, kinks = gradient[:, slots] * units, start[:, slots], kinks[slots]
        scaled = kinks.for_steps(start, units)
        chosen = self._working_set(z, scaled)
        own = np.zeros_like(z)
        own[chosen] = self._with_enough_jitter(
            lambda: self._lasso_on(chosen).minimise(z[chosen], scaled[chosen])
        )
        exact = np.select(
            [own == scaled.lower, own == scaled.upper, own == scaled.zero],
            [kinks.lower - start, kinks.upper - start, -start],
            own * units,
        )
        step[:, slots] = np.where(chosen, exact, step[:, slots])
        return step

    def _working_set(self, z: np.ndarray, kinks: Kinks) -> np.ndarray:
        """All entries, or for a large softmax the loose ones and the most pressed of the others."""
        if self._is_small:
            return np.ones(z.shape, bool)
        start = np.zeros(z.shape)
        pressed = np.abs(kinks.rest(start, z))
        held = np.where(pressed > 0, pressed, np.minimum(np.abs(z) - kinks.thresholds, 0))
        scores = np.where(kinks.is_loose(start), np.abs(kinks.zero) + np.abs(z).max(), held)
        scores[:, : int(self.block.head.has_intercept)] = np.inf
        chosen = np.zeros(z.size, bool)
        chosen[largest(scores.ravel(), budget.HEAD_COLUMNS)] = True
        return chosen.reshape(z.shape)

    def _lasso_on(self, chosen: np.ndarray) -> Lasso:
        if self._lasso is None or not np.array_equal(chosen, self._lasso[0]):
            self._lasso = None
            square = self._lower(chosen, "float64")
            for row in range(len(square)):
                square[:row, row] = square[row, :row]
            self._lasso = chosen, Lasso(square)
        return self._lasso[1]
