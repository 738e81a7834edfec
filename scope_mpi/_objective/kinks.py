"""The part of a penalty that is not smooth: Σ thresholds·|w|, and bounds on w.

A coefficient has up to three kinks: its two bounds, and zero. Between two of them lies a piece, on
which this part is linear. Arrays are by column, and are broadcast over the outputs.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Kinks:
    thresholds: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    zero: np.ndarray | float = 0.0
    """Where L1's kink lies."""

    def __getitem__(self, places: np.ndarray) -> "Kinks":
        zero = self.zero[places] if isinstance(self.zero, np.ndarray) else self.zero
        return Kinks(self.thresholds[places], self.lower[places], self.upper[places], zero)

    def for_steps(self, start: np.ndarray, units: np.ndarray) -> "Kinks":
        """As they are for a step from `start`, which is counted in these units."""
        places = ((place - start) / units for place in (self.lower, self.upper, self.zero))
        return Kinks(np.broadcast_to(self.thresholds * units, start.shape), *places)

    def after_intercept(self, has_intercept: bool) -> "Kinks":
        """With a first entry that has no kink, if there is an intercept."""
        if not has_intercept:
            return self
        parts = (0.0, self.thresholds), (-np.inf, self.lower), (np.inf, self.upper)
        return Kinks(*(np.concatenate([[first], rest]) for first, rest in parts))

    def is_active(self, coef: np.ndarray) -> np.ndarray:
        """Whether each is at none of its kinks."""
        is_inside = (coef > self.lower) & (coef < self.upper)
        return is_inside & ((coef != self.zero) | (self.thresholds == 0))

    def subgradient(self, coef: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The shortest one: what the kinks leave of the smooth part's gradient."""
        below = gradient + np.where(coef > self.zero, self.thresholds, -self.thresholds)
        above = gradient + np.where(coef < self.zero, -self.thresholds, self.thresholds)
        return np.maximum(below, 0) * (coef > self.lower) + np.minimum(above, 0) * (
            coef < self.upper
        )

    def piece(self, coef: np.ndarray, toward: np.ndarray) -> tuple[np.ndarray, ...]:
        """The slope and the two ends of the piece that a move of this sign enters."""
        side = np.sign(np.where(coef != self.zero, coef - self.zero, toward))
        slopes = side * self.thresholds
        low = np.where(slopes > 0, np.maximum(self.lower, self.zero), self.lower)
        return slopes, low, np.where(slopes < 0, np.minimum(self.upper, self.zero), self.upper)

    def step(self, coef: np.ndarray, gradient: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The proximal step. `rates` are the inverse curvatures."""
        rising, falling = (-(gradient + sign * self.thresholds) * rates for sign in (1, -1))
        step = np.clip(self.zero - coef, rising, falling)
        return np.clip(step, self.lower - coef, self.upper - coef)

    def rises(self, coef: np.ndarray, step: np.ndarray) -> np.ndarray:
        """What a step adds to each |w|, with all its digits."""
        before = coef - self.zero
        signs, reached = np.sign(before), before + step
        return np.where(signs * reached > 0, signs * step, np.abs(reached) - np.abs(before))
