"""What one solve of a path leaves for the next on the same problem."""

from dataclasses import dataclass, field, replace

from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.problem import Iterate, Start
from scope_mpi._solver.subproblem.fold_blocks import FoldBlocks
from scope_mpi._solver.subproblem.quadratic import Quadratic
from scope_mpi._solver.subproblem.segments import Bases


@dataclass(frozen=True)
class KeptBlock:
    quadratic: Quadratic
    objective: float
    """Where it was summed."""
    seconds: float
    needs_float64: bool


@dataclass(frozen=True)
class Solved:
    penalty: Penalty
    iterate: Iterate
    held_out: tuple[float, float] | None = None
    """The fold's Σ s·loss and Σ s there, if they are known."""


@dataclass
class Warm:
    folds: FoldBlocks | None
    """It lasts from one fold's problem to the next."""
    block: KeptBlock | None = None
    last: Solved | None = None
    """The last solution, unless the Workers have been asked about another point since."""
    batch: list[Solved] = field(default_factory=list)
    """The solutions that a batch has found, from the latest that was used on."""
    has_batch_failed: bool = False
    bases: Bases = field(default_factory=Bases)

    def has_margins_of(self, point: Vector) -> bool:
        last = self.last and self.last.iterate
        return bool(last and last.point is point and last.has_margins)

    def held_out(self, point: Vector) -> tuple[float, float] | None:
        return next((x.held_out for x in self.batch[:1] if x.iterate.point is point), None)

    def informed(self, start: Start, penalty: Penalty) -> Start:
        """With the gradient under this penalty, if it starts at the last solution. That is free."""
        last, self.last = self.last, None
        if last is None or last.iterate.point is not start.point:
            return start
        point, at, gradient = start.point, last.iterate.at, last.iterate.at.gradient
        if at.squared_norm is not None:  # the ranks hold it, and their step begins with a new one
            return replace(start, has_margins=last.iterate.has_margins)
        if more := penalty.l2 - last.penalty.l2:
            gradient = gradient + replace(penalty, l2=more).l2_gradient(point)
        objective = at.loss + penalty.value(point)
        at = replace(at, objective=objective, gradient=gradient, proved_gap=None, decrement=None)
        return replace(start, at=at, has_margins=last.iterate.has_margins)
