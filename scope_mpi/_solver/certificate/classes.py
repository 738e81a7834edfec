"""Softmax's duality gap, from sums whose size does not grow with the square of the classes.

With an intercept, the dual point's probabilities must add up to each class's share of the rows. Any
do, once a share ρ of every row's is replaced by one distribution, which makes up the difference.
That costs a row at most ρ times its loss in its least likely class. So ρ must be tiny, and it is if
the pass has scaled the slopes by `balancing`.
"""

import math

import numpy as np

from scope_mpi._objective.gap import DualPoint, GapTerm
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.certificate.gap import balancing_factors
from scope_mpi._solver.rounding import ROUNDING
from scope_mpi._solver.subproblem.class_sums import ClassPasses, ClassSums

_TRIMS = 2


def balancing(flows: np.ndarray) -> np.ndarray | None:
    """Factors with which the slopes add up to zero: on each class's rows, and on each output.

    The first alone would do. But a rare class that is predicted too often would then have all other
    rows scaled down, so its own probabilities are trimmed instead. It overwrites the `flows`.
    """
    trims, diagonal = np.ones(len(flows)), np.diag_indices_from(flows)
    for tries in range(_TRIMS + 1):
        flows[diagonal] = 0
        flows[diagonal] = -(outflows := flows.sum(axis=1))
        if (factors := balancing_factors(flows, flows.sum(axis=0))) is None or not outflows.any():
            return None
        if tries < _TRIMS:
            further = np.minimum(
                np.average(factors, weights=outflows) / np.maximum(factors, 1e-300), 1
            )
            flows *= further
            trims *= further
    return np.array([factors, trims])


class ClassGap:
    def __init__(self, passes: ClassPasses, penalty: Penalty) -> None:
        self._term, self._shares = GapTerm(penalty, passes.squares), passes.problem.class_shares

    def _bound(self, point: Vector, sums: ClassSums, rms: np.ndarray, mixed: float) -> float:
        dual, value = DualPoint(rms, mixed, sums.loss), sums.objective - sums.loss
        return (
            self._term.bound(point.coef, sums.gradient.coef, value, dual)
            + ROUNDING * sums.objective
        )

    def estimate(self, point: Vector, sums: ClassSums) -> float:
        """What the gap would be, if the slopes were balanced."""
        return self._bound(point, sums, 0 * self._shares, 0.0)

    def proved(self, point: Vector, sums: ClassSums) -> float:
        imbalance = sums.gradient.intercept
        predicted = self._shares + imbalance
        mixed = float((np.abs(imbalance) / predicted).max()) if predicted.min() > 0 else math.inf
        if not mixed <= 1:
            return math.inf
        # A probability's mean square is at most its mean.
        return (
            self._bound(point, sums, np.sqrt(predicted), mixed) + mixed * sums.widest + sums.slack
        )
