"""How many more rounds the recent progress foretells."""

import math

_SPAN = 3  # rounds over which the rate is taken: a single one's is noisy


class Forecast:
    def __init__(self, goal: float) -> None:
        """`goal` is a share of the objective, as the distances are."""
        self._goal = goal
        self._objectives: list[float] = []
        self._distances: list[float] = []

    @property
    def rounds(self) -> int:
        return len(self._objectives) - 1

    def add(self, objective: float, distance: float) -> None:
        self._objectives.append(objective)
        self._distances.append(distance)

    @property
    def last_gain(self) -> float:
        """As a share of the objective."""
        if not self.rounds or not self._objectives[-1]:
            return math.inf
        return self._objectives[-2] / self._objectives[-1] - 1

    @property
    def rate(self) -> float | None:
        """By what power of e a round brings the goal nearer; None before there are two rounds."""
        if self.rounds < 2:
            return None
        # A gap as large as the objective says nothing. The objective's gains fall as fast.
        trail = [x for x in self._distances[-_SPAN - 1 :] if x < 1]
        if len(trail) < 2 or self._distances[-1] >= 1:
            recent = self._objectives[-_SPAN - 1 :]
            trail = [before - after for before, after in zip(recent, recent[1:], strict=False)]
        if not trail[0] > trail[-1] > 0:
            return 0.0
        return math.log(trail[0] / trail[-1]) / (len(trail) - 1)

    @property
    def remaining(self) -> float | None:
        if self._distances[-1] <= self._goal:
            return 0.0
        if not (rate := self.rate):
            return None if rate is None else math.inf
        return math.log(self._distances[-1] / self._goal) / rate
