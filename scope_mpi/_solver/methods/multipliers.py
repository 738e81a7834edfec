"""A true corner under `--method auto`: the method of multipliers around the smooth solver.

The rounds minimise a loss whose corner is rounded over a smoothing γ. Whenever they are nearly
done, each row's corner moves by γ times its slope, so that in the limit the slope is right at the
true corner. What is reported and certified is the true objective, at the best point so far.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._solver.certificate import ROUNDING, Certificate
from scope_mpi._solver.curvature.correction import Correction
from scope_mpi._solver.curvature.worker import BlockWorker
from scope_mpi._solver.master import Iterate, Start
from scope_mpi._solver.methods.auto.method import AutoMethod
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.worker import Worker

# The first smoothing is the loss's `margin_scale`, so that the rounds have curvature to go by.
_LEAST_SMOOTHING = 1e-7  # of that: the local pass is float32, and could not see a sharper corner
_QUICK = 1  # rounds: a smooth problem that is solved so soon has room for a sharper corner
_SHARPENING = 0.5  # gentle, since each sharper corner is harder for the local pass
_PATIENCE = 200  # rounds: its best point and bound improve only now and then
_SMOOTHING_NOTE = "width"  # its name in a checkpoint


class MultiplierWorker(Served):
    """The kernels' corner lies at the Worker's targets, which this moves."""

    def __init__(self, context: WorkerContext, worker: Worker) -> None:
        corners = worker.task.loss.corners
        assert corners is not None
        self._worker, self._targets, self._smoothing = worker, worker.targets.copy(), 1.0
        self._bounds = corners.bounds(self._targets)

    def _slopes(self) -> np.ndarray:
        """At the cached margins."""
        worker = self._worker
        return np.clip((worker.margins[0] - worker.targets) / self._smoothing, *self._bounds)

    def _residuals(self) -> np.ndarray:
        return self._worker.margins[0] - self._targets

    def smooth(self, smoothing: float) -> None:
        self._smoothing = smoothing
        self._worker.fit.set_smoothing(smoothing)

    def measure(self) -> np.ndarray:
        """The true Σ s·loss, and the rows' Fenchel-Young terms at the present slopes."""
        worker, residuals = self._worker, self._residuals()
        losses = np.maximum(*(bound * residuals for bound in self._bounds))
        terms = losses - self._slopes() * residuals
        return np.array([worker.weighted(losses), worker.weighted(terms)])

    def move_corners(self, smoothing: float) -> None:
        self._worker.targets[:] = self._targets - smoothing * self._slopes()
        self.smooth(smoothing)

    def restore(self) -> None:
        self._worker.targets[:] = self._targets
        self.smooth(0.0)

    def _stiffnesses(self, slopes: np.ndarray) -> np.ndarray:
        """A slope is corrected by a share of its room."""
        return (slopes - self._bounds[0]) * (self._bounds[1] - slopes)

    def take_stiffnesses(self, block: BlockWorker) -> None:
        block.curvatures[0] = self._stiffnesses(self._slopes())

    def correct_slopes(self, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """As `Worker.correct_slopes`."""
        worker, slopes, moved = self._worker, self._slopes(), np.empty_like(self._worker.margins)
        worker.multiply(coef, intercept, moved)
        change = np.clip(self._stiffnesses(slopes) * moved[0], *(x - slopes for x in self._bounds))
        return worker.slope_sums(change, slopes > 0, -worker.weighted(change * self._residuals()))


@dataclass(frozen=True)
class MultiplierIterate(Iterate):
    """Its point is the best so far, and is evaluated under the true loss."""

    inner: Iterate
    """Where the rounds are, under the rounded one."""
    smoothing: float
    is_due: bool
    """Whether the rounds are near enough to their optimum for the corners to move."""
    rounds_since_move: int

    @property
    def lower_bound(self) -> float:
        return self.at.lower_bound or 0.0

    @property
    def notes(self) -> dict[str, float]:
        return {_SMOOTHING_NOTE: self.smoothing, "lower_bound": self.lower_bound}

    @property
    def patience(self) -> int:
        return _PATIENCE


class MultiplierMethod:
    def __init__(
        self, problem: Problem, smooth: AutoMethod, tol: float, certificate: Certificate
    ) -> None:
        self._problem, self._team, self._scale = problem, problem.team, problem.margin_scale()
        self._smooth, self._tol, self._certificate = smooth, tol, certificate
        self._workers = self._team.create(MultiplierWorker, problem.workers)

    def close(self) -> None:
        self._smooth.close()
        self._team.post(self._workers, MultiplierWorker.restore)
        self._team.drop(self._workers)

    def begin(self, start: Start) -> MultiplierIterate:
        smoothing = start.notes.get(_SMOOTHING_NOTE, self._scale)
        self._team.post(self._workers, MultiplierWorker.smooth, smoothing)
        inner = self._smooth.begin_at(start.point, afresh=True)
        first = self._measured(inner, smoothing, start.notes.get("lower_bound", 0.0), 0)
        return replace(first, is_due=False)

    def update(
        self, current: MultiplierIterate, round_number: int, may_end: bool
    ) -> MultiplierIterate:
        inner, smoothing, rounds = current.inner, current.smoothing, current.rounds_since_move
        if current.is_due:
            if rounds <= _QUICK:
                smoothing = max(smoothing * _SHARPENING, _LEAST_SMOOTHING * self._scale)
            self._team.post(self._workers, MultiplierWorker.move_corners, smoothing)
            inner, rounds = self._smooth.evaluated_again(inner), 0
        inner = self._smooth.update(inner, round_number, may_end=True)  # any point may be the best
        latest = self._measured(inner, smoothing, current.lower_bound, rounds + 1, may_end)
        if not self._certificate.has_gap or latest.at.objective <= current.at.objective:
            return latest
        best = replace(current.at, lower_bound=latest.lower_bound)
        return replace(latest, point=current.point, at=best)

    def _measured(
        self,
        inner: Iterate,
        smoothing: float,
        lower_bound: float,
        rounds: int,
        may_end: bool = False,
    ) -> MultiplierIterate:
        """`inner` under the true loss. `lower_bound` is the best on P* so far."""
        point, at, certificate = inner.point, inner.at, self._certificate
        sums = self._team.sum(self._workers, MultiplierWorker.measure, out=np.empty(2))
        loss, slack = (sums / self._problem.total_weight).tolist()
        true = replace(at, objective=at.objective - at.loss + loss, loss=loss, slack=slack)
        if (gap := certificate.gap(point, true)) is None:
            unsolved = certificate.correlation(point, at) * true.objective
        else:
            if certificate.awaits_balance(point, true, self._tol, may_end):
                gap = min(gap, self._balanced_gap(point, true))
            unsolved = min(at.objective, certificate.own_gap(point, at))
            lower_bound = max(lower_bound, true.objective - gap)
        true = replace(true, lower_bound=lower_bound)
        # Further rounds could gain only `unsolved`, where moving the corners can gain `slack`.
        is_due = unsolved + ROUNDING * at.objective <= slack
        return MultiplierIterate(point, true, inner, smoothing, is_due, rounds)

    def _balanced_gap(self, point: Point, at: Evaluation) -> float:
        problem, team = self._problem, self._team
        blocks = team.create(BlockWorker, problem.workers, problem.total_weight)
        team.post(self._workers, MultiplierWorker.take_stiffnesses, blocks)
        ask = partial(team.sum, self._workers, MultiplierWorker.correct_slopes)
        gap = Correction(problem, self._certificate, point, at, ask, blocks).gap(0.0)
        team.drop(blocks)
        return gap
