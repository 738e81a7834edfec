"""Where the curvature is constant, a fold's block is that of all rows less the held-out ones'."""

from dataclasses import replace

import numpy as np

from scope_mpi._solver.passes.gram import BlockColumns, GramWorker
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem.block import Block, summed

_LEFT = 1e-4  # of a column's sum of squares: a smaller rest has lost too many digits


class FoldBlocks:
    """For blocks on all columns, in float64."""

    def __init__(self) -> None:
        self._total: Block | None = None

    def block(self, problem: Problem, on: BlockColumns) -> Block | None:
        """The problem's, or None if it must be summed from its own rows."""
        if self._total is None:
            common = replace(on, scales=np.where(on.scales > 0, on.scales, 1))
            self._total = _summed(problem, common, "all")
        total = self._total
        if problem.task.fold is None:
            return _moved(total, on, problem.total_weight)
        rest = _summed(problem, total.on, "held-out")
        np.subtract(total.grams, rest.grams, out=rest.grams)
        has_digits = rest.diagonal()[0] >= _LEFT * total.diagonal()[0]
        is_sound = (has_digits | (on.units == 0)).all()
        return _moved(rest, on, problem.total_weight) if is_sound else None


def _summed(problem: Problem, on: BlockColumns, rows: str) -> Block:
    team = problem.team
    workers = team.create(GramWorker, problem.workers, 1.0, rows)
    team.post(workers, GramWorker.take_curvatures)
    block = summed(problem, workers, on)
    team.drop(workers)
    return block


def _moved(block: Block, on: BlockColumns, total_weight: float) -> Block:
    """The mean, for columns with other centres and scales. Its x is ratios·(the old x) + shifts."""
    old, moved = block.on, Block(on, 1, "float64")
    ratios, shifts = on.units / old.units, np.zeros(on.size)
    shifts[on.has_intercept :] = (old.centres - on.centres) * on.scales
    starts = np.cumsum(np.arange(on.size))
    sums = ratios * block.grams[0, starts]  # with no intercept there are no shifts either
    for row, start in enumerate(starts):
        cells, before = slice(start, start + row + 1), slice(row + 1)
        moved.grams[0, cells] = (
            ratios[row] * ratios[before] * block.grams[0, cells]
            + (sums[row] + sums[0] * shifts[row]) * shifts[before]
            + shifts[row] * sums[before]
        ) / total_weight
    return moved
