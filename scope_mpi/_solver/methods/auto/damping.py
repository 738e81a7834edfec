"""Caution, for a loss whose curvature falls exponentially with the margin.

The block can't see a row that is far on the right side, and the search cuts short a step that would
take such rows across. From then on, a row's curvature may fall only slowly from block to block.
After a very short step there is also Levenberg's ridge, in the lengths of the standardised columns.
"""

import math
from dataclasses import dataclass

_VERY_SHORT, _SHORT, _WHOLE, _LONG = 0.1, 0.4, 0.7, 1.25  # multiples of the step
_KEPT = 0.2  # of a row's curvature in the block before
_LEAST = 0.03  # of a typical curvature: what the flat rows get, after a short step
_MORE, _LESS, _FAR_LESS = 4, 0.1, 0.003  # for the ridge
_LENGTHS = 0.1, 100  # of a step that the search took: the range that says something
_LONGEST_STEP = 1e8  # beyond it the search's own sums lose their digits


@dataclass(frozen=True)
class Caution:
    """For the next block. The last two are `BlockWorker.take_curvatures`'s."""

    ridge: float = 0.0
    kept: float = 0.0
    least: float = 0.0


class Damping:
    def __init__(self) -> None:
        self._ridge = self._least = 0.0
        self._is_wary = False  # whether a new block's step has been short

    def caution(self, gradient_length: float, curvature: float) -> Caution:
        ridge = max(self._ridge, gradient_length / _LONGEST_STEP)
        return Caution(ridge, _KEPT * self._is_wary, self._least * curvature)

    def learn(self, multiple: float, step_length: float, slope: float, is_new: bool) -> bool:
        """The search took this multiple of a step, along which the objective had this slope.

        Returns whether the block should be summed again.
        """
        self._least = 0.0
        if not (multiple < _SHORT and slope < 0 and 0 < step_length < math.inf):
            self._ridge *= _FAR_LESS if multiple > _LONG else _LESS if multiple > _WHOLE else 1
            return False
        if is_new and not self._is_wary:
            self._is_wary, self._least = True, _LEAST
        elif multiple < _VERY_SHORT:
            taken = min(max(multiple * step_length, _LENGTHS[0]), _LENGTHS[1])
            self._ridge = max(_MORE * self._ridge, -slope / step_length / taken)
        return is_new or multiple < _VERY_SHORT
