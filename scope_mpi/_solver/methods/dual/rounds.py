"""A round: sweeps over the Master's copy of the near rows, and then one read of all rows.

The Workers sum the slopes anew for the gap, so the proof does not rest on the sweeps.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._data.memory import matrix
from scope_mpi._data.rows import Block, Csr
from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._options.settings import Settings
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.master import Iterate
from scope_mpi._solver.methods.dual.worker import FIELDS, PRESSURE, REACH, SLOPE, WEIGHT, DualWorker
from scope_mpi._solver.problem import Evaluation, Point, Problem

FIRST_FAR = 0.2
"""Of a margin: rows that are further from the corner stay with the Workers at first."""
_FAR = 3  # times the root mean square of the pressures
_GOALS_SHARE = 0.5  # of the tolerance
_A_ROUNDS_GAIN = 1e-3  # of the gap: by then, rows that have left the sweeps may need to return
_READS = 6  # a round's sweeps read at most so many times the values that the Master holds
_MOST_SWEEPS = 1000
_LONGEST_RUN, _FEWEST_RUNS = 48, 512
_SLOW = 0.7  # of the terms that the sweep before met
_EXTRA_SWEEPS, _CALL = 30, 100  # a call costs as much as so many rows
_INTERCEPT_ROWS = 300  # over all rows, the intercept is as stiff as so many whole rows are
_NO_ROWS = Csr(np.zeros(0), np.zeros(0, np.int32), np.zeros(1, np.int64))


@dataclass(frozen=True)
class DualIterate(Iterate):
    """Its point is the best so far."""

    @property
    def notes(self) -> dict[str, float]:
        return {"lower_bound": self.at.lower_bound or 0.0}


class DualRounds:
    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        settings: Settings,
        certificate: Certificate,
        workers: Handle,
    ) -> None:
        self._problem, self._penalty, self._team = problem, penalty, problem.team
        self._settings, self._certificate, self._workers = settings, certificate, workers
        self._rate = 1 / (penalty.l2 * problem.total_weight)
        self._factors = None if penalty.l2_factors is None else 1 / penalty.l2_factors
        self._blocks: list[Block] = []
        self._table, self._far = np.zeros((0, FIELDS)), FIRST_FAR
        self._places = [np.zeros(0, np.int64)] * self._team.size  # of each Worker's rows in it
        self._random = np.random.default_rng(settings.seed)
        self._latest: Iterate
        self.rows = self.values = 0
        """Those that the Master holds."""

    def begin_at(self, point: Point, lower_bound: float) -> DualIterate:
        """The Workers must have the point's exact margins already."""
        if point.coef.any():
            self._team.post(self._workers, DualWorker.guess_slopes)
        self._latest = Iterate(point, self._evaluate(point, None))
        return self._better(self._latest, lower_bound)

    def _evaluate(self, point: Point, slopes: list[np.ndarray] | None) -> Evaluation:
        reply, coef = np.empty(self._problem.reply_size + 1), point.coef if slopes else None
        self._team.sum(self._workers, DualWorker.evaluate, coef, point.intercept, slopes, out=reply)
        return self._problem.evaluation_at_slopes(reply, point, self._penalty)

    def _better(self, best: Iterate, lower_bound: float) -> DualIterate:
        point, at = self._latest.point, self._latest.at
        lower_bound = max(lower_bound, at.objective - (self._certificate.gap(point, at) or 0.0))
        best = self._latest if at.objective <= best.at.objective else best
        return DualIterate(best.point, replace(best.at, lower_bound=lower_bound))

    def update(self, best: Iterate) -> DualIterate:
        listed, problem, at = self._fetch(), self._problem, self._latest.at
        # The coefficients that go with the slopes are those at which z would be zero.
        coef = at.gradient * (-1 / self._penalty.l2)
        coef = (coef if self._factors is None else coef * self._factors) + self._latest.point.coef
        corners = problem.task.loss.corners
        assert corners is not None
        like_a_row = self._table[:, REACH].sum() / (self._table[:, WEIGHT].sum() or 1)
        ascent = kernels.DualAscent(
            matrix.build(self._blocks or [_NO_ROWS], problem.width)[0],
            self._table,
            coef,
            corners.softness,
            self._rate,
            self._factors,
            like_a_row
            * _INTERCEPT_ROWS
            / (self.rows + 10 * _INTERCEPT_ROWS)
            * problem.task.has_intercept,
        )
        ascent.intercept = float(self._latest.point.intercept[0])
        ascent.imbalance = float(at.intercept_gradient[0]) * problem.total_weight
        self._sweep(ascent, listed, best.at.objective, best.at.lower_bound or 0.0)
        point = Point(coef, np.array([ascent.intercept]))
        slopes = [self._table[places, SLOPE] for places in self._places]
        self._latest = Iterate(point, self._evaluate(point, slopes))
        return self._better(best, best.at.lower_bound or 0.0)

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
        self, ascent: "kernels.DualAscent", listed: np.ndarray, objective: float, bound: float
    ) -> None:
        goal = max(
            _GOALS_SHARE * self._settings.tol * objective, _A_ROUNDS_GAIN * (objective - bound)
        )
        far, left = self._far if bound else math.inf, float(_READS * self.values)
        before = math.inf
        for _ in range(_MOST_SWEEPS):
            listed = self._shuffled(listed)
            kept, terms, pressure, read = ascent.sweep(listed, far)
            listed, far, left = listed[:kept], _FAR * pressure, left - read
            if terms <= goal * self._problem.total_weight or left <= 0:
                break
            if terms > _SLOW * before:
                self._hasten(ascent, listed, far)
            before = terms
        self._far = min(far, FIRST_FAR)

    def _hasten(self, ascent: "kernels.DualAscent", listed: np.ndarray, far: float) -> None:
        """Rows that are nearly alike trade their slopes slowly, and meanwhile stir all others."""
        pressed = listed[np.abs(self._table[listed, PRESSURE]) > far]
        for _ in range(min(_EXTRA_SWEEPS, len(listed) // (2 * len(pressed) + _CALL))):
            ascent.sweep(self._random.permutation(pressed), math.inf)

    def _shuffled(self, listed: np.ndarray) -> np.ndarray:
        """In runs of neighbours, which memory gives faster. Each shuffle cuts them anew."""
        run = max(min(_LONGEST_RUN, len(listed) // _FEWEST_RUNS), 1)
        listed = np.roll(listed, self._random.integers(run))
        runs = listed[: len(listed) // run * run].reshape(-1, run)
        runs[:] = runs[self._random.permutation(len(runs))]
        return listed
