"""The hinge under `--method auto`: the method of multipliers around the smooth solver.

The rounds minimise a hinge whose corner is rounded over a width γ. Whenever they are nearly done,
each row's corner moves by γ times its slope, so that in the limit the slope is right at the true
corner. What is reported and certified is the true hinge objective, at the best point so far.
"""

import dataclasses

import numpy as np

from scope_mpi._comm.team import Seat, Served
from scope_mpi._losses import SHARP
from scope_mpi._solver.auto import AutoMethod
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.worker import Worker

_WIDEST, _NARROWEST = 1.0, 1e-7
_DUE = 1.0
_SHRINK = 0.5
_QUICK = 1


class HingeWorker(Served):
    def __init__(self, seat: Seat, worker: Worker, width: float) -> None:
        self._worker, self._signs, self._width = worker, np.sign(worker.targets), width
        self._shares = np.zeros(worker.rows)  # the slopes' sizes, from 0 to 1
        worker.fit.set_width(self._width)

    def measure(self) -> np.ndarray:
        """The true Σ s·hinge, and the rows' Fenchel-Young terms at the present slopes."""
        worker = self._worker
        margins = self._signs * worker.margins[0]
        np.clip((np.abs(worker.targets) - margins) / self._width, 0, 1, out=self._shares)
        losses = np.maximum(1 - margins, 0)
        return np.array(
            [worker.weighted(losses), worker.weighted(losses - self._shares * (1 - margins))]
        )

    def move_corners(self, width: float) -> None:
        self._worker.targets[:], self._width = self._signs * (1 + width * self._shares), width
        self._worker.fit.set_width(width)

    def restore(self) -> None:
        self._worker.targets[:] = self._signs
        self._worker.fit.set_width(SHARP)


class HingeMethod:
    _inner: tuple[Point, Evaluation]
    _best: tuple[Point, Evaluation]

    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        smooth: AutoMethod,
        certificate: Certificate,
        notes: dict[str, float],
    ) -> None:
        self._problem, self._penalty, self._team = problem, penalty, problem.team
        self._smooth, self._certificate = smooth, certificate
        self._width, self._lower_bound = notes.get("width", _WIDEST), notes.get("lower_bound", 0.0)
        self._workers = self._team.create(HingeWorker, problem.workers, self._width)
        self._is_due, self._rounds_since_move = False, 0

    @property
    def notes(self) -> dict[str, float]:
        return {"width": self._width, "lower_bound": self._lower_bound}

    def close(self) -> None:
        self._smooth.close()
        self._team.post(self._workers, HingeWorker.restore)
        self._team.drop(self._workers)

    def begin(self, point: Point) -> Evaluation:
        self._observe(
            point.copy(), self._problem.evaluate(point, self._penalty, afresh=True), is_first=True
        )
        return self._best[1]

    def update(
        self, point: Point, at: Evaluation, round_number: int, may_end: bool
    ) -> tuple[Point, Evaluation]:
        point, at = self._inner
        if self._is_due:
            if self._rounds_since_move <= _QUICK:  # the rounds have room for a sharper corner
                self._width = max(self._width * _SHRINK, _NARROWEST)
            self._team.post(self._workers, HingeWorker.move_corners, self._width)
            at, self._rounds_since_move = (
                self._problem.evaluate(point, self._penalty, afresh=False),
                0,
            )
        self._rounds_since_move += 1
        self._observe(*self._smooth.update(point, at, round_number, may_end=True), is_first=False)
        return self._best

    def _observe(self, point: Point, at: Evaluation, is_first: bool) -> None:
        sums = self._team.sum(self._workers, HingeWorker.measure, out=np.empty(2))
        loss, slack = (sums / self._problem.total_weight).tolist()
        true = dataclasses.replace(
            at, objective=at.objective - at.loss + loss, loss=loss, slack=slack
        )
        gap, unsolved = self._certificate.gap(point, true), self._certificate.gap(point, at)
        if gap is None or unsolved is None:
            unsolved = self._certificate.correlation(at) * true.objective
        else:
            self._lower_bound = max(self._lower_bound, true.objective - gap)
        self._is_due = not is_first and unsolved <= _DUE * slack
        self._inner = point, at
        if is_first or gap is None or true.objective <= self._best[1].objective:
            self._best = point.copy(), true
        self._best = (
            self._best[0],
            dataclasses.replace(self._best[1], lower_bound=self._lower_bound),
        )
