"""The Master's loop: the paper's Algorithm 1, with a stopping test."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.stopping import Stopping


class Method(Protocol):
    def update(self, point: Point, at: Evaluation, round_number: int) -> tuple[Point, bool]:
        """Send z, collect the Workers' ũ, and return the next w.

        The flag says whether the Workers' cached margins are already those of that w.
        """


@dataclass(frozen=True)
class Solution:
    point: Point
    status: str
    rounds: int
    objective: float
    gap: float | None


def solve(
    problem: Problem,
    penalty: Penalty,
    method: Method,
    stopping: Stopping,
    point: Point,
    report: Callable[[Solution], None],
) -> Solution:
    """Returns the last point whose objective was finite."""
    solution = Solution(point, "diverged", 0, float("nan"), None)
    cached = problem.start_at(point)
    for t in itertools.count():
        afresh = not cached or (t > 0 and stopping.may_end(t))
        at = problem.evaluate(point, penalty, afresh)  # send wₜ; z = (1/n) Σ zₖ
        status = stopping.status(t, point, at)
        if status and t > 0 and not afresh:  # cached margins drift, so the last word comes from w
            at = problem.evaluate(point, penalty, afresh=True)
            status = stopping.status(t, point, at)
        if status == "diverged":
            break
        solution = Solution(point, status or "diverged", t, at.objective, stopping.gap)
        report(solution)
        if status:
            break
        point, cached = method.update(point, at, t)  # send z; wₜ₊₁ from the ũₖ
    return solution
