"""The least value of a quadratic with an L1 term, by conjugate gradients that stop at zeros.

An iteration guesses its step, sets to zero what that would take across, and searches exactly along
the chord to that point. So many coefficients can leave at once, and the directions stay conjugate
while none does.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.working_set import SetWorker
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem.cholesky import Factor

_MOST_ITERATIONS = 200
_WHOLE_ENOUGH = 0.55  # of a chord that ends in zeros: from here on, going all the way still gains
_SHORTEST_GUESS, _LONGEST_GUESS = 0.1, 4.0
_JITTER = 1e-3  # of the Gram matrix's diagonal: its columns may depend on each other
_ROUNDING = 1e-12  # of a mean square, for a variance that is found by subtraction
_FLAT = 1e-14  # of a column's typical curvature: the least, where its rows are all flat


class SetHessian:
    """The Hessian on a working set of sparse columns, with the intercept eliminated.

    It is preconditioned by the Gram matrix of the first `exact` columns, and a diagonal.
    """

    def __init__(
        self, problem: Problem, workers: Handle, columns: np.ndarray, exact: int, ridge: np.ndarray
    ) -> None:
        self._team, self._workers, self._exact, self._ridge = problem.team, workers, exact, ridge
        end = 2 * (len(columns) + 1)
        reply = np.empty(end + exact * exact)
        self._team.sum(workers, SetWorker.restrict, columns, exact, out=reply)
        self.weight, sums, squares = float(reply[0]), reply[2:end:2], reply[3:end:2]
        """The intercept's curvature."""
        is_centred = problem.task.has_intercept and self.weight > 0
        self.means = sums / self.weight if is_centred else np.zeros(len(columns))
        least = _ROUNDING * squares + _FLAT * problem.statistics.curvatures[columns]
        diagonal = np.maximum(squares - self.means * sums, least) + ridge
        self.diagonal = np.where(diagonal > 0, diagonal, _FLAT)
        half = reply[end:].reshape(exact, exact)
        square = half + half.T - np.outer(self.means[:exact], sums[:exact])
        np.fill_diagonal(square, (1 + _JITTER) * self.diagonal[:exact] + least[:exact])
        self._factor = Factor(square, exact)

    def times(self, vector: np.ndarray) -> np.ndarray:
        whole = np.concatenate([[-kernels.dot(self.means, vector)], vector])
        product = self._team.sum(self._workers, SetWorker.times, whole, out=np.empty(len(whole)))
        return product[1:] + self._ridge * vector

    def preconditioned(self, residual: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """About the Hessian's inverse times it. Only the columns in use see each other."""
        found, used = residual / self.diagonal, is_used[: self._exact]
        together = self._factor.solve(residual[: self._exact] * used)
        np.copyto(found[: self._exact], together, where=used)
        return found


class Hessian(Protocol):
    diagonal: np.ndarray

    def times(self, vector: np.ndarray) -> np.ndarray: ...
    def preconditioned(self, residual: np.ndarray, is_used: np.ndarray) -> np.ndarray: ...


def residual_of(
    coef: np.ndarray, gradient: np.ndarray, thresholds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shortest subgradient, and the sign that each coefficient has or would take."""
    wanted = np.copysign(np.abs(gradient) > thresholds, -gradient)
    signs = np.where(coef != 0, np.sign(coef), wanted)
    return (gradient + thresholds * signs) * np.abs(signs), signs


def minimise(
    hessian: Hessian,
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
