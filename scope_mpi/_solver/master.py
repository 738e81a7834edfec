"""The Master's loop: the paper's Algorithm 1, with a stopping test."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.stopping import Stopping


class Method(Protocol):
    @property
    def notes(self) -> dict[str, float]:
        """What it would want to know again after a pause."""

    def begin(self, point: Point) -> Evaluation:
        """Send the first w, and return its full gradient."""

    def close(self) -> None:
        """Free what the Workers hold for this method."""

    def update(
        self, point: Point, at: Evaluation, round_number: int, may_end: bool
    ) -> tuple[Point, Evaluation]:
        """Send z, collect the Workers' ũₖ, and return the next w with its full gradient."""


@dataclass(frozen=True)
class Start:
    point: Point
    rounds: int = 0
    """Those that an earlier run took."""
    notes: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Solution:
    point: Point
    status: str
    rounds: int
    objective: float
    gap: float | None
    notes: dict[str, float]


def solve(
    problem: Problem,
    penalty: Penalty,
    method: Method,
    stopping: Stopping,
    start: Start,
    report: Callable[[Solution], None],
) -> Solution:
    """Returns the last point whose objective was finite."""
    point = start.point
    solution = Solution(point, "diverged", 0, float("nan"), None, {})
    at = method.begin(point)  # z = (1/n) Σ zₖ
    for t in itertools.count(start.rounds):
        status = stopping.status(t, point, at)
        if status and not at.afresh:  # cached margins drift: the last word comes from w
            at = problem.evaluate(point, penalty, afresh=True)
            status = stopping.status(t, point, at)
        if status == "diverged":
            break
        notes = method.notes | stopping.notes
        solution = Solution(point, status or "diverged", t, at.objective, stopping.gap, notes)
        report(solution)
        if status:
            break
        point, at = method.update(point, at, t, stopping.may_end(t + 1))
    return solution
