"""The penalty: l2/2·Σ l2_factors[j]·(wⱼ − priorⱼ)² + l1·Σ l1_factors[j]·|wⱼ|, within bounds.

The solver needs three things of it. Its l2 part is smooth, and joins the gradient. The rest are its
`Kinks`. And it has a term in the duality gap, which is in `gap.py`. A step asks
the methods that take a `Vector`, and so never knows how a column's strength came about.
"""

import functools
from dataclasses import dataclass

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.kinks import Kinks
from scope_mpi._objective.orthant import Orthant
from scope_mpi._objective.vector import Vector

_LAST_DIGITS = 4 * np.finfo(np.float64).eps


def _of_columns(factors: np.ndarray | None, columns: np.ndarray) -> np.ndarray:
    return np.ones(len(columns)) if factors is None else factors[columns]


@dataclass(frozen=True)
class Penalty:
    l2: float
    l1: float = 0.0
    l2_factors: np.ndarray | None = None
    """One for each column, as in `l1_factors`. None stands for ones."""
    l1_factors: np.ndarray | None = None
    is_standardised: bool = False
    """Whether the factors hold the columns' deviations."""
    prior: np.ndarray | None = None
    """outputs × columns. None stands for zeros."""
    bounds: np.ndarray | None = None
    """Each column's lower one, and its upper one. Some are infinite."""

    @property
    def is_absent(self) -> bool:
        """It may still have bounds."""
        return not (self.l2 or self.l1)

    @property
    def is_smooth(self) -> bool:
        return not self.l1 and self.bounds is None

    @property
    def is_even(self) -> bool:
        """Whether it is an l2 term alone, or nothing, and has the same strength in every column."""
        return self.is_smooth and self.l2_factors is None

    @functools.cached_property
    def free(self) -> np.ndarray:
        """The columns that their factors exempt from a penalty which is not absent."""
        pairs = (self.l2, self.l2_factors), (self.l1, self.l1_factors)
        present = [factors for strength, factors in pairs if strength]
        if not present or any(factors is None for factors in present):
            return np.zeros(0, np.int64)
        return np.flatnonzero(~np.any(np.array(present), axis=0))

    def from_prior(self, coef: np.ndarray) -> np.ndarray:
        return coef if self.prior is None else coef - self.prior

    def weigh(self, coef: np.ndarray) -> np.ndarray:
        """The l2 term's gradient, less the factor l2."""
        apart = self.from_prior(coef)
        return apart if self.l2_factors is None else apart * self.l2_factors

    def l2_factors_of(self, columns: np.ndarray) -> np.ndarray:
        return _of_columns(self.l2_factors, columns)

    def l1_factors_of(self, columns: np.ndarray) -> np.ndarray:
        return _of_columns(self.l1_factors, columns)

    def ridge(self, width: int) -> Vector:
        """The l2 term's curvature."""
        factors = np.ones(width) if self.l2_factors is None else self.l2_factors
        return Vector(self.l2 * factors[None], np.zeros(1))

    def ridge_of(self, columns: np.ndarray) -> np.ndarray:
        return self.l2 * self.l2_factors_of(columns)

    def l2_gradient(self, point: Vector) -> Vector:
        return Vector(self.l2 * self.weigh(point.coef), np.zeros(len(point.intercept)))

    def shared_by_classes(self, point: Vector) -> Vector:
        """For softmax: the part of a model that changes no probability, and that L2 makes 0."""
        return Vector(self.from_prior(point.coef).mean(axis=0, keepdims=True), np.zeros(1))

    def l2_minimiser(self, point: Vector, gradient: Vector) -> Vector:
        """The model that would be optimal if the loss were linear. `gradient` is z at `point`."""
        change = gradient.coef * (-1 / self.l2)
        change = change if self.l2_factors is None else change / self.l2_factors
        return Vector(np.add(change, point.coef, out=change), point.intercept)

    def value(self, point: Vector) -> float:
        """Within the bounds."""
        coef, value = point.coef, 0.0
        if self.l2:
            value += self.l2 / 2 * kernels.dot(self.from_prior(coef), self.weigh(coef))
        if self.l1:
            weighed = coef if self.l1_factors is None else coef * self.l1_factors
            value += self.l1 * float(np.abs(weighed).sum())
        return value

    def thresholds(self, width: int) -> np.ndarray:
        """By column: the largest gradient that L1 holds at zero."""
        return np.full(width, self.l1) if self.l1_factors is None else self.l1 * self.l1_factors

    def thresholds_of(self, columns: np.ndarray) -> np.ndarray:
        return self.l1 * self.l1_factors_of(columns)

    def kinks(self, width: int) -> Kinks:
        none = np.broadcast_to([[-np.inf], [np.inf]], (2, width))
        return Kinks(self.thresholds(width), *(none if self.bounds is None else self.bounds))

    def kinks_of(self, columns: np.ndarray) -> Kinks:
        if self.bounds is not None:
            return Kinks(self.thresholds_of(columns), *self.bounds[:, columns])
        none = np.full(len(columns), np.inf)
        return Kinks(self.thresholds_of(columns), -none, none)

    def is_active(self, point: Vector) -> np.ndarray:
        """Whether each coefficient is off its kinks; for L1 alone, whether it is not zero."""
        if self.bounds is None and self.l1 and not len(self.free):
            return point.coef != 0
        return self.kinks(point.coef.shape[1]).is_active(point.coef)

    def count_active(self, point: Vector) -> int:
        """The columns in which some output's coefficient is off its kinks."""
        if self.is_smooth:
            return point.width
        return int(np.count_nonzero(self.is_active(point).any(axis=0)))

    def movable(self, point: Vector, gradient: Vector) -> np.ndarray:
        """The flat positions of the coefficients that no kink holds against their gradient."""
        coef, z = point.coef, gradient.coef
        if self.bounds is None:
            return kernels.free_entries(z, coef, self.l1_factors, self.l1)
        kinks = self.kinks(coef.shape[1])
        return np.flatnonzero(kinks.is_active(coef) | (kinks.subgradient(coef, z) != 0))

    def confine(self, point: Vector, before: Vector) -> Vector:
        """Within the bounds; and on one, where only the rounding of a step has missed it."""
        if self.bounds is None:
            return point
        coef, (lower, upper) = point.coef, self.bounds
        near = _LAST_DIGITS * (np.abs(before.coef) + np.abs(coef))
        coef = np.select([coef - lower <= near, upper - coef <= near], [lower, upper], coef)
        return Vector(coef, point.intercept)

    def chord(self, point: Vector, step: Vector) -> tuple[float, float]:
        """What a step adds to the L1 term, and the multiple of it that first meets a kink.

        Up to that multiple, a longer step adds no more in ratio.
        """
        if self.is_smooth:
            return 0.0, np.inf
        outputs, columns = np.divmod(np.flatnonzero(step.coef != 0), step.coef.shape[1])
        coef, change = point.coef[outputs, columns], step.coef[outputs, columns]
        kinks = self.kinks_of(columns)
        _, low, high = kinks.piece(coef, change)
        longest = float(((np.where(change < 0, low, high) - coef) / change).min(initial=np.inf))
        return kernels.dot(kinks.rises(coef, change), kinks.thresholds), max(longest, 1.0)

    def orthant(self, point: Vector, gradient: Vector) -> Orthant:
        """The one in which a short proximal gradient step from `point` would land."""
        entries = self.movable(point, gradient)
        kinks = self.kinks_of(entries % point.coef.shape[1])
        return Orthant(point.coef, gradient.coef, entries, kinks)
