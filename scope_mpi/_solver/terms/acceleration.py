"""Anderson's acceleration, for updates that close in on their goal slowly."""

import numpy as np

_REMEMBERED = 4
_LONGEST = 20  # times the plain update: a longer one would come from noise
_RIDGE = 1e-8


class Acceleration:
    def __init__(self) -> None:
        self._past: list[tuple[np.ndarray, np.ndarray]] = []
        self._boost = 1.0

    def forget(self) -> None:
        self._past, self._boost = [], 1.0

    def step(self, state: np.ndarray, change: np.ndarray, units: np.ndarray) -> np.ndarray:
        """In place of the state's plain `change`. Times the `units`, all entries are alike."""
        size = np.linalg.norm(change * units)
        if self._past and size > 2 * np.linalg.norm(self._past[-1][1] * units):
            self.forget()
        self._past = [*self._past[1 - _REMEMBERED :], (state, change)]
        if len(self._past) == 1:
            return change
        moves, turns = (np.diff(each, axis=0) for each in zip(*self._past, strict=True))
        shares = np.linalg.lstsq((turns * units).T, change * units, rcond=_RIDGE)[0]
        step = change - shares @ (moves + turns)
        if (step * units) @ (change * units) > 0:
            self._boost = 1.0
            return step * min(1, _LONGEST * size / np.linalg.norm(step * units))
        self._boost = min(2 * self._boost, _LONGEST)  # the updates grow, as on leaving a saddle
        return self._boost * change
