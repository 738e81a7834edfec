"""For a piecewise linear loss: the method of multipliers, around the steps for smooth losses.

The rounds minimise a loss whose corner is rounded over a smoothing γ. Whenever they are nearly
done, each row's corner moves by γ times its slope, so that in the limit the slope is right at the
true corner. What is reported and certified is the true objective, at the best point so far.
"""

from dataclasses import replace

import numpy as np

from scope_mpi._comm.team import Served, Term, WorkerContext
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.certificate.correction import Correction
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.passes.worker import Worker
from scope_mpi._solver.problem import Iterate, Start
from scope_mpi._solver.rounding import ROUNDING
from scope_mpi._solver.steps.protocol import Context, Step, Turn, better

# The first smoothing is the loss's `margin_scale`, so that the rounds have curvature to go by.
_LEAST_SMOOTHING = 1e-7  # of that: the local pass is float32, and could not see a sharper corner
_QUICK = 1  # rounds: a smooth problem that is solved so soon has room for a sharper corner
_SHARPENING = 0.5  # gentle, since each sharper corner is harder for the local pass
_SMOOTH_STEPS = "local", "newton"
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

    def take_stiffnesses(self, block: GramWorker) -> None:
        block.curvatures[0] = self._stiffnesses(self._slopes())

    def correct_slopes(self, step: Vector) -> Term:
        """As `Worker.correct_slopes`."""
        worker, slopes, moved = self._worker, self._slopes(), np.empty_like(self._worker.margins)
        worker.multiply(step, moved)
        change = np.clip(self._stiffnesses(slopes) * moved[0], *(x - slopes for x in self._bounds))
        return worker.slope_sums(change, slopes > 0, -worker.weighted(change * self._residuals()))


class MultipliersStep(Step):
    patience = 200  # its best point and its bound improve only now and then

    def __init__(self, context: Context) -> None:
        self._context, self._problem, self._team = context, context.problem, context.problem.team
        self._scale = self._smoothing = self._problem.margin_scale()
        self._workers = self._team.create(MultiplierWorker, self._problem.workers)
        steps = tuple(name for name in _SMOOTH_STEPS if name in context.steps) or ("local",)
        rounded = replace(context.traits, loss="piecewise-quadratic")
        self._smooth = context.nested(replace(context, traits=rounded, steps=steps, decrement=None))
        self._rounds_since_move, self._is_due = 0, False
        self._inner: Iterate  # where the rounds are, under the rounded loss

    def close(self) -> None:
        self._smooth.close()
        self._team.post(self._workers, MultiplierWorker.restore)
        self._team.drop(self._workers)

    def begin(self, start: Start) -> Iterate:
        self._smoothing = start.notes.get(_SMOOTHING_NOTE, self._scale)
        self._team.post(self._workers, MultiplierWorker.smooth, self._smoothing)
        self._inner = self._smooth.begin(Start(start.point))
        latest, gap = self._under_true_loss(may_end=False)
        return self._noted(better(replace(latest, notes=start.notes), latest, gap))

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        if self._is_due:
            if self._rounds_since_move <= _QUICK:
                self._smoothing = max(self._smoothing * _SHARPENING, _LEAST_SMOOTHING * self._scale)
            self._team.post(self._workers, MultiplierWorker.move_corners, self._smoothing)
            self._inner = self._smooth.begin(Start(self._inner.point, has_margins=True))
            self._rounds_since_move = 0
        # Any point may be the best, so each gets exact margins.
        self._inner = self._smooth.advance(self._inner, replace(turn, may_end=True))
        self._rounds_since_move += 1
        latest, gap = self._under_true_loss(turn.may_end)
        # Further rounds could gain only what is unsolved, where moving the corners gains the slack.
        self._is_due = (
            self._unsolved(latest) + ROUNDING * self._inner.at.objective <= latest.at.slack
        )
        return self._noted(better(latest if gap is None else current, latest, gap))

    def _noted(self, best: Iterate) -> Iterate:
        return replace(best, notes=best.notes | {_SMOOTHING_NOTE: self._smoothing})

    def _under_true_loss(self, may_end: bool) -> tuple[Iterate, float | None]:
        """The rounds' point, and its gap."""
        point, at, certificate = self._inner.point, self._inner.at, self._context.certificate
        sums = self._team.sum(self._workers, MultiplierWorker.measure, out=np.empty(2))
        loss, slack = (sums / self._problem.total_weight).tolist()
        at = replace(at, objective=at.objective - at.loss + loss, loss=loss, slack=slack)
        gap = certificate.gap(point, at)
        if gap is not None and certificate.awaits_balance(point, at, self._context.tol, may_end):
            gap = min(gap, self._balanced_gap(Iterate(point, at)))
        return Iterate(point, at), gap

    def _unsolved(self, latest: Iterate) -> float:
        point, at, certificate = self._inner.point, self._inner.at, self._context.certificate
        if not certificate.has_gap:
            return certificate.correlation(point, at) * latest.at.objective
        return min(at.objective, certificate.own_gap(point, at))

    def _balanced_gap(self, latest: Iterate) -> float:
        problem, team = self._problem, self._team
        grams = team.create(GramWorker, problem.workers, problem.total_weight)
        team.post(self._workers, MultiplierWorker.take_stiffnesses, grams)
        ask = problem.asking(self._workers, MultiplierWorker.correct_slopes)
        gap = Correction(self._context.certificate, latest, ask, grams).gap()
        team.drop(grams)
        return gap
