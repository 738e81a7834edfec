"""Where the curvature is constant, a fold's block is that of all rows less the held-out ones'."""

from dataclasses import replace

import numpy as np

from scope_mpi._solver.curvature.block import Block
from scope_mpi._solver.curvature.head import Head
from scope_mpi._solver.curvature.worker import BlockWorker
from scope_mpi._solver.problem import Problem

_LEFT = 1e-4  # of a column's sum of squares: a smaller rest has lost too many digits


class FoldBlocks:
    """For blocks on all columns, in float64."""

    def __init__(self) -> None:
        self._total: Block | None = None

    def block(self, problem: Problem, head: Head, by_products: bool) -> Block | None:
        """The problem's, or None if it must be summed from its own rows."""
        if self._total is None:
            common = replace(head, scales=np.where(head.scales > 0, head.scales, 1))
            self._total = _summed(problem, common, by_products, "all")
        total = self._total
        if problem.task.fold is None:
            return _moved(total, head, problem.total_weight)
        rest = _summed(problem, total.head, by_products, "held-out")
        np.subtract(total.grams, rest.grams, out=rest.grams)
        has_digits = rest.diagonal()[0] >= _LEFT * total.diagonal()[0]
        is_sound = (has_digits | (head.units == 0)).all()
        return _moved(rest, head, problem.total_weight) if is_sound else None


def _summed(problem: Problem, head: Head, by_products: bool, rows: str) -> Block:
    team, block = problem.team, Block(head, 1, "float64")
    workers = team.create(BlockWorker, problem.workers, 1.0, rows)
    team.post(workers, BlockWorker.take_curvatures)
    block.collect(team, workers, by_products)
    team.drop(workers)
    return block


def _moved(block: Block, head: Head, total_weight: float) -> Block:
    """The mean, for a head with other centres and scales. Its x is ratios·(the old x) + shifts."""
    old, moved = block.head, Block(head, 1, "float64")
    ratios, shifts = head.units / old.units, np.zeros(head.size)
    shifts[head.has_intercept :] = (old.centres - head.centres) * head.scales
    starts = np.cumsum(np.arange(head.size))
    sums = ratios * block.grams[0, starts]  # with no intercept there are no shifts either
    for row, start in enumerate(starts):
        cells, before = slice(start, start + row + 1), slice(row + 1)
        moved.grams[0, cells] = (
            ratios[row] * ratios[before] * block.grams[0, cells]
            + (sums[row] + sums[0] * shifts[row]) * shifts[before]
            + shifts[row] * sums[before]
        ) / total_weight
    return moved
