"""The Master's loop: the paper's Algorithm 1, with a stopping test."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar

from scope_mpi._base.errors import InputError
from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.stopping import Reason, Stopping

_PATIENCE = 12


@dataclass(frozen=True)
class Start:
    point: Point
    rounds: int = 0
    """Those that an earlier run took."""
    notes: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Iterate:
    """The paper's wₜ and its z. A method adds what else it takes from one round to the next.

    Nothing writes to its arrays, so it may be kept for any number of rounds.
    """

    point: Point
    at: Evaluation

    @property
    def notes(self) -> dict[str, float]:
        """What the method would want to know again after a pause."""
        return {}

    @property
    def patience(self) -> int:
        """How many rounds may pass in which neither the objective nor the gap improves."""
        return _PATIENCE


State = TypeVar("State", bound=Iterate)


class Method(Protocol[State]):
    def begin(self, start: Start) -> State:
        """Send the first w, and find its full gradient."""

    def update(self, current: State, round_number: int, may_end: bool) -> State:
        """Send z, collect the Workers' ũₖ, and return the next w with its full gradient.

        The Workers cache margins, so `current` must be what this method last returned.
        """

    def close(self) -> None:
        """Free what the Workers hold for this method."""


@dataclass(frozen=True)
class Solution:
    point: Point
    reason: Reason | None
    """Why the solve has stopped; None while it goes on."""
    rounds: int
    objective: float
    gap: float | None
    notes: dict[str, float]


def solve(
    problem: Problem,
    penalty: Penalty,
    method: Method[State],
    stopping: Stopping,
    start: Start,
    report: Callable[[Solution], None],
) -> tuple[Solution, Iterate]:
    """Returns the last point whose objective was finite, and the last iterate."""
    solution = None
    current = method.begin(start)  # z = (1/n) Σ zₖ
    for t in itertools.count(start.rounds):
        reason, gap = stopping.check(t, current.point, current.at, current.patience)
        if reason and not current.at.afresh:  # cached margins drift: the last word comes from w
            current = replace(current, at=problem.evaluate(current.point, penalty, afresh=True))
            reason, gap = stopping.check(t, current.point, current.at, current.patience)
        if reason is Reason.DIVERGED:
            break
        notes = current.notes | stopping.notes
        solution = Solution(current.point, reason, t, current.at.objective, gap, notes)
        report(solution)
        if reason:
            break
        current = method.update(current, t, stopping.may_end(t + 1))
    if solution is None:
        raise InputError("the objective overflows at the start; rescale the labels or offsets")
    return replace(solution, reason=reason), current
