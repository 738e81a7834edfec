"""What one solve of a path leaves for the next on the same problem."""

from dataclasses import dataclass, replace

from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.curvature.folds import FoldBlocks
from scope_mpi._solver.curvature.quadratic import Quadratic
from scope_mpi._solver.master import Iterate
from scope_mpi._solver.problem import Point

FINE_PATH = 8
"""With so many penalties, each starts near enough for Newton's method."""


@dataclass(frozen=True)
class KeptBlock:
    quadratic: Quadratic
    objective: float
    """Where it was summed."""
    seconds: float
    needs_digits: bool


@dataclass
class Warm:
    solves: int
    """How many the problem has in all."""
    folds: FoldBlocks | None
    """It lasts from one fold's problem to the next."""
    block: KeptBlock | None = None
    was_curved: bool = False
    last: tuple[Iterate, Penalty] | None = None
    """The last solution, if the Workers hold its exact margins."""

    def take_last(self, point: Point, penalty: Penalty) -> Iterate | None:
        """That solution under another penalty, if it is this point. It takes no pass."""
        last, self.last = self.last, None
        return under(penalty, *last) if last and last[0].point is point else None


def under(penalty: Penalty, iterate: Iterate, before: Penalty) -> Iterate:
    """An iterate of the penalty `before`, for another."""
    point, at, gradient = iterate.point, iterate.at, iterate.at.gradient
    if more := penalty.l2 - before.l2:
        gradient = gradient + more * penalty.weigh(point.coef)
    objective = at.loss + penalty.value(point.coef)
    return Iterate(point, replace(at, objective=objective, gradient=gradient, proved_gap=None))
