"""The hinge under `--method auto`: the method of multipliers around the smooth solver.

The rounds minimise a hinge whose corner is rounded over a smoothing γ. Whenever they are nearly
done, each row's corner moves by γ times its slope, so that in the limit the slope is right at the
true corner. What is reported and certified is the true hinge objective, at the best point so far.
"""

from dataclasses import dataclass, replace

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.master import Iterate, Start
from scope_mpi._solver.methods.auto.method import AutoMethod
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.worker import Worker

_FIRST_SMOOTHING = 1.0  # the whole margin, so that the first rounds have curvature to go by
_LEAST_SMOOTHING = 1e-7  # the local pass is float32, and could not see a sharper corner
_QUICK = 1  # rounds: a smooth problem that is solved so soon has room for a sharper corner
_SHARPENING = 0.5  # gentle, since each sharper corner is harder for the local pass
_PATIENCE = 200  # rounds: its best point and bound improve only now and then
_SMOOTHING_NOTE = "width"  # its name in a checkpoint


class HingeWorker(Served):
    def __init__(self, context: WorkerContext, worker: Worker) -> None:
        self._worker, self._signs = worker, np.sign(worker.targets)

    def _margins(self) -> np.ndarray:
        """The cached ones, positive where a row is right."""
        return self._signs * self._worker.margins[0]

    def _multipliers(self, margins: np.ndarray, smoothing: float) -> np.ndarray:
        """The sizes of the slopes, from 0 to 1."""
        return np.clip((np.abs(self._worker.targets) - margins) / smoothing, 0, 1)

    def smooth(self, smoothing: float) -> None:
        self._worker.fit.set_parameter(smoothing)

    def measure(self, smoothing: float) -> np.ndarray:
        """The true Σ s·hinge, and the rows' Fenchel-Young terms at the present slopes."""
        worker, margins = self._worker, self._margins()
        shortfalls = 1 - margins
        losses = np.maximum(shortfalls, 0)
        terms = losses - self._multipliers(margins, smoothing) * shortfalls
        return np.array([worker.weighted(losses), worker.weighted(terms)])

    def move_corners(self, before: float, smoothing: float) -> None:
        multipliers = self._multipliers(self._margins(), before)
        self._worker.targets[:] = self._signs * (1 + smoothing * multipliers)
        self.smooth(smoothing)

    def restore(self) -> None:
        self._worker.targets[:] = self._signs
        self.smooth(self._worker.task.loss.kernel_parameter)


@dataclass(frozen=True)
class HingeIterate(Iterate):
    """Its point is the best so far, and is evaluated under the true hinge."""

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


class HingeMethod:
    def __init__(self, problem: Problem, smooth: AutoMethod, certificate: Certificate) -> None:
        self._problem, self._team = problem, problem.team
        self._smooth, self._certificate = smooth, certificate
        self._workers = self._team.create(HingeWorker, problem.workers)

    def close(self) -> None:
        self._smooth.close()
        self._team.post(self._workers, HingeWorker.restore)
        self._team.drop(self._workers)

    def begin(self, start: Start) -> HingeIterate:
        smoothing = start.notes.get(_SMOOTHING_NOTE, _FIRST_SMOOTHING)
        self._team.post(self._workers, HingeWorker.smooth, smoothing)
        inner = self._smooth.begin_at(start.point, afresh=True)
        first = self._measured(inner, smoothing, start.notes.get("lower_bound", 0.0), 0)
        return replace(first, is_due=False)

    def update(self, current: HingeIterate, round_number: int, may_end: bool) -> HingeIterate:
        inner, smoothing, rounds = current.inner, current.smoothing, current.rounds_since_move
        if current.is_due:
            if rounds <= _QUICK:
                smoothing = max(smoothing * _SHARPENING, _LEAST_SMOOTHING)
            self._team.post(self._workers, HingeWorker.move_corners, current.smoothing, smoothing)
            inner, rounds = self._smooth.evaluated_again(inner), 0
        inner = self._smooth.update(inner, round_number, may_end=True)  # any point may be the best
        latest = self._measured(inner, smoothing, current.lower_bound, rounds + 1)
        if not self._certificate.has_gap or latest.at.objective <= current.at.objective:
            return latest
        best = replace(current.at, lower_bound=latest.lower_bound)
        return replace(latest, point=current.point, at=best)

    def _measured(
        self, inner: Iterate, smoothing: float, lower_bound: float, rounds: int
    ) -> HingeIterate:
        """`inner` under the true hinge. `lower_bound` is the best on P* so far."""
        point, at, certificate = inner.point, inner.at, self._certificate
        sums = self._team.sum(self._workers, HingeWorker.measure, smoothing, out=np.empty(2))
        loss, slack = (sums / self._problem.total_weight).tolist()
        true = replace(at, objective=at.objective - at.loss + loss, loss=loss, slack=slack)
        gap, unsolved = certificate.gap(point, true), certificate.gap(point, at)
        if gap is None or unsolved is None:
            unsolved = certificate.correlation(at) * true.objective
        else:
            lower_bound = max(lower_bound, true.objective - gap)
        true = replace(true, lower_bound=lower_bound)
        # Further rounds could gain only `unsolved`, where moving the corners can gain `slack`.
        return HingeIterate(point, true, inner, smoothing, unsolved <= slack, rounds)
