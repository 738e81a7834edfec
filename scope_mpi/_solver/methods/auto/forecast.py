"""How many more rounds the recent progress foretells."""

import math
from itertools import pairwise

_SPAN = 2  # rounds over which a rate is taken: a single one's is noisy
_FARTHEST = 1e3  # a gap can overstate the distance by any factor


class Forecast:
    """A rate is the power of e by which a round brings the goal nearer."""

    def __init__(self, goal: float) -> None:
        """`goal` is a share of the objective, as the distances are."""
        self._goal = goal
        self._objectives: list[float] = []
        self._distances: list[float] = []

    @property
    def rounds(self) -> int:
        return max(len(self._objectives) - 1, 0)

    def add(self, objective: float, distance: float) -> None:
        self._objectives.append(objective)
        self._distances.append(distance)

    @property
    def last_gain(self) -> float:
        """As a share of the objective."""
        if not self.rounds or not self._objectives[-1]:
            return math.inf
        return self._objectives[-2] / self._objectives[-1] - 1

    def rate(self, span: int = _SPAN) -> float | None:
        """None before there are two rounds."""
        if self.rounds < 2:
            return None
        # The objective's gains fall more evenly than the gap does, for as long as they matter.
        trail = [before - after for before, after in pairwise(self._objectives[-span - 2 :])]
        if self.last_gain <= self._goal:
            trail = self._distances[-span - 1 :]
        if not math.inf > trail[0] > trail[-1] > 0:
            return 0.0
        return math.log(trail[0] / trail[-1]) / (len(trail) - 1)

    def steady_rate(self, span: int) -> float:
        """Of the least distance so far, for a gap that leaps about. There must be `span` rounds."""
        least = min(self._distances)
        return math.log(min(self._distances[:-span]) / least) / span if least > 0 else math.inf

    @property
    def left(self) -> float:
        """The powers of e that are still to go."""
        distance = min(_FARTHEST, *self._distances[-2:])
        return math.log(distance / self._goal) if distance > self._goal else 0.0

    def remaining(self, span: int = _SPAN) -> float | None:
        """Rounds."""
        rate = self.rate(span)
        if rate is None or not self.left:
            return None if self.left else 0.0
        return self.left / rate if rate else math.inf
