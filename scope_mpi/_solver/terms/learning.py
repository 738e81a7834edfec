"""From what each lesson asks for, to the next strengths and tilt; and when those are settled."""

import numpy as np

from scope_mpi._solver.terms.acceleration import Acceleration
from scope_mpi._solver.terms.marginal import Lesson
from scope_mpi._solver.terms.strengths import Strengths

_NEAR = 0.5  # change of a strength's logarithm, within which its updates are about linear
_LAG = 0.05  # of the last update: the margins' typical change that the next one may ignore
_PATIENCE = 15  # updates. One that is still wanted then is along a flat ridge, and matters little


class Learning:
    def __init__(self, strengths: Strengths, tol: float) -> None:
        self._strengths, self._tol, self._acceleration = strengths, tol, Acceleration()
        self._updates, self._pace = 0, 1.0
        self._last_tilting: np.ndarray | float = 0.0
        self.trusted_lag = 3 * _LAG
        """How far the margins may typically have moved from those of a lesson's Gram matrix."""

    def is_settled(self, lesson: Lesson) -> bool:
        tol = self._tol if self._updates < _PATIENCE else max(self._tol, self._tol**0.5)
        is_short = np.abs(lesson.update.change).max() <= 0.2 * self._tol**0.5
        return bool((lesson.update.gain <= tol or is_short) and lesson.tilt_gain <= 10 * tol)

    def _paced(self, tilting: np.ndarray, units: np.ndarray) -> np.ndarray:
        """With few events to a level, the whole change of the tilt may overshoot, and swing."""
        now, before = tilting * units, self._last_tilting * units
        is_swinging = now @ before < -0.8 * before @ before
        self._pace = self._pace / 2 if is_swinging else min(1.2 * self._pace, 1)
        self._last_tilting = tilting
        return self._pace * tilting

    def follow(self, lesson: Lesson, tilt: np.ndarray) -> np.ndarray:
        """It changes the strengths, and returns the new tilt."""
        asked, count = lesson.update.change, len(self._strengths)
        longest, self._updates = float(np.abs(asked).max()), self._updates + 1
        if longest > _NEAR:
            self._acceleration.forget()
            change = np.append(asked, self._paced(lesson.tilt - tilt, lesson.tilt_units))
        else:
            state = np.append(np.log(self._strengths.values), tilt)
            units = np.append(np.ones(count), lesson.tilt_units)
            change = self._acceleration.step(state, np.append(asked, lesson.tilt - tilt), units)
            change = change / max(1, np.abs(change[:count]).max())
        self._strengths.apply(asked, change[:count])
        self.trusted_lag = _LAG * min(max(longest, 1e-4), 3)
        return tilt + change[count:]
