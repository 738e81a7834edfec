"""Newton's method on a few bounded variables, backtracking so that the objective never rises."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scope_mpi._solver.rounding import NOISE, ROUNDING

_MOST_PROBES = 40  # each is a request to every Worker
_ENOUGH = 1e-2  # stop when no more than this fraction of the decrease is left to gain
_SMALL_PRICE = 0.1  # of the decrease: while rounds still gain that much, the gap can wait
_STILL_FALLING = 0.5  # near its end Newton's method gains digits, so a slower fall is rounding
_DEPENDENT = 1e-13  # an eigenvalue, of a Hessian with a unit diagonal, that may be only rounding
_LEAST_BACKTRACK, _MOST_BACKTRACK = 0.05, 0.5  # the usual safeguards on a parabola's minimum
# Far beyond the least point the rows are flat, and Newton's step from there is much too long.
_CAUTIOUS_PROBES, _LONGEST_CUT = 3, 0.6  # of the way along the direction


def _solve(hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The basis may be dependent, so directions with no curvature are left alone."""
    diagonal = hessian.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    along = vectors.T @ (scale * gradient) / np.where(values > _DEPENDENT, values, np.inf)
    return -scale * (vectors @ along)


@dataclass(frozen=True)
class Probe:
    position: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    limits: np.ndarray
    """The lowest and the highest position."""

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.value + self.gradient.sum() + self.hessian.sum())

    def is_below(self, value: float) -> bool:
        return self.is_finite and self.value <= value + ROUNDING * abs(value)

    @property
    def movable(self) -> np.ndarray:
        """The variables that their gradient does not hold against a limit."""
        return self.position != np.where(self.gradient > 0, *self.limits)

    @functools.cached_property
    def target(self) -> np.ndarray:
        """Where Newton's step leads. A variable that meets a limit stays; the rest go on."""
        if np.isinf(self.limits).all():
            return self.position + _solve(self.hessian, self.gradient)
        hasty = self._walk(one_by_one=False)
        return hasty if self._gain_at(hasty) > 0 else self._walk(one_by_one=True)

    def _walk(self, one_by_one: bool) -> np.ndarray:
        """Stopping at the first limit always goes down. Going on to all of them usually does."""
        position, moving = self.position.copy(), np.flatnonzero(self.movable)
        while len(moving):
            gradient = self.gradient + self.hessian @ (position - self.position)
            step = _solve(self.hessian[np.ix_(moving, moving)], gradient[moving])
            ends = np.where(step < 0, *self.limits[:, moving])
            room = np.where(step != 0, (ends - position[moving]) / step, np.inf)
            fraction = min(room.min(), 1) if one_by_one else 1
            position[moving] = np.where(room <= fraction, ends, position[moving] + fraction * step)
            moving = moving[room > fraction] if room.min() < 1 else moving[:0]
        return np.clip(position, *self.limits)

    def _gain_at(self, position: np.ndarray) -> float:
        step = position - self.position
        return -float(step @ (self.gradient + self.hessian @ step / 2))

    @property
    def gain(self) -> float:
        """The decrease that Newton's step promises."""
        return self._gain_at(self.target)

    @property
    def decrease(self) -> float:
        """About the decrease since the origin. Unlike a difference, this holds below rounding."""
        return float(self.position @ self.hessian @ self.position) / 2

    def is_enough(self, start_value: float) -> bool:
        """Whether this is no worse than the origin, and has little left to gain."""
        return self.is_below(start_value) and self.gain <= _ENOUGH * self.decrease


def minimise(
    probe: Callable[[np.ndarray], Probe],
    guess: Probe,
    start_value: float,
    price: Callable[[Probe], float],
    negligible: float,
) -> Probe | None:
    """A probed position that is no worse than the origin, or None if nothing there is finite.

    `price` is what a probe's gradient would add to the gap. The search goes on while that matters.
    """
    best = guess if guess.is_below(start_value) else probe(np.zeros_like(guess.position))
    if not best.is_finite:
        return None
    probes, last_price, last_gain = 1, math.inf, math.inf
    while probes < _MOST_PROBES:
        target, gain = best.target, best.gain
        # This near, Newton's gains fall fast. One that does not is the gradient's rounding.
        is_noise, last_gain = _STILL_FALLING * last_gain < gain <= ROUNDING * abs(best.value), gain
        if is_noise or gain <= _ENOUGH * best.decrease:
            owed, bearable = price(best), max(negligible, _SMALL_PRICE * best.decrease)
            if owed <= bearable or owed > _STILL_FALLING * last_price:
                break
            last_price = owed
        length, cut = best.position[0], best.position[0] - target[0]
        if probes <= _CAUTIOUS_PROBES and cut > _LONGEST_CUT * length > 0:
            fraction = _LONGEST_CUT * length / cut
            target, gain = best.position + fraction * (target - best.position), gain * fraction
        while probes < _MOST_PROBES:
            trial, step, probes = probe(target), target - best.position, probes + 1
            # Near rounding, only the slopes can tell whether a step went down.
            is_tied = trial.is_below(best.value * (1 + NOISE)) and trial.gradient @ step <= gain
            if is_tied or trial.is_below(best.value):
                best = trial
                break
            if gain <= ROUNDING * abs(best.value):
                return best
            rise = trial.value - best.value if trial.is_finite else math.inf
            fraction = min(max(gain / (rise + 2 * gain), _LEAST_BACKTRACK), _MOST_BACKTRACK)
            target, gain = best.position + fraction * step, gain * fraction
    return best
