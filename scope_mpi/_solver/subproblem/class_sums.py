"""The Master's side of softmax's passes by tiles."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.softmax import TOTALS, Drawing, SoftmaxTiles
from scope_mpi._solver.subproblem.tiled import Tiled


@dataclass(frozen=True)
class ClassSums:
    """Means over the rows, at one model."""

    objective: float
    loss: float
    gradient: Vector
    """With the l2 term, and on the columns less their centres."""
    widest: float
    """The loss that a row would have in its least likely class."""
    slack: float
    """What scaled slopes add to the gap."""


class ClassPasses(Tiled):
    kind = SoftmaxTiles

    def reach(self, penalty: Penalty) -> float:
        """A row's mean squared length, with each column in the units of its penalty."""
        width = self.problem.width
        held = (
            penalty.ridge(width).coef[0] + penalty.thresholds(width) * self.problem.statistics.sizes
        )
        squares = self.squares / np.where(held > 0, held, np.inf)
        return float(squares.sum()) / self.problem.columns.rows

    def sums(
        self,
        point: Vector,
        penalty: Penalty,
        dtype: str,
        drawing: Drawing | None = None,
        factors: np.ndarray | None = None,
    ) -> ClassSums:
        """`SoftmaxTiles.gradient` has the last three."""
        problem, size, rows = self.problem, point.coef.size, self.problem.columns.rows
        reply = np.empty(size + point.outputs + TOTALS)
        given = self.centred(point), dtype, drawing, factors
        problem.team.sum(self.tiles, SoftmaxTiles.gradient, *given, out=reply)
        coef = reply[:size].reshape(point.coef.shape)
        kernels.combine(coef, 1 / rows, coef, penalty.l2, penalty.weigh(point.coef))
        gradient = Vector(coef, reply[size:-TOTALS] * (problem.task.has_intercept / rows))
        loss, widest, slack = (reply[-TOTALS:] / problem.total_weight).tolist()
        return ClassSums(loss + penalty.value(point), loss, gradient, widest, slack)

    def flows(self) -> np.ndarray:
        problem, outputs = self.problem, self.problem.task.outputs
        sums = problem.team.sum(self.tiles, SoftmaxTiles.flows, out=np.empty((outputs, outputs)))
        return sums / problem.columns.rows

    def held_out(self, point: Vector) -> tuple[float, float]:
        """The fold's Σ s·loss and Σ s."""
        given = SoftmaxTiles.held_out, self.centred(point)
        loss, weight = self.problem.team.sum(self.tiles, *given, out=np.empty(2)).tolist()
        return loss, weight
