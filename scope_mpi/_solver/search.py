"""Newton's method on a few variables, with backtracking so that the objective never rises."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scope_mpi._solver.certificate import ROUNDING

_MOST_PROBES = 40
_ENOUGH = 1e-2  # stop when no more than this fraction of the decrease is left to gain


@dataclass(frozen=True)
class Probe:
    position: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.value + self.gradient.sum() + self.hessian.sum())


def _newton_step(at: Probe) -> np.ndarray:
    """The basis may be dependent, so directions with no curvature are left alone."""
    diagonal = np.diag(at.hessian)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    values, vectors = np.linalg.eigh(at.hessian * scale * scale[:, None])
    along = vectors.T @ (scale * at.gradient) / np.where(values > 1e-13, values, np.inf)
    return -scale * (vectors @ along)


def _is_no_worse(trial: Probe, value: float, step: np.ndarray, gain: float) -> bool:
    """`gain` is the decrease that the step promised. Below rounding, only slopes can tell."""
    if not trial.is_finite:
        return False
    if trial.value <= value + ROUNDING * value:
        return True
    return trial.value - value <= 1e-13 * value and trial.gradient @ step <= gain


def _prospects(at: Probe) -> tuple[np.ndarray, float, float]:
    """Newton's step, the decrease that it promises, and about the decrease since the origin."""
    step = _newton_step(at)
    return step, -float(at.gradient @ step) / 2, float(at.position @ at.hessian @ at.position) / 2


def is_enough(at: Probe, start_value: float) -> bool:
    """Whether a position is no worse than the origin, and has little left to gain."""
    if not (at.is_finite and at.value <= start_value + ROUNDING * start_value):
        return False
    _, gain, decrease = _prospects(at)
    return gain <= _ENOUGH * decrease


def refined_reach(at: Probe) -> float:
    """How far along the next direction to guess, from how far was best along this one."""
    return min(max(float(at.position[0] + _newton_step(at)[0]), 0.01), 2.0)


def minimise(
    probe: Callable[[np.ndarray], Probe],
    guess: Probe,
    start_value: float,
    price: Callable[[Probe], float],
    negligible: float,
) -> Probe | None:
    """A probed position that is no worse than the origin, or None if nothing there is finite.

    It goes on while the `price` that the certificate will pay for the gradient matters.
    """
    best = guess
    if not (guess.is_finite and guess.value <= start_value + ROUNDING * start_value):
        best = probe(np.zeros_like(guess.position))
    if not best.is_finite:
        return None
    probes, last_price = 1, math.inf
    while probes < _MOST_PROBES:
        step, gain, decrease = _prospects(best)
        if gain <= _ENOUGH * decrease:
            owed = price(best)
            if owed <= max(negligible, 0.1 * decrease) or owed > last_price / 2:
                break
            last_price = owed
        while probes < _MOST_PROBES:
            trial, probes = probe(best.position + step), probes + 1
            if _is_no_worse(trial, best.value, step, gain):
                best = trial
                break
            if gain <= ROUNDING * best.value:
                return best
            rise = trial.value - best.value if trial.is_finite else math.inf
            fraction = min(max(gain / (rise + 2 * gain), 0.05), 0.5)  # a parabola's minimum
            step, gain = step * fraction, gain * fraction
    return best
