"""The loss's Hessian, by products with the rows, and solving with it by conjugate gradients.

A Gram matrix squares the columns' condition, so it loses a combination of columns that is 1e-8 of
their size, as in the powers of a year. The rows themselves keep it, down to their own rounding.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._data.memory import budget
from scope_mpi._kernels import kernels
from scope_mpi._solver.curvature import head
from scope_mpi._solver.curvature.block import Block
from scope_mpi._solver.curvature.coordinates import Coordinates
from scope_mpi._solver.curvature.quadratic import Quadratic
from scope_mpi._solver.curvature.work import Work
from scope_mpi._solver.curvature.worker import BlockWorker
from scope_mpi._solver.problem import Problem

RESOLVED = 1e-13
"""Of the columns' size. A smaller combination of them is taken for rounding."""
_FAINT = 1e-15  # of the diagonal: along a direction with less curvature, a step may be all rounding
_MOST_ITERATIONS = 1000


def times(
    problem: Problem, blocks: Handle, coordinates: Coordinates, step: np.ndarray
) -> np.ndarray:
    """With the curvatures that these `BlockWorker`s hold."""
    change, sums = coordinates.point(step), np.empty(coordinates.shape)
    problem.team.sum(blocks, BlockWorker.product, change.coef, change.intercept, out=sums)
    return coordinates.centre(sums[:, :-1], sums[:, -1] * coordinates.has_intercept)


@dataclass(frozen=True)
class Solved:
    step: np.ndarray
    """As far as the first direction whose curvature is faint."""
    gain: float
    """What the quadratic model gains by it."""
    further: np.ndarray
    """The rest of the step."""
    further_gain: float
    """By the rows' own curvature, of which a step that is only rounding has none."""
    is_complete: bool


class Hessian:
    """Its vectors are those of the `Coordinates`. A block and a diagonal precondition it."""

    def __init__(
        self,
        problem: Problem,
        blocks: Handle,
        coordinates: Coordinates,
        work: Work,
        is_moved: np.ndarray,
    ) -> None:
        """Only the entries of the mask `is_moved` take part."""
        self._problem, self._blocks, self._coordinates = problem, blocks, coordinates
        team, centred, centres = problem.team, coordinates.centred, coordinates.centres
        outputs, width = problem.task.outputs, problem.width
        most = min(work.most_columns, budget.HEAD_COLUMNS // outputs)
        columns = head.largest(problem.curvatures, most)
        self.is_whole = len(columns) == width
        self._block = Block(head.on_columns(coordinates, columns), outputs, "float64")
        if self._block.head.size:
            self._block.collect(team, blocks, work.is_by_products(columns))
        self._quadratic = Quadratic(self._block, np.zeros(width + 1))
        self._diagonal = np.zeros(coordinates.shape)
        if not self.is_whole:
            tail = np.empty((outputs, width), np.float32)
            self._diagonal[:, :-1] = team.sum(
                blocks, BlockWorker.diagonal, centred, centres, out=tail
            )
        slots, units = self._block.head.slots, self._block.head.units
        self._diagonal[:, slots] = self._block.diagonal() / np.where(units > 0, units, np.inf) ** 2
        uncentred = self._diagonal.copy()
        uncentred[:, centred] += self._diagonal[:, -1:] * centres**2
        self._floor = RESOLVED**2 * uncentred
        self._is_moved = is_moved & (self._diagonal > 0)
        self._on_head = self._quadratic.among(self._is_moved[:, slots]) if len(slots) else None

    def times(self, step: np.ndarray) -> np.ndarray:
        return times(self._problem, self._blocks, self._coordinates, step)

    def _eased(self, residual: np.ndarray) -> np.ndarray:
        eased = np.divide(residual, self._diagonal, np.zeros(residual.shape), where=self._is_moved)
        if self._on_head:
            slots = self._block.head.slots
            eased[:, slots] = -self._on_head(residual)[:, slots]
        return eased

    def solve(self, gradient: np.ndarray, is_enough: Callable[[float, float], bool]) -> Solved:
        """`is_enough` is asked with what seems left to gain, and what has been gained."""
        residual, (step, direction) = -gradient * self._is_moved, np.zeros((2, *gradient.shape))
        gain, before, safe, is_complete = 0.0, math.inf, None, False
        for _ in range(_MOST_ITERATIONS):
            eased = self._eased(residual)
            size = kernels.dot(eased, residual)
            if is_complete := is_enough(size / 2, gain):
                break
            direction = eased + size / before * direction
            curved = (self.times(direction) + self._floor * direction) * self._is_moved
            curvature = kernels.dot(direction, curved)
            if not safe and curvature < _FAINT * kernels.dot(direction, self._diagonal * direction):
                safe = step, gain
            if not curvature > 0:
                is_complete = curvature <= 0  # only rounding is left, unless it is not a number
                break
            length, before = size / curvature, size
            step, gain = step + length * direction, gain + length * size / 2
            residual -= length * curved
        if not safe:
            return Solved(step, gain, 0 * step, 0.0, is_complete)
        further = step - safe[0]
        return Solved(*safe, further, kernels.dot(further, self.times(further)) / 2, is_complete)
