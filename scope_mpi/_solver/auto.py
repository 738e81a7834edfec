"""`--method auto`: the Workers' mean change is a direction, and a small search sets the step."""

import dataclasses
import math

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._settings import Settings
from scope_mpi._solver import search
from scope_mpi._solver.auto_worker import AutoWorker
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.search import Probe
from scope_mpi._solver.subspace import Subspace
from scope_mpi._solver.tuning import tune
from scope_mpi._solver.worker import gradient_reply


class AutoMethod:
    def __init__(
        self, problem: Problem, penalty: Penalty, settings: Settings, certificate: Certificate
    ) -> None:
        self._problem, self._penalty, self._team = problem, penalty, problem.team
        self._settings, self._certificate = settings, certificate
        self._tuning = tuning = tune(problem, penalty)
        least = 1e-6 * problem.typical_curvature()
        self._workers = self._team.create(
            AutoWorker, problem.workers, tuning, penalty.l2, problem.total_weight, least
        )
        self._subspace = Subspace(problem, penalty, tuning)
        self._spare = problem.zero()
        self._wire = np.zeros(self._spare.coef.size + problem.task.outputs, np.float32)
        self._z = np.zeros_like(self._spare.coef, np.float32)
        self._reach = 1.0  # how far along its direction the last search went
        self._may_leap = problem.columns.dense and problem.width >= 32 and not len(tuning.heavy)
        self._trusts_guess = True

    def update(
        self, point: Point, at: Evaluation, round_number: int, may_end: bool
    ) -> tuple[Point, Evaluation]:
        subspace = self._subspace
        self._propose(at, round_number)
        subspace.centre_on(point, at.objective - at.loss)
        position = np.zeros(subspace.size)
        position[0] = self._reach
        guess, there = (
            self._leap(point, position) if self._leaps(at) else (self._aim(position), None)
        )
        self._trusts_guess = self._may_leap and search.is_enough(guess, at.objective)
        if there and self._trusts_guess and self._is_final_or_far(point, there):
            self._reach = search.refined_reach(guess)
            return self._move(point, position), there
        best = search.minimise(
            self._probe,
            guess,
            at.objective,
            lambda found: self._certificate.price(at, *subspace.feature_gradients(found)),
            0.1 * self._settings.tol * at.objective,
        )
        if best is not None:
            self._reach = search.refined_reach(best)
            point = self._move(point, best.position)
        return point, self._problem.evaluate(point, self._penalty, afresh=may_end)

    def _propose(self, at: Evaluation, round_number: int) -> None:
        """Make the Workers' mean change the subspace's direction."""
        direction = self._subspace.direction
        self._z[:] = self._tuning.to_local(at.gradient, at.intercept_gradient)
        arguments = self._z, at.intercept_gradient, self._settings.seed, round_number
        self._team.sum(self._workers, AutoWorker.local_update, *arguments, out=self._wire)
        if not math.isfinite(self._wire.sum()):
            self._wire.fill(0)
        direction.coef.reshape(-1)[:] = self._wire[: direction.coef.size]
        direction.intercept[:] = self._wire[direction.coef.size :]
        self._tuning.from_local(direction.coef, direction.intercept)

    def _aim(self, position: np.ndarray) -> Probe:
        subspace, direction = self._subspace, self._subspace.direction
        coef = self._wire[: direction.coef.size] if self._tuning.tilt is None else direction.coef
        arguments = coef, direction.intercept, position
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
        split = len(gradient_reply(problem.task.outputs, problem.width))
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

    def _move(self, point: Point, position: np.ndarray) -> Point:
        self._team.post(self._workers, AutoWorker.advance, position)
        moved, self._spare = self._spare, point
        self._subspace.move(point, position, moved)
        return moved
