"""What the Master knows of the Workers' `Tiles`."""

from typing import ClassVar

import numpy as np

from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.tiles import Tiles
from scope_mpi._solver.problem import Problem

# The error of an objective, as a share of it. Scores in float32 have about six digits.
NOISE_IN = {"float32": 3e-7, "float64": 1e-13}
_TOO_FAR_OFF = 1e-3  # of a mean square: with less variance, a column that is not centred
_IN_RANGE = 1e-20, 1e20  # of the largest mean square, for float32


class Tiled:
    kind: ClassVar[type[Tiles]]

    def __init__(self, problem: Problem) -> None:
        self.problem, moments, is_dense = problem, problem.statistics.moments, problem.columns.dense
        is_centred = is_dense and problem.task.has_intercept
        self.centres = (moments.mean * is_centred).astype(np.float32).astype(np.float64)
        self.squares = moments.square
        """Each column's mean square about its centre."""
        if is_centred:
            self.squares = problem.statistics.variances + (moments.mean - self.centres) ** 2
        mean_weight = problem.total_weight / problem.columns.rows
        self.tiles = problem.team.create(
            self.kind, problem.workers.for_rank(), self.centres, mean_weight
        )

    def close(self) -> None:
        self.problem.team.drop(self.tiles)

    @property
    def first_dtype(self) -> str:
        """float32, unless the columns show that it would lose too much."""
        used = self.squares > 0
        squares, spreads = self.squares[used], self.problem.statistics.spreads[used]
        is_off = (spreads > 0) & (spreads < _TOO_FAR_OFF * squares)
        is_in_range = _IN_RANGE[0] < squares.max(initial=0) < _IN_RANGE[1]
        return "float32" if is_in_range and not is_off.any() else "float64"

    def _shift(self, point: Vector) -> np.ndarray | float:
        return point.coef @ self.centres if self.centres.any() else 0.0

    def centred(self, point: Vector) -> Vector:
        return point.with_intercept(point.intercept + self._shift(point))

    def uncentred(self, point: Vector) -> Vector:
        return point.with_intercept(point.intercept - self._shift(point))
