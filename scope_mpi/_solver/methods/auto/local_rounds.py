"""Rounds whose direction is the Workers' mean change after their local passes: SCOPE's own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.orthant import Orthant
from scope_mpi._objective.penalty import Penalty
from scope_mpi._options.settings import Settings
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.master import Iterate
from scope_mpi._solver.methods.auto.direction import from_local_passes
from scope_mpi._solver.methods.auto.local_rows import Neighbours
from scope_mpi._solver.methods.auto.local_worker import LocalWorker
from scope_mpi._solver.methods.auto.preconditioner import Preconditioner
from scope_mpi._solver.methods.auto.search import Probe
from scope_mpi._solver.methods.auto.searcher import Searcher
from scope_mpi._solver.methods.auto.subspace import Subspace
from scope_mpi._solver.problem import Evaluation, Point, Problem

_SHORTEST_GUESS, _LONGEST_GUESS = 0.01, 2.0  # so that one odd round can't spoil the next's guess
_TRIAL_COLUMNS = 32  # narrower rows don't wait on memory, so a trial gradient is not nearly free
_TINY_DECREASE = 1e-12  # of the objective: margins found by subtraction are then mostly rounding
_LEVEL = 1e-14  # of the objective: a projection that raises it by less has not raised it

# After a projection that raises the objective, the step is halved until one does not.
_PROJECTIONS = 30
_SNAPPED_PROJECTIONS = 2  # only these also snap to the Workers' kinks, which may be the cause
_HALVED_PROJECTIONS = 28  # by then the step is below float32's digits, and the rest take none


@dataclass(frozen=True)
class LocalIterate(Iterate):
    previous: Point
    """The last step, less its part on the heavy columns and the searched intercept."""
    step_length: float
    """How far along its direction the last search went: the next one's first guess."""
    trusts_guess: bool
    """Whether the last such guess needed no search."""
    has_visits: bool
    """Whether the Workers drew the next local pass's visits along with the gradient."""


class LocalRounds:
    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        preconditioner: Preconditioner,
        settings: Settings,
        certificate: Certificate,
    ) -> None:
        self._problem, self._penalty, self._team = problem, penalty, problem.team
        self._preconditioner, self._certificate = preconditioner, certificate
        self._tol, columns = settings.tol, problem.columns
        may_deal = not (columns.dense or columns.is_on_disk)
        neighbours = self._team.create(
            Neighbours, replace(problem.workers, is_for_rank=True), may_deal
        )
        arguments = preconditioner, problem.total_weight, settings.seed
        self._workers = self._team.create(LocalWorker, problem.workers, neighbours, *arguments)
        self._team.drop(neighbours)
        self._searcher = Searcher(self._team, self._workers, certificate, settings.tol)
        is_plain = penalty.is_smooth and not len(preconditioner.features.heavy)
        self._may_try_gradient = is_plain and columns.dense and columns.width >= _TRIAL_COLUMNS
        # Drawing reads sparse rows. Where they are on disk, it shares the gradient's read.
        self._draws_early = columns.is_on_disk and not columns.dense

    def close(self) -> None:
        self._team.drop(self._workers)

    def begin_at(self, point: Point, afresh: bool) -> LocalIterate:
        """Without `afresh`, the Workers must have the point's exact margins already."""
        draws = self._draws_early and not afresh  # a draw goes by the margins before the pass
        at = replace(self._evaluate(LocalWorker.first_gradient, point, afresh, draws), afresh=True)
        return LocalIterate(point, at, self._problem.zero(), 1.0, True, draws)

    def evaluated_again(self, current: LocalIterate) -> LocalIterate:
        """For when the loss has changed under it."""
        at = self._evaluate(LocalWorker.gradient, current.point, False, self._draws_early)
        return replace(current, at=at, has_visits=self._draws_early)

    def update(self, current: LocalIterate, round_number: int, may_end: bool) -> LocalIterate:
        at, subspace = current.at, self._subspace(current, round_number)
        position, there = subspace.along(current.step_length), None
        if current.trusts_guess and self._is_worth_a_trial(subspace):
            guess, there = self._trial_gradient(subspace, position)
        else:
            guess = self._searcher.send(subspace, position)
        trusts_guess = self._may_try_gradient and guess.is_enough(at.objective)
        best: Probe | None = guess
        if not (there and trusts_guess and self._is_final_or_far(current.point, there)):
            best, there = self._searcher.minimise(subspace, guess), None
        draws = self._draws_early
        if best is None:
            there = self._evaluate(LocalWorker.gradient, current.point, True, draws)
            return replace(current, at=there, trusts_guess=trusts_guess, has_visits=draws)

        self._team.post(self._workers, LocalWorker.advance, best.position)
        point, step = subspace.point_at(best.position)
        step_length = min(max(float(best.target[0]), _SHORTEST_GUESS), _LONGEST_GUESS)
        if subspace.orthant:
            point, step, there = self._project(subspace, subspace.orthant, point, step, step_length)
        del subspace  # its direction need not be in memory beside two gradients
        if there is None:
            # The last round needs fresh margins. On disk, they cost less than one more read.
            afresh = may_end or self._problem.columns.is_on_disk
            there = self._evaluate(LocalWorker.gradient, point, afresh, draws)
        return LocalIterate(point, there, step, step_length, trusts_guess, draws)

    def _evaluate(
        self, request: Callable[..., np.ndarray], point: Point, afresh: bool, draws: bool
    ) -> Evaluation:
        ask = partial(self._team.sum, self._workers, request, draws)
        return self._problem.evaluate(point, self._penalty, afresh, ask)

    def _subspace(self, current: LocalIterate, round_number: int) -> Subspace:
        """Have the Workers make their local passes."""
        problem, penalty, preconditioner = self._problem, self._penalty, self._preconditioner
        at, orthant = current.at, None
        if not penalty.is_smooth:
            orthant = penalty.orthant(current.point.coef, at.gradient, problem.curvatures)
        direction = from_local_passes(
            self._team, self._workers, preconditioner, at, orthant, round_number, current.has_visits
        )
        weight = problem.total_weight
        return Subspace(
            current, direction, current.previous, orthant, penalty, preconditioner.features, weight
        )

    def _is_worth_a_trial(self, subspace: Subspace) -> bool:
        if not self._may_try_gradient:
            return False
        at = subspace.origin.at
        return -kernels.dot(at.gradient, subspace.direction.coef) > _TINY_DECREASE * at.objective

    def _trial_gradient(self, subspace: Subspace, position: np.ndarray) -> tuple[Probe, Evaluation]:
        """`Searcher.send`, and the gradient at the guess from the same read of the rows.

        Dense passes wait on memory, so that is nearly free. If the guess stands, it saves a pass.
        """
        start, direction, length = subspace.origin.point, subspace.direction, position[0]
        trial = Point(
            start.coef + length * direction.coef, start.intercept + length * direction.intercept
        )
        split = self._problem.reply_size
        arguments, reply = (trial.coef, trial.intercept), np.empty(split + subspace.reply_size)
        self._team.sum(self._workers, LocalWorker.trial_gradient, *arguments, position, out=reply)
        there = self._problem.evaluation(reply[:split], trial, self._penalty, afresh=True)
        return subspace.probe(position, reply[split:]), there

    def _is_final_or_far(self, point: Point, there: Evaluation) -> bool:
        """False if only the intercept's gradient keeps the gap open: a search then closes it."""
        goal = self._tol * there.objective
        balanced = replace(there, intercept_gradient=0 * there.intercept_gradient)
        gap, without = (self._certificate.gap(point, at) for at in (there, balanced))
        return gap is None or without is None or gap <= goal or without > goal

    def _project(
        self, subspace: Subspace, orthant: Orthant, point: Point, step: Point, step_length: float
    ) -> tuple[Point, Point, Evaluation | None]:
        """The point brought back into the orthant, its step, and its evaluation if it had left.

        It may write to `point` and `step`, which no iterate holds yet. The search did not see the
        projection. So if the objective has risen, fall back on ever shorter steps along the
        Workers' change alone, which can't leave the orthant.
        """
        before, ended = subspace.origin.at.objective, subspace.direction.ended
        for attempt in range(_PROJECTIONS):
            snaps = attempt < _SNAPPED_PROJECTIONS
            places, beyond = orthant.project(point.coef, ended if snaps else None)
            if not (len(places) or attempt):
                return point, step, None
            step.coef.reshape(-1)[places] -= beyond
            there = self._evaluate(LocalWorker.corrected_gradient, point, True, self._draws_early)
            if there.objective <= before * (1 + _LEVEL):
                break
            shorter = min(step_length, 1) / 2**attempt if attempt < _HALVED_PROJECTIONS else 0
            point, step = subspace.point_at(subspace.along(shorter))
        if attempt or before - there.objective < _TINY_DECREASE * before:
            self._team.post(self._workers, LocalWorker.forget_previous)
            step = self._problem.zero()
        return point, step, there
