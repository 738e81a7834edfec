"""The Master's terms: one for each column under L1, and one for each bound."""

import math

import numpy as np

from scope_mpi._objective.kinks import Kinks
from scope_mpi._solver.methods.interior.terms import Terms

_STAYS = 0.5  # of the way to a kink: a coefficient that the predictor moves further is going there
_HELD = 1e30  # the curvature, over its variance, that keeps a column whose two bounds are equal


class ColumnTerms:
    """A term's residual is its coefficient less its kink, and it weighs as much as a row does.

    Vectors are those of the `Coordinates`, for one output.
    """

    def __init__(
        self, kinks: Kinks, model: np.ndarray, rows: int, product: float, forces: np.ndarray
    ) -> None:
        """`forces` is about a row's slope times each column."""
        is_open = kinks.lower < kinks.upper
        masks = kinks.thresholds > 0, np.isfinite(kinks.lower), np.isfinite(kinks.upper)
        l1, below, above = (np.flatnonzero(mask & is_open) for mask in masks)
        self._kinks, self._share, self._held = kinks, 1 / rows, _HELD * forces**2 * ~is_open
        self._columns = np.concatenate([l1, below, above])
        self._places = np.concatenate([0.0 * l1, kinks.lower[below], kinks.upper[above]])
        reach, first = kinks.thresholds[l1] / self._share, forces * math.sqrt(rows)
        low = np.concatenate([-reach, np.full(len(below), -np.inf), 0.0 * above])
        high = np.concatenate([reach, 0.0 * below, np.full(len(above), np.inf)])
        slopes = np.concatenate([0.0 * l1, -first[below], first[above]])
        self._terms = Terms(self._residuals(model), (low, high), 0.0, None, slopes, product)

    def _residuals(self, model: np.ndarray) -> np.ndarray:
        return model[0, self._columns] - self._places

    def _by_column(self, values: np.ndarray) -> np.ndarray:
        return self._share * np.bincount(self._columns, values, len(self._held))

    def gradient(self) -> np.ndarray:
        return self._by_column(self._terms.slopes)

    def curvatures(self) -> np.ndarray:
        found = np.empty(len(self._columns))
        self._terms.barrier.stiffnesses(found)
        return self._by_column(found) + self._held

    def aim(self, model: np.ndarray, product: float) -> np.ndarray:
        """`Barrier.aim`, as a gradient."""
        slopes = np.empty(len(self._columns))
        self._terms.barrier.aim(self._residuals(model), product, slopes)
        return self._by_column(slopes)

    def follow(self, step: np.ndarray) -> np.ndarray:
        return self._terms.barrier.follow(step[0, self._columns])

    def advance(self, length: float) -> None:
        self._terms.barrier.advance(length)

    def rounded(self, model: np.ndarray, before: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Within the bounds, and at each kink that the step `predicted` at `before` was nearing."""
        apart, rounded = np.abs(self._residuals(before)), model.copy()
        ended = np.flatnonzero(~(np.abs(predicted[0, self._columns]) < _STAYS * apart))
        ended = ended[np.argsort(-apart[ended], kind="stable")]  # so the nearest one stands
        rounded[0, self._columns[ended]] = self._places[ended]
        return np.clip(rounded, self._kinks.lower, self._kinks.upper)
