"""What the rounds of a solve have done so far, and what that foretells."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

_FARTHEST = 1e3  # times the objective: a gap can overstate the distance by any factor


@dataclass(frozen=True)
class Round:
    """How one round ended. The first of a history is the start, which no step has moved yet."""

    step: str
    objective: float
    distance: float
    """The gap as a share of the objective; or with no penalty, a gradient that has no units."""
    is_stuck: bool = False
    """Whether the step can go no further."""


@dataclass(frozen=True, kw_only=True)
class History:
    """A rate is the power of e by which a round brings the goal nearer."""

    goal: float
    """The distance that the solve must reach."""
    rounds: tuple[Round, ...] = ()
    active: int = 0
    """The columns that are off their kinks now."""
    near_rows: tuple[float, float] | None = None
    """The rows that are near a hinge's margin now, and their values, if they have been counted."""
    awaits_decrement: bool = False
    """Whether a solve with no penalty has seemed done, so that only the decrement can tell."""
    has_block: bool = False
    """Whether the penalty before this one has left its block."""
    has_batch_failed: bool = False
    """Whether a batch has fallen short at some penalty before this one."""

    @property
    def step(self) -> str | None:
        """The present one."""
        return self.rounds[-1].step if self.rounds else None

    @property
    def count(self) -> int:
        return max(len(self.rounds) - 1, 0)

    @property
    def in_step(self) -> int:
        """How many rounds the present step has made in a row."""
        return len(list(takewhile(lambda each: each.step == self.step, self.rounds[:0:-1])))

    @property
    def is_stuck(self) -> bool:
        return bool(self.rounds) and self.rounds[-1].is_stuck

    def has_left(self, step: str) -> bool:
        """Whether this step has run, and another has followed it."""
        return any(a.step == step != b.step for a, b in pairwise(self.rounds))

    def before_step(self) -> "History":
        """As it was when the present step began."""
        return replace(self, rounds=self.rounds[: len(self.rounds) - self.in_step])

    def gain_over(self, span: int) -> float:
        """Of the last `span` rounds, as a share of the objective."""
        if self.count < span or not self.rounds[-1].objective:
            return math.inf
        return self.rounds[-1 - span].objective / self.rounds[-1].objective - 1

    @property
    def last_gain(self) -> float:
        return self.gain_over(1)

    def rate(self, span: int) -> float:
        """Over the last `span` rounds, or as many as there are. There must be two."""
        # The objective's gains fall more evenly than the gap does, for as long as they matter.
        trail = [a.objective - b.objective for a, b in pairwise(self.rounds[-span - 2 :])]
        if self.last_gain <= self.goal:
            trail = [each.distance for each in self.rounds[-span - 1 :]]
        if not math.inf > trail[0] > trail[-1] > 0:
            return 0.0
        return math.log(trail[0] / trail[-1]) / (len(trail) - 1)

    @property
    def least_distance(self) -> float:
        return min(each.distance for each in self.rounds)

    def steady_rate(self, span: int) -> float:
        """Of the least distance so far, for a gap that leaps about. There must be `span` rounds."""
        before, least = min(each.distance for each in self.rounds[:-span]), self.least_distance
        return math.log(before / least) / span if least > 0 else math.inf

    @property
    def left(self) -> float:
        """The powers of e that are still to go."""
        distance = min(_FARTHEST, *(each.distance for each in self.rounds[-2:]))
        return math.log(distance / self.goal) if distance > self.goal else 0.0

    def remaining(self, span: int = 2) -> float:
        """The rounds to go, at the recent rate. It is 0 until there have been two."""
        if self.count < 2 or not self.left:
            return 0.0
        return self.left / rate if (rate := self.rate(span)) else math.inf
