"""Levenberg's damping, for a loss whose curvature falls exponentially with the margin.

The block can't see a row that is far on the right side. A step that would take such rows across is
cut short by the search, and the next block then gets a ridge that would have shortened it so.
Lengths are those of the standardised columns.
"""

import math

_SHORT, _WHOLE, _LONG = 0.1, 0.7, 1.25  # multiples of the step
_MORE, _LESS, _FAR_LESS = 4, 0.1, 0.003
_LENGTHS = 0.1, 100  # of a step that the search took: the range that says something
_LONGEST_STEP = 1e8  # beyond it the search's own sums lose their digits


class Damping:
    def __init__(self) -> None:
        self._ridge = 0.0
        self.was_short = False

    def ridge(self, gradient_length: float) -> float:
        return max(self._ridge, gradient_length / _LONGEST_STEP)

    def learn(self, multiple: float, step_length: float, slope: float) -> None:
        """The search took this multiple of a step, along which the objective had this slope."""
        self.was_short = multiple < _SHORT and slope < 0 and 0 < step_length < math.inf
        if self.was_short:
            taken = min(max(multiple * step_length, _LENGTHS[0]), _LENGTHS[1])
            self._ridge = max(_MORE * self._ridge, -slope / step_length / taken)
        elif multiple > _WHOLE:
            self._ridge *= _FAR_LESS if multiple > _LONG else _LESS
