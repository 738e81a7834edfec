"""`--method auto`: the Workers' mean change is a direction, and a small search sets the step."""

import dataclasses
import math

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._settings import Settings
from scope_mpi._solver import search
from scope_mpi._solver.auto_worker import AutoWorker
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.orthant import Orthant
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.search import Probe
from scope_mpi._solver.subspace import Subspace
from scope_mpi._solver.tuning import tune


class AutoMethod:
    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        settings: Settings,
        certificate: Certificate,
        is_on_disk: bool,
    ) -> None:
        self._problem, self._penalty, self._team = problem, penalty, problem.team
        self._settings, self._certificate, self._is_on_disk = settings, certificate, is_on_disk
        self._tuning = tuning = tune(problem, penalty)
        self._workers = self._team.create(
            AutoWorker, problem.workers, tuning, problem.total_weight, settings.seed
        )
        self._subspace = Subspace(problem, penalty, tuning)
        self._spare = problem.zero()
        self._wire = np.zeros(self._spare.coef.size + problem.task.outputs, np.float32)
        self._z = np.zeros_like(self._spare.coef, np.float32)
        self._reach = 1.0  # how far along its direction the last search went
        self._may_leap = (
            problem.columns.dense and problem.width >= 32 and not (len(tuning.heavy) or penalty.l1)
        )
        self._trusts_guess = True
        self.notes: dict[str, float] = {}

    def close(self) -> None:
        self._team.post(self._workers, AutoWorker.close)
        self._team.drop(self._workers)

    def begin(self, point: Point) -> Evaluation:
        return self._problem.begin(point, self._penalty)

    def update(
        self, point: Point, at: Evaluation, round_number: int, may_end: bool
    ) -> tuple[Point, Evaluation]:
        subspace, problem = self._subspace, self._problem
        orthant = (
            Orthant(point, at, self._penalty, problem.curvatures) if self._penalty.l1 else None
        )
        self._propose(at, orthant, round_number)
        subspace.centre_on(point, at.objective - at.loss, orthant)
        position = subspace.guess(self._reach)
        guess, there = (
            self._leap(point, position) if self._leaps(at) else (self._aim(position, orthant), None)
        )
        self._trusts_guess = self._may_leap and guess.is_enough(at.objective)
        if there and self._trusts_guess and self._is_final_or_far(point, there):
            return self._move(point, guess), there
        best = search.minimise(
            self._probe,
            guess,
            at.objective,
            lambda found: self._certificate.price(at, *subspace.feature_gradients(found)),
            0.1 * self._settings.tol * at.objective,
        )
        if best is None:
            return point, problem.evaluate(point, self._penalty, afresh=True)
        moved = self._move(point, best)
        if orthant and (projected := self._project(point, at, moved, orthant)):
            return moved, projected
        # The last round needs fresh margins. On disk, they cost less each round than one more read.
        return moved, problem.evaluate(moved, self._penalty, afresh=may_end or self._is_on_disk)

    def _propose(self, at: Evaluation, orthant: Orthant | None, round_number: int) -> None:
        """Send z, and make the Workers' mean change the subspace's direction."""
        direction, tuning, wire = self._subspace.direction, self._tuning, self._wire
        rest = at.intercept_gradient, round_number
        if orthant:  # only the free entries travel
            entries, count = orthant.entries, len(orthant.entries)
            face = orthant.face(
                tuning.entries_to_local(entries, orthant.gradient, at.intercept_gradient)
            )
            wire = wire[: count + len(direction.intercept)]
            self._team.sum(self._workers, AutoWorker.bounded_update, face, *rest, out=wire)
            direction.coef.fill(0)
        else:
            self._z[:] = tuning.to_local(at.gradient, at.intercept_gradient)
            self._team.sum(self._workers, AutoWorker.local_update, self._z, *rest, out=wire)
        if not math.isfinite(wire.sum()):
            wire.fill(0)
        split = len(wire) - len(direction.intercept)
        direction.coef.reshape(-1)[orthant.entries if orthant else slice(None)] = wire[:split]
        direction.intercept[:] = wire[split:]
        if orthant:
            orthant.settle(direction.coef, tuning.heavy)
        tuning.from_local(direction.coef, direction.intercept)

    def _aim(self, position: np.ndarray, orthant: Orthant | None) -> Probe:
        """Send the direction, for the Workers to cache its margins, and probe along it."""
        subspace, direction = self._subspace, self._subspace.direction
        coef, entries = direction.coef, None
        if orthant:
            coef, entries = coef.reshape(-1)[orthant.entries], orthant.entries
        elif self._tuning.tilt is None:  # it came as float32, and is unchanged but for this
            coef = self._wire[: coef.size].reshape(coef.shape)
            coef[:, self._tuning.heavy] = 0
        arguments = coef, entries, direction.intercept, position
        return subspace.probe(
            position,
            self._team.sum(self._workers, AutoWorker.aim, *arguments, out=subspace.reply()),
        )

    def _leaps(self, at: Evaluation) -> bool:
        """A leap finds the direction's margins by subtraction, so the step must not be tiny."""
        if not (self._may_leap and self._trusts_guess):
            return False
        return -kernels().dot(at.gradient, self._subspace.direction.coef) > 1e-12 * at.objective

    def _leap(self, point: Point, position: np.ndarray) -> tuple[Probe, Evaluation]:
        """Aim, and get the gradient at the guess from the same read of the rows.

        Dense passes wait on memory, so that is nearly free. If the guess stands, it saves a pass.
        """
        direction, reach, problem = self._subspace.direction, position[0], self._problem
        target = Point(
            point.coef + reach * direction.coef, point.intercept + reach * direction.intercept
        )
        split = len(problem.reply)
        reply = np.empty(split + len(self._subspace.reply()))
        self._team.sum(
            self._workers, AutoWorker.leap, target.coef, target.intercept, position, out=reply
        )
        there = problem.evaluation(reply[:split], target, self._penalty, afresh=True)
        return self._subspace.probe(position, reply[split:]), there

    def _is_final_or_far(self, point: Point, there: Evaluation) -> bool:
        """False if only the intercept's gradient keeps the gap open: a search then closes it."""
        goal = self._settings.tol * there.objective
        balanced = dataclasses.replace(there, intercept_gradient=0 * there.intercept_gradient)
        gap, without = (self._certificate.gap(point, at) for at in (there, balanced))
        return gap is None or without is None or gap <= goal or without > goal

    def _probe(self, position: np.ndarray) -> Probe:
        reply = self._subspace.reply()
        self._team.sum(self._workers, AutoWorker.probe, position, out=reply)
        return self._subspace.probe(position, reply)

    def _move(self, point: Point, to: Probe) -> Point:
        self._reach = min(max(float(to.target[0]), 0.01), 2.0)
        self._team.post(self._workers, AutoWorker.advance, to.position)
        moved, self._spare = self._spare, point
        self._subspace.move(point, to.position, moved)
        return moved

    def _project(
        self, start: Point, at: Evaluation, moved: Point, orthant: Orthant
    ) -> Evaluation | None:
        """Bring `moved` back into the orthant, in place, and evaluate it; None if it never left.

        The search did not see the projection. So if the objective has risen, fall back on ever
        shorter steps along the Workers' change alone, which can't leave the orthant.
        """
        subspace, problem = self._subspace, self._problem
        for attempt in range(30):
            places, held = orthant.project(moved.coef, with_zeroed=attempt < 2)
            if not (len(places) or attempt):
                return None
            subspace.previous.coef.reshape(-1)[places] -= held
            arguments = moved.coef, moved.intercept
            self._team.sum(self._workers, AutoWorker.correct, *arguments, out=problem.reply)
            there = problem.evaluation(problem.reply, moved, self._penalty, afresh=True)
            if there.objective <= at.objective * (1 + 1e-14):
                break
            position = subspace.guess(min(self._reach, 1) / 2**attempt if attempt < 28 else 0)
            subspace.move(start, position, moved)
        if attempt or at.objective - there.objective < 1e-12 * at.objective:  # too tiny to trust
            self._forget()
        return there

    def _forget(self) -> None:
        """Drop the previous step."""
        self._subspace.previous = self._problem.zero()
        self._team.post(self._workers, AutoWorker.forget)
