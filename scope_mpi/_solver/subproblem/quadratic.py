"""The objective's quadratic model: the block on its columns, and a diagonal on the others."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from scope_mpi._data.memory import budget
from scope_mpi._objective.kinks import Kinks
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns.selection import largest
from scope_mpi._solver.subproblem.active_set import ActiveSet
from scope_mpi._solver.subproblem.block import Block, SoftmaxSolver
from scope_mpi._solver.subproblem.cholesky import Factor

T = TypeVar("T")

# Columns may depend on each other, so the diagonal grows by a share that covers the sums' rounding.
_JITTER = {"float32": 1e-6, "float64": 1e-14}
_MORE_JITTER = 10  # whenever that was too little
_FLAT = 1e-14  # of the largest curvature: the least of a column whose rows are all flat


class Quadratic:
    """Its vectors are on centred columns. Until `set_diagonal`, only the block's entries move."""

    def __init__(self, block: Block, ridge: Vector) -> None:
        """`ridge` is the penalty's curvature."""
        self.block, self.ridge, self._on = block, ridge, block.on
        self._rates: np.ndarray | None = None
        self._units = np.where(block.on.units > 0, block.on.units, 1)  # a constant column has none
        self._diagonal, self._jitter = block.diagonal(), _JITTER[block.dtype]
        flat = _FLAT * float(self._diagonal.max(initial=0)) or 1.0
        self._ridge = self._on.take(ridge) * self._units**2
        self._added = np.where(self._diagonal + self._ridge > 0, self._ridge, flat)
        self._is_small = self._diagonal.size <= budget.BLOCK_COLUMNS + block.outputs
        self._inverse: Factor | SoftmaxSolver | None = None
        self._active_set: tuple[np.ndarray, ActiveSet] | None = None

    def with_ridge(self, ridge: Vector) -> "Quadratic":
        """For another penalty. If only L1 has changed, the factors stand."""
        is_same = np.array_equal(ridge.coef, self.ridge.coef)
        return self if is_same else Quadratic(self.block, ridge)

    def set_diagonal(self, diagonal: np.ndarray) -> None:
        """The loss's, on all columns."""
        whole = diagonal + self.ridge.coef
        self._rates = np.divide(1, whole, out=np.zeros_like(whole), where=whole > 0)

    def times(self, step: Vector) -> Vector:
        """The Hessian's product with it, for a block on all columns."""
        units = self._on.units
        inverse = np.divide(1, units, out=np.zeros(len(units)), where=units > 0)
        product = self.block.times(self._on.take(step) * inverse) * inverse
        return self._on.put(0 * step, product) + self.ridge * step

    def jitter_along(self, step: Vector) -> float:
        """The part of the curvature along it that is not the objective's."""
        own = self._on.take(step) / self._units
        if isinstance(self._inverse, SoftmaxSolver):
            return self._jitter * float(
                np.einsum("kj,klj,lj", own, self.block.on_each_column(), own)
            )
        return self._jitter * float((self._diagonal * own * own).sum())

    def step(self, gradient: Vector, in_block: bool = False) -> Vector:
        """To the model's least value, without kinks. With `in_block`, no other entry moves."""
        rates = 0.0 if in_block or self._rates is None else -self._rates
        self._inverse = self._inverse or self._with_enough_jitter(self._invert)
        own = -self._inverse.solve(self._on.take(gradient) * self._units) * self._units
        step = self._on.put(Vector(gradient.coef * rates, np.zeros(len(own))), own)
        # Adding the same to every class changes no probability.
        return step - step.mean_over_outputs() if len(own) > 1 else step

    def step_for(
        self, penalty: Penalty, point: Vector, gradient: Vector, in_block: bool = False
    ) -> Vector:
        """`step` from this point, with the penalty's L1 and bounds."""
        if penalty.is_smooth:
            return self.step(gradient, in_block)
        on, step = self._on, Vector.zeros(*gradient.coef.shape)
        if not (in_block or self._rates is None):
            kinks = penalty.kinks(point.coef.shape[1])
            step = Vector(kinks.step(point.coef, gradient.coef, self._rates), step.intercept)
        z, start = on.take(gradient) * self._units, on.take(point)
        kinks = penalty.kinks_of(on.columns).after_intercept(on.has_intercept)
        scaled = kinks.for_steps(start, self._units)
        chosen, own = self._candidates(z, scaled), np.zeros_like(z)
        own[chosen] = self._with_enough_jitter(
            lambda: self._active_set_on(chosen).minimise(z[chosen], scaled[chosen])
        )
        exact = np.select(
            [own == scaled.lower, own == scaled.upper, own == scaled.zero],
            [kinks.lower - start, kinks.upper - start, -start],
            own * self._units,
        )
        return on.put(step, np.where(chosen, exact, on.take(step)))

    def factor_among(self, chosen: np.ndarray) -> Factor:
        """Of the block on the entries of a mask."""
        return self._with_enough_jitter(
            lambda: Factor(self._lower(chosen, "float64"), int(chosen.sum()))
        )

    def step_among(self, chosen: np.ndarray, factor: Factor, gradient: Vector) -> np.ndarray:
        """The block's entries of the step in which only the `chosen` move."""
        own = np.zeros(chosen.shape)
        own[chosen] = -factor.solve((self._on.take(gradient) * self._units)[chosen])
        return own * self._units

    def _lower(self, chosen: np.ndarray, dtype: str) -> np.ndarray:
        return self.block.lower(chosen, self._added + self._jitter * self._diagonal, dtype)

    def _with_enough_jitter(self, attempt: Callable[[], T]) -> T:
        while True:
            try:
                return attempt()
            except np.linalg.LinAlgError:
                if self._jitter > 1:  # only a matrix that is not a number fails for so long
                    raise
                self._jitter, self._active_set = self._jitter * _MORE_JITTER, None

    def _invert(self) -> Factor | SoftmaxSolver:
        if not self._is_small:
            return SoftmaxSolver(self.block, self._added, self._jitter)
        square = self._lower(np.ones(self._diagonal.shape, bool), self.block.dtype)
        return Factor(square, len(square))

    def _candidates(self, z: np.ndarray, kinks: Kinks) -> np.ndarray:
        """All entries; or for a large softmax, the active ones and those that violate the most."""
        if self._is_small:
            return np.ones(z.shape, bool)
        start = np.zeros(z.shape)
        violations = np.abs(kinks.subgradient(start, z))
        held = np.where(violations > 0, violations, np.minimum(np.abs(z) - kinks.thresholds, 0))
        scores = np.where(kinks.is_active(start), np.abs(kinks.zero) + np.abs(z).max(), held)
        scores[:, : int(self._on.has_intercept)] = np.inf
        chosen = np.zeros(z.size, bool)
        chosen[largest(scores.ravel(), budget.BLOCK_COLUMNS)] = True
        return chosen.reshape(z.shape)

    def _active_set_on(self, chosen: np.ndarray) -> ActiveSet:
        if self._active_set is None or not np.array_equal(chosen, self._active_set[0]):
            self._active_set = None  # two squares would not fit the budget
            square = self._lower(chosen, "float64")
            for row in range(len(square)):
                square[:row, row] = square[row, :row]
            self._active_set = chosen, ActiveSet(square)
        return self._active_set[1]
