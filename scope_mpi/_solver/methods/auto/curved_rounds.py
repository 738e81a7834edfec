"""Rounds whose direction comes from the curvature block. With a whole head, it is Newton's."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.curvature.coordinates import Coordinates
from scope_mpi._solver.curvature.correction import corrected_gap
from scope_mpi._solver.curvature.quadratic import Quadratic
from scope_mpi._solver.curvature.work import Work
from scope_mpi._solver.master import Iterate
from scope_mpi._solver.methods.auto.block_keeper import BlockKeeper
from scope_mpi._solver.methods.auto.curved_worker import CurvedWorker
from scope_mpi._solver.methods.auto.damping import Damping
from scope_mpi._solver.methods.auto.forecast import Forecast
from scope_mpi._solver.methods.auto.search import Probe
from scope_mpi._solver.methods.auto.searcher import Searcher
from scope_mpi._solver.methods.auto.secants import Secants
from scope_mpi._solver.methods.auto.subspace import Direction, Subspace, features_of
from scope_mpi._solver.problem import Evaluation, Point, Problem

_SUFFICIENT = 0.1  # of what the slope promises: a whole step that gains so much keeps its zeros
_TINY_DECREASE = 1e-10  # of the objective: the search may then be led by rounding
_STUCK = 0.5  # of the gap a round ago


@dataclass(frozen=True)
class CurvedIterate(Iterate):
    gradient: np.ndarray
    """In the `Coordinates`."""
    previous: Point
    """The last step, less its part on the searched intercept."""


class CurvedRounds:
    def __init__(
        self, problem: Problem, penalty: Penalty, tol: float, certificate: Certificate, work: Work
    ) -> None:
        self._problem, self._penalty, self._team = problem, penalty, problem.team
        self._tol, self._certificate, self._is_whole = tol, certificate, work.is_whole
        self._coordinates = coordinates = Coordinates(problem, penalty)
        self._keeper = BlockKeeper(problem, penalty, coordinates, work)
        self._secants = Secants(problem.task.outputs * (problem.width + 1))
        loss = problem.task.loss
        self._damping = None if loss.corners or loss.has_constant_curvature else Damping()
        self._thresholds = None
        if not penalty.is_smooth:
            self._thresholds = np.append(penalty.thresholds(problem.width), 0)
        # A whole head brings the intercept's gradient down as fast as the gap needs it.
        self._features = features_of(problem, np.zeros(0, np.int64), not work.is_whole)
        self._workers = self._team.create(CurvedWorker, problem.workers, self._features)
        self._searcher = Searcher(self._team, self._workers, certificate, tol)

    def close(self) -> None:
        self._keeper.close()
        self._team.drop(self._workers)

    def begin_at(self, point: Point, afresh: bool) -> CurvedIterate:
        """Without `afresh`, the Workers must have the point's exact margins already."""
        at = replace(self._problem.evaluate(point, self._penalty, afresh), afresh=True)
        return self.take_over(Iterate(point, at))

    def take_over(self, current: Iterate) -> CurvedIterate:
        """From an iterate whose margins the Workers hold."""
        return self._iterate(current.point, current.at, self._problem.zero())

    def evaluated_again(self, current: CurvedIterate) -> CurvedIterate:
        """For when the loss has changed under it."""
        self._keeper.forget()
        self._secants.clear()
        at = self._problem.evaluate(current.point, self._penalty, False)
        return self._iterate(current.point, at, current.previous)

    def _iterate(self, point: Point, at: Evaluation, previous: Point) -> CurvedIterate:
        return CurvedIterate(point, at, self._coordinates.gradient(point, at), previous)

    def update(self, current: CurvedIterate, forecast: Forecast, may_end: bool) -> CurvedIterate:
        point, at = current.point, current.at
        quadratic = self._keeper.model(
            at.objective, point.coef, current.gradient, forecast, self._ridge(current)
        )
        if self._is_whole and self._keeper.uses == 1:
            self._secants.clear()
        step = self._step(current, quadratic)
        subspace = self._subspace(current, step)
        best, previous = self._search(subspace), current.previous
        self._learn(current, step, 0.0 if best is None else best.position[0])
        if best is not None:
            self._team.post(self._workers, CurvedWorker.advance, best.position)
            point, previous = subspace.point_at(best.position)
        del subspace, step
        afresh = may_end or self._is_whole or self._problem.columns.is_on_disk
        reached = self._iterate(
            point, self._problem.evaluate(point, self._penalty, afresh), previous
        )
        if self._thresholds is None:
            moved = Point(
                point.coef - current.point.coef, point.intercept - current.point.intercept
            )
            self._secants.add(self._coordinates.vector(moved), reached.gradient - current.gradient)
        return self._tightened(reached, current, quadratic)

    def _ridge(self, current: CurvedIterate) -> float:
        if not self._damping:
            return 0.0
        gradient, limits = current.gradient, self._thresholds
        if limits is not None:
            signs = np.sign(self._coordinates.vector(current.point))
            held = np.clip(gradient, -limits, limits)
            gradient = gradient + np.where(signs != 0, signs * limits, -held)
        return self._damping.ridge(float(np.linalg.norm(gradient / self._coordinates.deviations)))

    def _slope(self, current: CurvedIterate, step: np.ndarray) -> float:
        slope = kernels.dot(current.gradient, step)
        if self._thresholds is not None:
            slope += self._penalty.chord(current.point.coef, step[:, :-1])[0]
        return slope

    def _learn(self, current: CurvedIterate, step: np.ndarray, multiple: float) -> None:
        slope = self._slope(current, step)
        if self._damping and -slope > _TINY_DECREASE * current.at.objective:
            length = float(np.linalg.norm(step * self._coordinates.deviations))
            self._damping.learn(float(multiple), length, slope)
            if self._damping.was_short and self._is_whole:
                self._keeper.forget()

    def _step(self, current: CurvedIterate, quadratic: Quadratic) -> np.ndarray:
        coef = current.point.coef
        if self._thresholds is not None:
            start = self._coordinates.vector(current.point)
            return quadratic.sparse_step(current.gradient, start, self._thresholds)
        step = self._secants.step(current.gradient, quadratic.step)
        if len(coef) > 1 and self._penalty.l2:  # what all classes share only adds to the penalty
            step[:, :-1] -= (coef + step[:, :-1]).mean(axis=0)
        return step

    def _subspace(self, current: CurvedIterate, step: np.ndarray) -> Subspace:
        entries, packed = None, None
        if not np.isfinite(step).all():
            step.fill(0)
        if not self._is_whole and self._thresholds is None:
            step[:, :-1] = packed = step[:, :-1].astype(np.float32)
        change = self._coordinates.point(step)
        if not self._is_whole and self._thresholds is not None:
            entries = np.flatnonzero(change.coef)
            packed = change.coef.reshape(-1)[entries]
        direction = Direction(
            change.coef,
            change.intercept,
            np.zeros((len(step), 0)),
            change.coef if packed is None else packed,
            entries,
        )
        weight, penalty = self._problem.total_weight, self._penalty
        subspace = Subspace(
            current, direction, current.previous, None, penalty, self._features, weight
        )
        if self._thresholds is not None:
            subspace.keep_to_chord(*penalty.chord(current.point.coef, change.coef))
        return subspace

    def _search(self, subspace: Subspace) -> Probe | None:
        guess = self._searcher.send(subspace, subspace.along(1.0))
        start = subspace.origin
        has_zeroed = self._thresholds is not None and bool(
            ((start.point.coef != 0) & (subspace.direction.coef == -start.point.coef)).any()
        )
        if has_zeroed and guess.is_below(start.at.objective - _SUFFICIENT * guess.decrease):
            return guess
        return self._searcher.minimise(subspace, guess)

    def _tightened(
        self, reached: CurvedIterate, before: CurvedIterate, quadratic: Quadratic
    ) -> CurvedIterate:
        """With a corrected gap, if the block says that the point is better than its own gap."""
        point, at, problem = reached.point, reached.at, self._problem
        gap = self._certificate.gap(point, at)
        goal = max(self._tol * at.objective, problem.resolution(point) if self._is_whole else 0)
        if gap is None or gap <= goal or problem.task.loss.needs_smoothing:
            return reached
        is_stuck = gap > _STUCK * (self._certificate.gap(before.point, before.at) or 0)
        if not (is_stuck or (self._is_whole and self._keeper.is_young(at.objective))):
            return reached
        start = self._coordinates.vector(point)

        def step_from(step: np.ndarray, added: np.ndarray) -> np.ndarray:
            gradient = reached.gradient + added + quadratic.ridge * step
            if self._thresholds is None:
                return quadratic.step(gradient, with_tail=False)
            return quadratic.sparse_step(gradient, start + step, self._thresholds, with_tail=False)

        first = step_from(*np.zeros((2, *start.shape)))
        promised = -self._slope(reached, first)
        if not promised <= goal or not (
            self._is_whole or before.at.objective - at.objective <= goal
        ):
            return reached
        if not at.afresh:
            at = problem.evaluate(point, self._penalty, True)
            reached = self._iterate(point, at, reached.previous)
        ask = partial(self._team.sum, self._workers, CurvedWorker.correct_slopes)
        proved = corrected_gap(
            problem, self._certificate, self._coordinates, point, at, goal, step_from, ask
        )
        return replace(reached, at=replace(at, proved_gap=proved))
