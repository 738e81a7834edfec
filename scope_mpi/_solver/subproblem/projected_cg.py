"""The least value of a quadratic with an L1 term, by conjugate gradients that stop at zeros.

An iteration guesses its step, sets to zero what that would take across, and searches exactly along
the chord to that point. So many coefficients can leave at once, and the directions stay conjugate
while none does.
"""

from collections.abc import Callable

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._solver.subproblem.working_set import SetHessian

_MOST_ITERATIONS = 200
_WHOLE_ENOUGH = 0.55  # of a chord that ends in zeros: from here on, going all the way still gains
_SHORTEST_GUESS, _LONGEST_GUESS = 0.1, 4.0


def residual_of(
    coef: np.ndarray, gradient: np.ndarray, thresholds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shortest subgradient, and the sign that each coefficient has or would take."""
    wanted = np.copysign(np.abs(gradient) > thresholds, -gradient)
    signs = np.where(coef != 0, np.sign(coef), wanted)
    return (gradient + thresholds * signs) * np.abs(signs), signs


def minimise(
    hessian: SetHessian,
    gradient: np.ndarray,
    start: np.ndarray,
    thresholds: np.ndarray,
    is_enough: Callable[[np.ndarray], bool],
) -> np.ndarray:
    """The coefficients at which `is_enough` accepts the residual. `gradient` is that at `start`."""
    coef, guess, dot = start, 1.0, kernels.dot
    last: tuple[np.ndarray, np.ndarray, float] | None = None
    for _ in range(_MOST_ITERATIONS):
        residual, signs = residual_of(coef, gradient, thresholds)
        if is_enough(residual):
            break
        # What a step of its own would take to zero must get there, whatever the others do.
        is_used = (coef != 0) & (signs * residual < np.abs(coef) * hessian.diagonal)
        direction = -hessian.preconditioned(residual, is_used)
        if last and (share := -dot(direction, last[1]) / last[2]) > 0:
            further = direction + share * last[0] * is_used
            direction = further if dot(further, residual) < 0 else direction
        chord = guess * direction
        has_crossed = (coef + chord) * signs < 0
        chord[has_crossed] = -coef[has_crossed]
        if not (slope := dot(residual, chord)) < 0:
            last, guess = None, guess / 2
            continue
        curved = hessian.times(chord)
        curvature = dot(chord, curved)
        best = -slope / curvature if curvature > 0 else _LONGEST_GUESS
        coef, length = _along(coef, chord, signs, best)
        gradient = gradient + length * curved
        last = (chord, curved, curvature) if curvature > 0 else None
        guess = min(max(guess * best, _SHORTEST_GUESS), _LONGEST_GUESS)
    return coef


def _along(
    coef: np.ndarray, chord: np.ndarray, signs: np.ndarray, best: float
) -> tuple[np.ndarray, float]:
    """The point at about the `best` multiple of the chord, but not beyond the first zero."""
    falling = np.flatnonzero(chord * signs < 0)
    room = -coef[falling] / chord[falling]
    longest = float(room.min(initial=np.inf))
    length = longest if best > _WHOLE_ENOUGH and longest == 1 else min(best, longest)
    reached = coef + length * chord
    reached[falling[room <= length]] = 0
    return reached, length
