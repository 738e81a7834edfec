"""SCOPE's own round: the Workers' local passes give a direction, and a search follows it."""

from collections.abc import Callable

import numpy as np

from scope_mpi._comm.team import Handle, Term
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns import scaling
from scope_mpi._solver.passes.local.preconditioner import Preconditioner
from scope_mpi._solver.passes.local.rows import Neighbours
from scope_mpi._solver.passes.local.worker import LocalWorker, SpreadWorker
from scope_mpi._solver.problem import Evaluation, Iterate, Start
from scope_mpi._solver.rounding import NOISE
from scope_mpi._solver.steps.protocol import Context, Step, Turn
from scope_mpi._solver.subproblem.held_rounds import HeldRounds
from scope_mpi._solver.subproblem.local import mean_change
from scope_mpi._solver.subproblem.search import Probe
from scope_mpi._solver.subproblem.subspace import Search, Subspace

_GUESSES = 0.01, 2.0  # the range of a step's length, so that one odd round can't spoil the next
_OVERSHOOT = 0.35  # the power of the Workers by which their change is too long, on text
_TRIAL_COLUMNS = 32  # narrower rows don't wait on memory, so a trial gradient is not nearly free
_TINY_DECREASE = 10 * NOISE  # margins that are found by subtraction are then mostly rounding

# After a projection that raises the objective, these multiples of the direction are tried. The
# last but one is below float32's digits.
_SHORTER = (*(0.5**k for k in range(28)), 0.0)


def local_step(context: Context) -> Step:
    """The ranks hold the vectors if they can."""
    chosen = scaling.choose(context.problem.statistics, context.penalty, context.deviations)
    is_held = context.traits.holds_vectors and chosen.mean_projection is None
    return (HeldLocalStep if is_held else LocalStep)(context, chosen)


def _workers(context: Context, kind: type[LocalWorker], chosen: Preconditioner) -> Handle:
    problem, columns = context.problem, context.problem.columns
    may_deal = not (columns.dense or columns.is_on_disk or columns.spread)
    neighbours = problem.team.create(Neighbours, problem.workers.for_rank(), may_deal)
    given = neighbours, chosen, problem.total_weight, context.settings.seed
    workers = problem.team.create(kind, problem.workers, *given)
    problem.team.drop(neighbours)
    return workers


class HeldLocalStep(Step):
    """For spread columns and an l2 penalty. No core works through all columns."""

    def __init__(self, context: Context, chosen: Preconditioner) -> None:
        self._team, self._workers = context.problem.team, _workers(context, SpreadWorker, chosen)
        self._team.post(self._workers, SpreadWorker.measure)
        self._rounds = HeldRounds(context.problem, context.penalty, self._workers, chosen)
        self._search = Search(self._team, self._workers, context.certificate.price, context.tol)
        self._length = self._team.size**-_OVERSHOOT  # how far the last search went, or a guess

    def close(self) -> None:
        self._rounds.close()
        self._team.drop(self._workers)

    def begin(self, start: Start) -> Iterate:
        return self._rounds.begin(start)

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        plane, guess = self._rounds.propose(current, turn.number, self._length)
        if (best := self._search.minimise(plane, guess)) is None:
            return self.exact(current)
        point = self._rounds.move_to(plane, best)
        self._length = float(np.clip(best.target[0], *_GUESSES))
        return Iterate(point, self._rounds.evaluate(point, turn.may_end))

    def exact(self, current: Iterate) -> Iterate:
        return Iterate(current.point, self._rounds.evaluate(current.point, afresh=True))


class LocalStep(Step):
    def __init__(self, context: Context, chosen: Preconditioner) -> None:
        problem, penalty, columns = context.problem, context.penalty, context.problem.columns
        self._context, self._problem, self._penalty = context, problem, penalty
        self._team = team = problem.team
        self._preconditioner, self._workers = chosen, _workers(context, LocalWorker, chosen)
        self._search = Search(team, self._workers, context.certificate.price, context.tol)
        is_plain = penalty.is_smooth and not len(chosen.searched.heavy)
        self._may_try_gradient = is_plain and columns.dense and columns.width >= _TRIAL_COLUMNS
        # Drawing the visits reads sparse rows. On disk, it shares the gradient's read.
        self._draws_early = columns.is_on_disk and not columns.dense
        self._has_visits = self._has_begun = False
        self._previous = problem.zero()  # the last step, less its part on the searched columns
        self._length = 1.0  # how far along its direction the last search went
        self._is_guess_good = True  # whether the last such guess needed no search

    def close(self) -> None:
        self._team.drop(self._workers)

    def begin(self, start: Start) -> Iterate:
        # A draw goes by the margins before the pass, so they must be the start's already.
        has_margins = start.has_margins or start.point.is_constant_model()
        self._has_visits = self._draws_early and has_margins
        request = LocalWorker.gradient if self._has_begun else LocalWorker.first_gradient
        self._has_begun = True
        ask = self._problem.asking(self._workers, request, self._has_visits)
        return self._problem.begin(start, self._penalty, ask)

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        problem, penalty, searched = self._problem, self._penalty, self._preconditioner.searched
        given = self._workers, self._preconditioner, current, turn.number, self._has_visits
        direction = mean_change(problem, penalty, *given)
        subspace = Subspace(
            current, direction, self._previous, penalty, searched, problem.total_weight
        )
        best, there = self._searched(subspace)
        if best is None:
            return Iterate(current.point, self._evaluate(LocalWorker.gradient, current.point, True))
        point, self._previous = self._search.move_to(subspace, best)
        self._length = float(np.clip(best.target[0], *_GUESSES))
        if subspace.project(point, self._previous, snaps=True):
            return self._after_projection(subspace, point)
        del subspace, direction  # they need not be in memory beside two gradients
        afresh = turn.may_end or problem.columns.is_on_disk  # there it costs less than a read
        return Iterate(point, there or self._evaluate(LocalWorker.gradient, point, afresh))

    def _evaluate(self, request: Callable[..., Term], point: Vector, afresh: bool) -> Evaluation:
        self._has_visits = self._draws_early
        ask = self._problem.asking(self._workers, request, self._draws_early)
        return self._problem.evaluate(point, self._penalty, afresh, ask)

    def _searched(self, subspace: Subspace) -> tuple[Probe | None, Evaluation | None]:
        """The best position, and its evaluation if that is known already."""
        at, there = subspace.origin.at, None
        if self._is_guess_good and self._may_try_gradient and self._gains_enough(subspace):
            guess, there = self._trial_gradient(subspace)
        else:
            guess = self._search.send(subspace, subspace.along(self._length))
        self._is_guess_good = guess.is_enough(at.objective)
        if there and self._is_guess_good and self._is_final_or_far(subspace.origin.point, there):
            return guess, there
        return self._search.minimise(subspace, guess), None

    def _gains_enough(self, subspace: Subspace) -> bool:
        at = subspace.origin.at
        return -at.gradient.dot(subspace.direction.vector) > _TINY_DECREASE * at.objective

    def _trial_gradient(self, subspace: Subspace) -> tuple[Probe, Evaluation]:
        """`Search.send`, and the gradient at the guess from the same read of the rows.

        Dense passes wait on memory, so that is nearly free. If the guess stands, it saves a pass.
        """
        trial = subspace.origin.point.plus(self._length, subspace.direction.vector)
        position = subspace.along(self._length)
        split = self._problem.reply_size
        reply = np.empty(split + subspace.reply_size)
        self._team.sum(self._workers, LocalWorker.trial_gradient, trial, position, out=reply)
        there = self._problem.evaluation(reply[:split], trial, self._penalty, afresh=True)
        return subspace.probe(position, reply[split:]), there

    def _is_final_or_far(self, point: Vector, there: Evaluation) -> bool:
        """False if only the intercept's gradient keeps the gap open: a search then closes it."""
        goal, certificate = self._context.tol * there.objective, self._context.certificate
        gap, without = certificate.gap(point, there), certificate.gap(point, there.balanced())
        return gap is None or without is None or gap <= goal or without > goal

    def _after_projection(self, subspace: Subspace, point: Vector) -> Iterate:
        """The search did not see the projection into the orthant, so the objective may have risen.

        Then it falls back on ever shorter steps along the Workers' change, which stays inside.
        """
        before = subspace.origin.at.objective
        there = self._evaluate(LocalWorker.corrected_gradient, point, True)
        is_kept = before - there.objective >= _TINY_DECREASE * before
        for length in _SHORTER:
            if there.objective <= before * (1 + NOISE / 10):
                break
            point, step = subspace.point_at(subspace.along(length * min(self._length, 1)))
            subspace.project(point, step, snaps=length == 1)
            there = self._evaluate(LocalWorker.corrected_gradient, point, True)
        if not is_kept:
            self._search.forget_previous()
            self._previous = self._problem.zero()
        return Iterate(point, there)
