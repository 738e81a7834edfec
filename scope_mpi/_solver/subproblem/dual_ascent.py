"""Coordinate ascent on the dual, over the Master's copy of the rows that are near the margin."""

import math

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._data.memory import matrix
from scope_mpi._data.rows import NO_ROWS, Block, Csr
from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.dual import (
    FIELDS,
    NEAR,
    REACH,
    RESIDUAL,
    SLOPE,
    WEIGHT,
    DualWorker,
    shuffled,
)
from scope_mpi._solver.problem import Iterate, Problem

FAR = 3
"""Times the residuals' root mean square: a row that is further leaves the sweeps."""
_READS = 6  # a round's sweeps read at most so many times the values that the Master holds
_MOST_SWEEPS = 1000
_SLOW = 0.7  # of the gap that the sweep before met: a sweep that leaves more gets help
_EXTRA_SWEEPS, _CALL = 30, 100  # a call costs as much as so many rows
_INTERCEPT_ROWS = 300  # over all rows, the intercept is as stiff as so many whole rows are


def _swept(
    ascent: "kernels.DualAscent", listed: np.ndarray, far: float
) -> tuple[int, float, float, float, float]:
    """The intercept is the multiplier that keeps the slopes' sum at 0, and moves after a sweep."""
    found = ascent.sweep(listed, far)
    ascent.intercept -= ascent.intercept_rate * ascent.imbalance
    return found


class DualAscent:
    def __init__(self, problem: Problem, penalty: Penalty, workers: Handle, seed: int) -> None:
        self._problem, self._penalty, self._team = problem, penalty, problem.team
        self._workers, self._random = workers, np.random.default_rng(seed)
        self._rate = 1 / (penalty.l2 * problem.total_weight)
        self._factors = None if penalty.l2_factors is None else 1 / penalty.l2_factors
        self._blocks: list[Block] = []
        self._table, self._far = np.zeros((0, FIELDS)), NEAR
        self._places = [np.zeros(0, np.int64)] * self._team.size  # of each Worker's rows in it
        self.rows = self.values = 0
        """Those that the Master holds."""

    def slopes(self) -> list[np.ndarray]:
        """For each Worker: those of the rows that it has sent."""
        return [self._table[places, SLOPE] for places in self._places]

    def ascend(self, latest: Iterate, goal: float, may_shrink: bool) -> Vector:
        """Fetch the rows that have come near, and sweep until their part of the gap is `goal`.

        Returns the model that goes with the new slopes. Unless it `may_shrink`, the first sweep
        keeps every row.
        """
        listed, problem, gradient = self._fetch(), self._problem, latest.at.gradient
        coef = self._penalty.l2_minimiser(latest.point, gradient).coef
        corners = problem.task.loss.corners
        assert corners is not None
        like_a_row = self._table[:, REACH].sum() / (self._table[:, WEIGHT].sum() or 1)
        intercept_rate = like_a_row * _INTERCEPT_ROWS / (self.rows + 10 * _INTERCEPT_ROWS)
        ascent = kernels.DualAscent(
            matrix.build(self._blocks or [NO_ROWS], problem.width)[0],
            self._table,
            coef,
            corners.softness,
            self._rate,
            self._factors,
            intercept_rate * problem.task.has_intercept,
        )
        ascent.intercept = float(latest.point.intercept[0])
        ascent.imbalance = float(gradient.intercept[0]) * problem.total_weight
        self._sweep(ascent, listed, goal, self._far if may_shrink else math.inf)
        return Vector(coef, np.array([ascent.intercept]))

    def _fetch(self) -> np.ndarray:
        """Take the rows that have come near. Returns the places of all that are."""
        given = self._far, self._rate, self._factors
        shipments = self._team.gather(self._workers, DualWorker.ship, *given)
        first, listed = len(self._table), []
        for worker, shipment in enumerate(shipments):
            new, first = np.arange(first, first + len(shipment.table)), first + len(shipment.table)
            listed += [self._places[worker][shipment.is_near], new]
            self._places[worker] = np.concatenate([self._places[worker], new])
            self._blocks += [Csr(*parts) for parts in shipment.blocks]
        if first > len(self._table):
            self._table = np.concatenate([self._table, *(each.table for each in shipments)])
            self.rows, self.values = first, sum(block.size for block in self._blocks)
        return np.concatenate(listed)

    def _sweep(
        self, ascent: "kernels.DualAscent", listed: np.ndarray, goal: float, far: float
    ) -> None:
        left, before = float(_READS * self.values), math.inf
        for _ in range(_MOST_SWEEPS):
            listed = shuffled(listed, self._random)
            kept, terms, squares, moved, read = _swept(ascent, listed, far)
            listed, far, left = listed[:kept], FAR * math.sqrt(squares / (moved or 1)), left - read
            if terms <= goal * self._problem.total_weight or left <= 0:
                break
            if terms > _SLOW * before:
                self._hasten(ascent, listed, far)
            before = terms
        self._far = min(far, NEAR)

    def _hasten(self, ascent: "kernels.DualAscent", listed: np.ndarray, far: float) -> None:
        """Sweep the worst rows alone. Rows that are nearly alike trade their slopes slowly."""
        worst = listed[np.abs(self._table[listed, RESIDUAL]) > far]
        for _ in range(min(_EXTRA_SWEEPS, len(listed) // (2 * len(worst) + _CALL))):
            _swept(ascent, self._random.permutation(worst), math.inf)
