"""Rounds whose direction comes from the curvature block. With a whole head, it is Newton's."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.curvature.coordinates import Coordinates
from scope_mpi._solver.curvature.correction import Correction
from scope_mpi._solver.curvature.quadratic import Quadratic
from scope_mpi._solver.curvature.work import Work
from scope_mpi._solver.master import Iterate
from scope_mpi._solver.methods.auto.block_keeper import BlockKeeper
from scope_mpi._solver.methods.auto.curved_worker import CurvedWorker
from scope_mpi._solver.methods.auto.damping import Caution, Damping
from scope_mpi._solver.methods.auto.forecast import Forecast
from scope_mpi._solver.methods.auto.search import Probe
from scope_mpi._solver.methods.auto.searcher import Searcher
from scope_mpi._solver.methods.auto.secants import Secants
from scope_mpi._solver.methods.auto.subspace import Direction, Subspace, features_of
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.warm import Warm

_SUFFICIENT = 0.1  # of what the slope promises: a whole step that gains so much keeps its zeros
_TINY_DECREASE = 1e-10  # of the objective: the search may then be led by rounding
_ABOUT_RIGHT = 0.2  # a step that is off by this share loses its square of the gain
_LEVEL = 1e-13  # of the objective: a smaller change may be rounding
_STUCK = 0.3  # of the gap a round ago
_HEADS_SHARE = 0.5  # of the goal


@dataclass(frozen=True)
class CurvedIterate(Iterate):
    gradient: np.ndarray
    """In the `Coordinates`."""
    previous: Point
    """The last step, less its part on the searched intercept."""
    trusts_step: bool = False
    """Whether the last step was about right as it came."""


class CurvedRounds:
    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        tol: float,
        certificate: Certificate,
        work: Work,
        warm: Warm,
    ) -> None:
        self._problem, self._penalty, self._team = problem, penalty, problem.team
        self._tol, self._certificate, self._is_whole = tol, certificate, work.is_whole
        self._coordinates = coordinates = Coordinates(problem, penalty)
        self._keeper = BlockKeeper(problem, penalty, coordinates, work, warm)
        self._secants, self._is_on_path = Secants(), self._keeper.is_inherited
        loss = problem.task.loss
        self._damping = None if loss.corners or loss.has_constant_curvature else Damping()
        self._kinks = None if penalty.is_smooth else penalty.kinks(problem.width, True)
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
        first = self._iterate(current.point, current.at, self._problem.zero())
        return replace(first, trusts_step=first.trusts_step or self._is_on_path)

    def evaluated_again(self, current: CurvedIterate) -> CurvedIterate:
        """For when the loss has changed under it."""
        self._keeper.forget()
        self._secants.clear()
        at = self._problem.evaluate(current.point, self._penalty, False)
        return self._iterate(current.point, at, current.previous)

    def _iterate(self, point: Point, at: Evaluation, previous: Point) -> CurvedIterate:
        gradient = self._coordinates.gradient(point, at)
        is_exact = self._is_whole and self._problem.task.loss.has_constant_curvature
        return CurvedIterate(point, at, gradient, previous, is_exact)

    def update(self, current: CurvedIterate, forecast: Forecast, may_end: bool) -> CurvedIterate:
        quadratic = self._keeper.model(
            current.at.objective,
            current.point.coef,
            current.gradient,
            forecast,
            self._caution(current),
        )
        if self._keeper.is_new:
            self._secants.clear()
        step = self._step(current, quadratic)
        if self._is_whole:
            self._keeper.note(step, self._slope(current, step))
        reached = self._whole_step(current, step) if current.trusts_step else None
        reached = reached or self._searched_step(current, step, may_end)
        uses_secants = self._is_whole if self._kinks is None else self._keeper.has_tail
        if uses_secants:
            before, after = current.point, reached.point
            moved = Point(after.coef - before.coef, after.intercept - before.intercept)
            self._secants.add(self._coordinates.vector(moved), reached.gradient - current.gradient)
        return self._tightened(reached, current, quadratic)

    def _whole_step(self, current: CurvedIterate, step: np.ndarray) -> CurvedIterate | None:
        """In one read of the rows, with no search; or None, if that would have been far better."""
        start, change = current.point, self._coordinates.point(step)
        coef = self._penalty.confine(start.coef + change.coef, start.coef)
        point = Point(coef, start.intercept + change.intercept)
        ask = partial(self._team.sum, self._workers, CurvedWorker.trial_gradient)
        at = self._problem.evaluate(point, self._penalty, True, ask)
        reached, slope = self._iterate(point, at, self._problem.zero()), self._slope(current, step)
        gain, size = current.at.objective - at.objective, current.at.objective
        if not (gain >= -_SUFFICIENT * slope or (abs(slope) + abs(gain) <= _LEVEL * size)):
            self._team.post(self._workers, CurvedWorker.retreat)
            return None
        self._team.post(self._workers, CurvedWorker.forget_previous)
        self._learn(current, step, 1.0)
        curved = kernels.dot(reached.gradient - current.gradient, step)
        is_right = self._kinks is not None or abs(curved + slope) <= -_ABOUT_RIGHT * slope
        return replace(reached, trusts_step=is_right or reached.trusts_step)

    def _searched_step(
        self, current: CurvedIterate, step: np.ndarray, may_end: bool
    ) -> CurvedIterate:
        subspace, point, previous = self._subspace(current, step), current.point, current.previous
        best = self._search(subspace)
        multiple = 0.0 if best is None else float(best.position[0])
        self._learn(current, step, multiple)
        if best is not None:
            self._team.post(self._workers, CurvedWorker.advance, best.position)
            point, previous = subspace.point_at(best.position)
            point = replace(point, coef=self._penalty.confine(point.coef, current.point.coef))
        del subspace
        afresh = may_end or self._is_whole or self._problem.columns.is_on_disk
        at = self._problem.evaluate(point, self._penalty, afresh)
        if best is not None and self._is_noise(current.at.objective, best.value, at.objective):
            self._team.post(self._workers, CurvedWorker.forget_previous)
            previous = self._problem.zero()
        is_right = (self._is_whole or self._is_on_path) and abs(multiple - 1) <= _ABOUT_RIGHT
        return replace(self._iterate(point, at, previous), trusts_step=is_right)

    def _is_noise(self, before: float, searched: float, found: float) -> bool:
        """Whether a step's margins may be mostly rounding, which later searches would multiply."""
        is_level = self._is_whole and before - found <= _LEVEL * before
        return is_level or found - searched > _LEVEL * before

    def _caution(self, current: CurvedIterate) -> Caution:
        if not self._damping:
            return Caution()
        gradient, deviations = current.gradient, self._coordinates.deviations
        if self._kinks is None:
            length = float(np.linalg.norm(gradient / deviations))
        else:
            penalty, coef = self._penalty, current.point.coef
            slopes = np.ascontiguousarray(gradient[:, :-1])
            entries = penalty.movable(coef, slopes)
            columns = entries % coef.shape[1]
            rest = self._kinks[columns].rest(coef.take(entries), slopes.take(entries))
            rest /= deviations[columns]
            length = math.hypot(np.linalg.norm(rest), np.linalg.norm(gradient[:, -1]))
        curvature = min(self._problem.typical_curvature(), current.at.loss)
        return self._damping.caution(length, curvature)

    def _slope(self, current: CurvedIterate, step: np.ndarray) -> float:
        slope = kernels.dot(current.gradient, step)
        if self._kinks is not None:
            slope += self._penalty.chord(current.point.coef, step[:, :-1])[0]
        return slope

    def _learn(self, current: CurvedIterate, step: np.ndarray, multiple: float) -> None:
        slope = self._slope(current, step)
        if self._damping and self._is_whole and -slope > _TINY_DECREASE * current.at.objective:
            length = float(np.linalg.norm(step * self._coordinates.deviations))
            if self._damping.learn(multiple, length, slope, self._keeper.is_new):
                self._keeper.forget()

    def _step(self, current: CurvedIterate, quadratic: Quadratic) -> np.ndarray:
        coef = current.point.coef
        if self._kinks is not None:
            start = self._coordinates.vector(current.point)
            step = quadratic.sparse_step(current.gradient, start, self._kinks)
            further = self._secants.conjugate(start, step, self._kinks)
            if (
                further is not step
                and self._slope(current, further) < self._slope(current, step) / 2
            ):
                step = further
        else:
            step = self._secants.step(current.gradient, quadratic.step)
            if len(coef) > 1 and self._penalty.l2:  # what all classes share only adds to it
                step[:, :-1] -= self._penalty.from_prior(coef + step[:, :-1]).mean(axis=0)
        return step if math.isfinite(step.sum()) else np.zeros(step.shape)

    def _subspace(self, current: CurvedIterate, step: np.ndarray) -> Subspace:
        entries, packed = None, None
        if not self._is_whole and self._kinks is None:
            step[:, :-1] = packed = step[:, :-1].astype(np.float32)
        change = self._coordinates.point(step)
        if not self._is_whole and self._kinks is not None:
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
        if self._kinks is not None:
            subspace.keep_to_chord(*penalty.chord(current.point.coef, change.coef))
        return subspace

    def _search(self, subspace: Subspace) -> Probe | None:
        guess = self._searcher.send(subspace, subspace.along(1.0))
        start, step = subspace.origin, subspace.direction.coef
        meets_kink = self._kinks is not None and self._meets_kink(start.point.coef, step)
        if meets_kink and guess.is_below(start.at.objective - _SUFFICIENT * guess.decrease):
            return guess
        return self._searcher.minimise(subspace, guess)

    def _meets_kink(self, coef: np.ndarray, step: np.ndarray) -> bool:
        reached = self._penalty.confine(coef + step, coef)
        return bool(((step != 0) & ~self._penalty.is_loose(reached)).any())

    def _tightened(
        self, reached: CurvedIterate, before: CurvedIterate, quadratic: Quadratic
    ) -> CurvedIterate:
        """With a corrected gap, if the block says that the point is better than its own gap."""
        point, at, problem = reached.point, reached.at, self._problem
        certificate = self._certificate
        if not certificate.has_gap or problem.task.loss.needs_smoothing:
            return reached
        gap, goal = certificate.own_gap(point, at), self._tol * at.objective
        goal = max(goal, problem.resolution(point)) if self._is_whole else goal
        if gap <= goal or gap < _STUCK * certificate.own_gap(before.point, before.at):
            return reached
        if not self._keeper.suits_correction(at.objective):
            return reached
        if not self._is_whole and (
            before.at.objective - at.objective > goal
            or self._gap_off_head(reached, quadratic) > (1 - _HEADS_SHARE) * goal
        ):
            return reached
        start = self._coordinates.vector(point)

        def step_from(step: np.ndarray, added: np.ndarray) -> np.ndarray:
            gradient = reached.gradient + added + quadratic.ridge * step
            if self._kinks is None:
                return quadratic.step(gradient, with_tail=False)
            return quadratic.sparse_step(gradient, start + step, self._kinks, with_tail=False)

        first = step_from(*np.zeros((2, *start.shape)))
        promised = -self._slope(reached, first)
        if not promised <= goal:
            return reached
        if not at.afresh:
            at = problem.evaluate(point, self._penalty, True)
            reached = self._iterate(point, at, reached.previous)
        proved = Correction(problem, certificate, point, at).gap(goal, step_from)
        return replace(reached, at=replace(at, proved_gap=proved))

    def _gap_off_head(self, reached: CurvedIterate, quadratic: Quadratic) -> float:
        """What the gap would be, if the head's and the intercept's gradient were perfect."""
        point, columns = reached.point, quadratic.block.head.columns
        gradient = reached.gradient[:, :-1].copy()
        own = point.coef[:, columns], gradient[:, columns]
        gradient[:, columns] -= self._penalty.kinks_of(columns).rest(*own)
        balanced = replace(reached.at, intercept_gradient=0 * reached.at.intercept_gradient)
        return self._certificate.bound(point, balanced, gradient)
