"""Newton's equations on the block, once the effects are eliminated, and their step."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from scope_mpi._comm.team import Handle, Team
from scope_mpi._objective.kinks import Kinks
from scope_mpi._solver.inference.inverse import mirrored
from scope_mpi._solver.subproblem.active_set import ActiveSet
from scope_mpi._solver.terms.coordinates import Coordinates
from scope_mpi._solver.terms.effects import Effects
from scope_mpi._solver.terms.parts import Parts
from scope_mpi._solver.terms.worker import TermWorker, gram_parts

TIGHT = 1e-14
"""The share of the energy that a last solve for the effects may leave."""
_JITTERS = 0.0, 1e-13, 1e-10, 1e-7, 1e-4  # of the diagonal, until rounding lets it be factored


@dataclass(frozen=True)
class Gram:
    """The loss's Hessian, in the block's coordinates."""

    square: np.ndarray
    """XᵀWX."""
    crossed: np.ndarray
    """ZᵀWX."""
    diagonal: np.ndarray
    """Of ZᵀWZ."""
    weight: float
    """Σ W."""


def gram_at_margins(
    team: Team, workers: Handle, parts: Parts, coordinates: Coordinates, curvature: str
) -> Gram:
    out = np.empty(parts.size * parts.block + parts.levels)
    lower, crossed, diagonal = gram_parts(
        team.sum(workers, TermWorker.gram, curvature, out=out), parts
    )
    square = mirrored(lower)
    if coordinates.curves:
        turn = coordinates.to_workers.T
        square, crossed = turn @ (turn @ square).T, (turn @ crossed.T).T
    return Gram(square, crossed, diagonal, float(lower[0, 0]))


def _factored(square: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, bool]]:
    """The matrix with the jitter that it needed, and its factor."""
    for jitter in _JITTERS:
        own = square + np.diag(jitter * square.diagonal() + 1e-300)
        lower, failed = scipy.linalg.lapack.dpotrf(own, lower=1) if len(own) else (own, 0)
        if not failed:
            return own, (lower, True)
    raise np.linalg.LinAlgError("the block's Hessian is not positive definite")


def inverse_on(square: np.ndarray, is_in: np.ndarray) -> np.ndarray:
    """Of the part that a mask chooses, with zeros around it."""
    found, chosen = np.zeros(square.shape), np.ix_(is_in, is_in)
    if is_in.any():
        lower = scipy.linalg.lapack.dpotri(_factored(square[chosen])[1][0], lower=1)[0]
        found[chosen] = mirrored(lower)
    return found


class System:
    """Its arrays cover the whole block. A coordinate that is not `used` has zeros in them."""

    def __init__(self, effects: Effects, gram: Gram, used: np.ndarray, share: float) -> None:
        """The effects have their curvatures and strengths. `share` is as in `Effects.solve`."""
        self.effects, self.gram, self.block = effects, gram, len(used)
        self.is_tight = effects.is_exact or share <= TIGHT
        crossed = gram.crossed if used.all() else gram.crossed.compress(used, axis=1)
        found, residual = effects.solve(crossed, share, "block")
        self.has_failed = effects.has_failed
        self.explained = found if used.all() else np.zeros(gram.crossed.shape)
        """D⁻¹·ZᵀWX: how the effects would fit each column."""
        self.left = np.zeros(gram.square.shape)
        """What the effects leave of XᵀWX."""
        self.explained[:, used], chosen = found, np.ix_(used, used)
        self.left[chosen] = gram.square[chosen] - effects.products(crossed, found, residual)

    def reduced(self, sums: np.ndarray) -> np.ndarray:
        """A gradient on the block, as it is once the effects follow each change."""
        return sums[: self.block] - self.explained.T @ sums[self.block :]

    def step(
        self,
        gradient: np.ndarray,
        penalty: np.ndarray,
        used: np.ndarray,
        kinks: Kinks | None,
        accuracy: tuple[float, float],
    ) -> np.ndarray:
        """`kinks` are `for_steps`, and `accuracy` is a share and a floor for the effects' solve."""
        levels = gradient[self.block :, None]
        found, residual = self.effects.solve(levels, accuracy[0], "step", accuracy[1])
        reduced = gradient[: self.block] - self.gram.crossed.T @ found[:, 0]
        reduced -= self.explained[len(levels) - len(residual) :].T @ residual[:, 0]
        square, factor = _factored((self.left + penalty)[np.ix_(used, used)])
        step = np.zeros(self.block)
        if kinks is not None:
            damped = square + np.diag(_JITTERS[2] * square.diagonal())  # L1's columns may depend
            step[used] = ActiveSet(damped).minimise(reduced[used], kinks[used])
        elif used.any():
            step[used] = -scipy.linalg.cho_solve(factor, reduced[used], check_finite=False)
        return np.append(step, -found[:, 0] - self.explained @ step)
