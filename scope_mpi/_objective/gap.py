"""The penalty's term in the duality gap."""

import math
from dataclasses import dataclass

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty

_BALANCED = 1e-12  # a correlation of the slopes with a column that is no more than the sums' error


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
    so all slopes are scaled down further, until they fit. It is for a penalty with no bounds and no
    free column, and with no prior beside L1.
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
        return self.l2_bound(math.sqrt(kernels.dot(z, z)), dual)

    def estimate(
        self, columns: np.ndarray, gradient: np.ndarray, objective: float, dual: DualPoint
    ) -> float:
        """About what the bound would be, if only these columns had a gradient."""
        penalty = self._penalty
        roots = np.sqrt(penalty.l2_factors_of(columns))
        factors = roots if penalty.l2 else penalty.l1_factors_of(columns)
        norm = float(np.linalg.norm(gradient / factors))
        if penalty.l2:
            return self.l2_bound(norm, dual)
        return (dual.scaling + norm / penalty.l1) * objective if penalty.l1 else 0.0

    def l2_bound(self, norm: float, dual: DualPoint) -> float:
        """With no L1. `norm` is that of z over the roots of the factors."""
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


class ColumnwiseGapTerm:
    """The same for any penalty, from each column's own conjugate. It takes more passes.

    A dual point must leave a free column no gradient, unless a bound holds against it. `bound`
    takes that for granted, so it proves something only where `imbalance` finds none.
    """

    def __init__(self, penalty: Penalty, squares: np.ndarray) -> None:
        self._penalty, self._column_rms, width = penalty, np.sqrt(squares), len(squares)
        self._kinks, self._ridge = penalty.kinks(width), penalty.ridge(width).coef[0]

    def _ends(self, gradient: np.ndarray, dual: DualPoint) -> list[np.ndarray]:
        """The least and the most that scaling the slopes may make of a gradient."""
        if not dual.scaling:
            return [gradient]
        error = dual.scaling * dual.slope_rms[:, None] * self._column_rms
        return [gradient - error, gradient + error]

    def _unheld(self, coef: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The size of a gradient that no bound holds its coefficient against."""
        is_held = coef == np.where(gradient > 0, self._kinks.lower, self._kinks.upper)
        return np.abs(gradient) * ~is_held

    def imbalance(self, coef: np.ndarray, gradient: np.ndarray, dual: DualPoint) -> np.ndarray:
        """For each output and free column: its gradient, or 0 if that is as good as none."""
        free = self._penalty.free
        sizes = np.max([self._unheld(coef, z)[:, free] for z in self._ends(gradient, dual)], axis=0)
        return sizes * ~(sizes <= _BALANCED * dual.slope_rms[:, None] * self._column_rms[free])

    def bound(self, coef: np.ndarray, gradient: np.ndarray, value: float, dual: DualPoint) -> float:
        """The arguments are `GapTerm.bound`'s."""
        penalty, ends = self._penalty, self._ends(gradient, dual)
        pull, fittings = self._ridge * penalty.from_prior(coef), [1.0] * bool(penalty.l2)
        if penalty.l1:
            thresholds = np.where(self._kinks.thresholds > 0, self._kinks.thresholds, np.inf)
            most = max(float((self._unheld(coef, z - pull) / thresholds).max()) for z in ends)
            fittings.append(1 / max(most, 1))
        bounds = []
        for fitting in set(fittings):
            terms = [self._terms(coef, fitting * z + (1 - fitting) * pull) for z in ends]
            lost = (1 - fitting * (1 - dual.scaling)) * dual.loss
            bounds.append(float(np.max(terms, axis=0).sum()) + lost)
        return min(bounds)

    def _terms(self, coef: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """What each coefficient could gain, if the loss were linear with this gradient.

        With no ridge, the gradient is within the threshold, or a bound holds against it.
        """
        kinks, ridge = self._kinks, self._ridge
        step = kinks.step(coef, gradient, 1 / np.where(ridge > 0, ridge, np.inf))
        step = np.where(ridge > 0, step, np.clip(0, kinks.lower, kinks.upper) - coef)
        rises = step * (gradient + ridge / 2 * step) + kinks.thresholds * kinks.rises(coef, step)
        return np.maximum(-rises, 0)

    def estimate(
        self, columns: np.ndarray, gradient: np.ndarray, objective: float, dual: DualPoint
    ) -> float:
        """As `GapTerm.estimate`. Free columns add nothing."""
        ridge, thresholds = self._ridge[columns], self._kinks.thresholds[columns]
        if self._penalty.l2:
            terms = gradient**2 / np.where(ridge > 0, 2 * ridge, np.inf)
            return float(terms.sum()) + dual.scaling * dual.loss
        shares = gradient / np.where(thresholds > 0, thresholds, np.inf)
        return (dual.scaling + float(np.linalg.norm(shares))) * objective * bool(self._penalty.l1)
