"""The penalty: l2/2·Σ l2_factors[j]·wⱼ² + l1·Σ l1_factors[j]·|wⱼ|.

The solver needs three things of it. Its l2 part is smooth, and joins the gradient. The rest is an
`Orthant`: bounds within which the penalty is smooth too, and the proximal step back into them. And
it has a term in the duality gap.
"""

import math
from dataclasses import dataclass

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.orthant import Orthant


def _of_columns(factors: np.ndarray | None, columns: np.ndarray) -> np.ndarray:
    return np.ones(len(columns)) if factors is None else factors[columns]


@dataclass(frozen=True)
class Penalty:
    l2: float
    l1: float = 0.0
    l2_factors: np.ndarray | None = None
    """One for each column, as in `l1_factors`. None stands for ones."""
    l1_factors: np.ndarray | None = None

    @property
    def is_absent(self) -> bool:
        return not (self.l2 or self.l1)

    @property
    def is_smooth(self) -> bool:
        return not self.l1

    def weigh(self, coef: np.ndarray) -> np.ndarray:
        """The l2 term's gradient, less the factor l2."""
        return coef if self.l2_factors is None else coef * self.l2_factors

    def l2_factors_of(self, columns: np.ndarray) -> np.ndarray:
        return _of_columns(self.l2_factors, columns)

    def ridge(self, width: int) -> np.ndarray:
        """The l2 term's curvature on each column, and then the intercept's 0."""
        ridge = np.zeros(width + 1)
        ridge[:-1] = self.l2 if self.l2_factors is None else self.l2 * self.l2_factors
        return ridge

    def value(self, coef: np.ndarray) -> float:
        value = self.l2 / 2 * kernels.dot(coef, self.weigh(coef)) if self.l2 else 0.0
        if self.l1:
            weighed = coef if self.l1_factors is None else coef * self.l1_factors
            value += self.l1 * float(np.abs(weighed).sum())
        return value

    def thresholds(self, width: int) -> np.ndarray:
        """By column: the largest gradient that L1 holds at zero."""
        return np.full(width, self.l1) if self.l1_factors is None else self.l1 * self.l1_factors

    def thresholds_of(self, columns: np.ndarray) -> np.ndarray:
        return self.l1 * _of_columns(self.l1_factors, columns)

    def chord(self, coef: np.ndarray, step: np.ndarray) -> tuple[float, float]:
        """What a step adds to the L1 term, and the longest multiple that adds no more in ratio."""
        outputs, columns = np.divmod(np.flatnonzero(step != 0), step.shape[1])
        coef, step = coef[outputs, columns], step[outputs, columns]
        signs, reached = np.sign(coef), coef + step
        rises = np.where(signs * reached > 0, signs * step, np.abs(reached) - np.abs(coef))
        is_falling = signs * step < 0
        longest = float((-coef[is_falling] / step[is_falling]).min(initial=np.inf))
        return kernels.dot(rises, self.thresholds_of(columns)), max(longest, 1.0)

    def orthant(self, coef: np.ndarray, gradient: np.ndarray, curvatures: np.ndarray) -> Orthant:
        """The one in which a proximal gradient step from `coef` would land, if it were short.

        `gradient` has the l2 term. `curvatures` is about the Hessian's diagonal, by column.
        """
        entries = kernels.free_entries(gradient, coef, self.l1_factors, self.l1)
        columns = entries % coef.shape[1]
        return Orthant(coef, gradient, entries, self.thresholds_of(columns), curvatures[columns])


@dataclass(frozen=True)
class DualPoint:
    """The loss's slopes α, of which some are scaled down, by a factor of at least 1 − `scaling`."""

    slope_rms: np.ndarray
    """For each output, before the scaling."""
    scaling: float
    loss: float
    """The mean. Scaling the slopes down by a share costs the rows at most that share of it."""


class GapTerm:
    """The duality gap at a `DualPoint`: the penalty's Fenchel-Young term, and the cost of scaling.

    With l2 alone the term is ‖z‖²/(2·l2). With l1 alone, a dual point must have no |zⱼ| above l1,
    so all slopes are scaled down further, until they fit.
    """

    def __init__(self, penalty: Penalty, squares: np.ndarray | None) -> None:
        """`squares` has each column's mean square about its centre, if slopes may be scaled.

        Scaling by ρ moves zⱼ by at most ρ·rms(α)·rms(xⱼ), by Cauchy-Schwarz.
        """
        self._penalty, factors = penalty, penalty.l2_factors
        self._l2_roots = None if factors is None else np.sqrt(factors)
        self._column_rms, self._row_rms = None, 0.0
        if squares is not None:
            self._column_rms = np.sqrt(squares) if penalty.l1 else None
            self._row_rms = math.sqrt((squares if factors is None else squares / factors).sum())

    def bound(self, coef: np.ndarray, gradient: np.ndarray, value: float, dual: DualPoint) -> float:
        """`gradient` is z, with the l2 term, and `value` is the penalty's at `coef`."""
        if self._penalty.l1:
            return max(self._l1_bound(coef, gradient, dual) + value, 0.0)
        z = gradient if self._l2_roots is None else gradient / self._l2_roots
        return self._l2_bound(math.sqrt(kernels.dot(z, z)), dual)

    def estimate(
        self, columns: np.ndarray, gradient: np.ndarray, objective: float, dual: DualPoint
    ) -> float:
        """About what the bound would be, if only these columns had a gradient."""
        penalty = self._penalty
        factors = self._l2_roots if penalty.l2 else penalty.l1_factors
        norm = float(np.linalg.norm(gradient / _of_columns(factors, columns)))
        if penalty.l2:
            return self._l2_bound(norm, dual)
        return (dual.scaling + norm / penalty.l1) * objective if penalty.l1 else 0.0

    def _l2_bound(self, norm: float, dual: DualPoint) -> float:
        longest = norm + dual.scaling * float(np.linalg.norm(dual.slope_rms)) * self._row_rms
        return longest * longest / (2 * self._penalty.l2) + dual.scaling * dual.loss

    def _l1_bound(self, coef: np.ndarray, gradient: np.ndarray, dual: DualPoint) -> float:
        l1, l2, scaling = self._penalty.l1, self._penalty.l2, dual.scaling
        by_column = self._penalty.l1_factors, self._l2_roots, self._column_rms
        terms = np.array(
            [
                kernels.l1_terms(z, w, *by_column, scaling * rms, l2, l1)
                for z, w, rms in zip(gradient, coef, dual.slope_rms, strict=True)
            ]
        )
        fitting, (inner, excess) = l1 / max(terms[:, 0].max(), l1), terms[:, 1:].sum(axis=0)
        bound = fitting * inner + (1 - fitting * (1 - scaling)) * dual.loss
        if l2:
            bound = min(bound, inner + excess / (2 * l2) + scaling * dual.loss)
        return float(bound)
