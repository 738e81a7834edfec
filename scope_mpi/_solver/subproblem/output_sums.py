"""The Master's side of the passes for a block of separate outputs, and each one's duality gap."""

from dataclasses import dataclass, fields

import numpy as np

from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.outputs import TOTALS, OutputTiles
from scope_mpi._solver.rounding import ROUNDING
from scope_mpi._solver.subproblem.tiled import Tiled


@dataclass(frozen=True)
class OutputSums:
    """Each array has a row for each output. The columns are less their centres."""

    coef: np.ndarray
    intercept: np.ndarray
    gradient: np.ndarray
    """With the l2 term."""
    imbalance: np.ndarray
    """The intercept's gradient."""
    curvature: np.ndarray
    """The intercept's."""
    objective: np.ndarray
    estimate: np.ndarray
    """What the gap would be with no imbalance."""
    gap: np.ndarray

    def where(self, is_taken: np.ndarray, other: "OutputSums") -> "OutputSums":
        """These for some outputs, and the other's for the rest. It overwrites itself."""
        for field in fields(self) if not is_taken.all() else ():
            getattr(self, field.name)[~is_taken] = getattr(other, field.name)[~is_taken]
        return self


class OutputPasses(Tiled):
    kind = OutputTiles

    def choose(self, block: range) -> np.ndarray:
        """Returns each output's mean target."""
        given = OutputTiles.choose, block.start, len(block)
        return (
            self.problem.team.sum(self.tiles, *given, out=np.empty(len(block)))
            / self.problem.total_weight
        )

    def sums(
        self, point: Vector, penalty: Penalty, dtype: str, wariness: np.ndarray | None
    ) -> OutputSums:
        """For a model that is centred. The gap is `certificate.gap`'s, for all outputs at once."""
        problem, size = self.problem, point.coef.size
        reply, ridge = np.empty(size + TOTALS * point.outputs), penalty.ridge(problem.width).coef[0]
        problem.team.sum(self.tiles, OutputTiles.gradient, point, dtype, wariness, out=reply)
        reply /= problem.columns.rows
        imbalance, loss, squares, flow, curvature = reply[size:].reshape(TOTALS, -1)
        imbalance, pull = imbalance * problem.task.has_intercept, point.coef * ridge
        objective = loss + np.einsum("kj,kj->k", pull, point.coef) / 2
        gradient = np.add(pull, reply[:size].reshape(pull.shape), out=pull)
        norms = np.sqrt(np.einsum("kj,kj,j->k", gradient, gradient, 1 / ridge))
        scaling = np.nan_to_num(2 * np.abs(imbalance) / (flow + np.abs(imbalance)))
        longest = norms + scaling * np.sqrt(squares * (self.squares / ridge).sum())
        gap = np.minimum(longest**2 / 2 + scaling * loss, objective) + ROUNDING * objective
        return OutputSums(
            point.coef,
            point.intercept,
            gradient,
            imbalance,
            curvature,
            objective,
            norms**2 / 2,
            gap,
        )

    def held_out(self, point: Vector) -> tuple[np.ndarray, float]:
        """For a model that is centred: each output's Σ s·loss on the fold, and Σ s."""
        out = np.empty(point.outputs + 1)
        self.problem.team.sum(self.tiles, OutputTiles.held_out, point, out=out)
        return out[:-1], float(out[-1])
