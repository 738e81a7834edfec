"""The penalty: l2/2·Σ l2_factors[j]·(wⱼ − priorⱼ)² + l1·Σ l1_factors[j]·|wⱼ|, within bounds.

The solver needs three things of it. Its l2 part is smooth, and joins the gradient. The rest are its
`Kinks`. And it has a term in the duality gap, which is in `gap.py`.
"""

import functools
from dataclasses import dataclass

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.kinks import Kinks
from scope_mpi._objective.orthant import Orthant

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

    def ridge(self, width: int) -> np.ndarray:
        """The l2 term's curvature on each column, and then the intercept's 0."""
        ridge = np.zeros(width + 1)
        ridge[:-1] = self.l2 if self.l2_factors is None else self.l2 * self.l2_factors
        return ridge

    def pull(self, coef: np.ndarray) -> np.ndarray:
        """The l2 term's gradient, and then the intercept's 0."""
        return np.pad(self.l2 * self.weigh(coef), ((0, 0), (0, 1)))

    def value(self, coef: np.ndarray) -> float:
        """Within the bounds."""
        value = 0.0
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

    def kinks(self, width: int, with_intercept: bool = False) -> Kinks:
        size, none = width + with_intercept, np.array([[-np.inf], [np.inf]])
        bounds = np.broadcast_to(none, (2, size))
        if self.bounds is not None:
            bounds = np.hstack([self.bounds, none])[:, :size]
        return Kinks(np.append(self.thresholds(width), 0)[:size], *bounds)

    def kinks_of(self, columns: np.ndarray) -> Kinks:
        if self.bounds is not None:
            return Kinks(self.thresholds_of(columns), *self.bounds[:, columns])
        none = np.full(len(columns), np.inf)
        return Kinks(self.thresholds_of(columns), -none, none)

    def is_loose(self, coef: np.ndarray) -> np.ndarray:
        """Whether each coefficient is off its kinks; for L1 alone, whether it is not zero."""
        if self.bounds is None and self.l1 and not len(self.free):
            return coef != 0
        return self.kinks(coef.shape[1]).is_loose(coef)

    def movable(self, coef: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The flat positions of the coefficients that no kink holds against their gradient."""
        if self.bounds is None:
            return kernels.free_entries(gradient, coef, self.l1_factors, self.l1)
        kinks = self.kinks(coef.shape[1])
        return np.flatnonzero(kinks.is_loose(coef) | (kinks.rest(coef, gradient) != 0))

    def confine(self, coef: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Within the bounds; and on one, where only the rounding of a step has missed it."""
        if self.bounds is None:
            return coef
        (lower, upper), near = self.bounds, _LAST_DIGITS * (np.abs(before) + np.abs(coef))
        return np.select([coef - lower <= near, upper - coef <= near], [lower, upper], coef)

    def chord(self, coef: np.ndarray, step: np.ndarray) -> tuple[float, float]:
        """What a step adds to the L1 term, and the multiple of it that first meets a kink.

        Up to there, a longer step adds no more in ratio.
        """
        outputs, columns = np.divmod(np.flatnonzero(step != 0), step.shape[1])
        coef, step, kinks = coef[outputs, columns], step[outputs, columns], self.kinks_of(columns)
        _, low, high = kinks.piece(coef, step)
        longest = float(((np.where(step < 0, low, high) - coef) / step).min(initial=np.inf))
        return kernels.dot(kinks.rises(coef, step), kinks.thresholds), max(longest, 1.0)

    def orthant(self, coef: np.ndarray, gradient: np.ndarray, curvatures: np.ndarray) -> Orthant:
        """The one in which a proximal gradient step from `coef` would land, if it were short.

        `gradient` has the l2 term. `curvatures` is about the Hessian's diagonal, by column.
        """
        entries = self.movable(coef, gradient)
        columns = entries % coef.shape[1]
        return Orthant(coef, gradient, entries, self.kinks_of(columns), curvatures[columns])
