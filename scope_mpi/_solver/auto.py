"""`--method auto`: the Workers' mean change is a direction, and a small search sets the step."""

import math

import numpy as np

from scope_mpi._settings import Settings
from scope_mpi._solver import search
from scope_mpi._solver.auto_worker import AutoWorker
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.search import Probe
from scope_mpi._solver.subspace import Subspace
from scope_mpi._solver.tuning import tune


def _most_heavy(problem: Problem, rows: int) -> int:
    """A probe costs rows × (heavy columns)². Small data can afford them all: Newton's method."""
    affordable = int(math.sqrt(2e8 * problem.team.size / rows))
    fitting = int(4e6 * problem.team.size / rows)
    return max(min(affordable, fitting, 128), 6) // problem.task.outputs


class AutoMethod:
    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        settings: Settings,
        certificate: Certificate,
        rows: int,
    ) -> None:
        self._team, self._settings, self._certificate = problem.team, settings, certificate
        self._tuning = tuning = tune(problem, penalty, _most_heavy(problem, rows))
        least = 1e-6 * problem.typical_curvature()
        self._workers = self._team.create(
            AutoWorker, problem.workers, tuning, penalty.l2, problem.total_weight, least
        )
        self._subspace = Subspace(problem, penalty, tuning)
        self._spare = problem.zero()
        self._wire = np.zeros(self._spare.coef.size + problem.task.outputs, np.float32)
        self._reach = 1.0  # how far along its direction the last search went

    def update(self, point: Point, at: Evaluation, round_number: int) -> tuple[Point, bool]:
        sent = self._propose(at, round_number)
        position = self._search(point, at, sent)
        if position is None:
            return point, False
        self._team.call(self._workers, AutoWorker.advance, position)
        moved, self._spare = self._spare, point
        self._subspace.move(point, position, moved)
        return moved, True

    def _propose(self, at: Evaluation, round_number: int) -> np.ndarray:
        """Set the subspace's direction. Returns its coefficients in the form to send."""
        direction = self._subspace.direction
        coef = self._wire[: direction.coef.size].reshape(direction.coef.shape)
        z = self._tuning.to_local(at.gradient, at.intercept_gradient).astype(np.float32)
        arguments = z, at.intercept_gradient, self._settings.seed, round_number
        self._team.sum(self._workers, AutoWorker.local_update, *arguments, out=self._wire)
        if not math.isfinite(self._wire.sum()):
            self._wire.fill(0)
        direction.coef[:], direction.intercept[:] = coef, self._wire[coef.size :]
        self._tuning.from_local(direction.coef, direction.intercept)
        return coef if self._tuning.tilt is None else direction.coef

    def _search(self, point: Point, at: Evaluation, sent: np.ndarray) -> np.ndarray | None:
        subspace, team = self._subspace, self._team
        subspace.centre_on(point, at.objective - at.loss)
        guess = np.zeros(subspace.size)
        guess[0] = self._reach
        aimed = team.sum(
            self._workers,
            AutoWorker.aim,
            sent,
            subspace.direction.intercept,
            guess,
            out=subspace.reply(),
        )

        def probe(position: np.ndarray) -> Probe:
            reply = team.sum(self._workers, AutoWorker.probe, position, out=subspace.reply())
            return subspace.probe(position, reply)

        best = search.minimise(
            probe,
            subspace.probe(guess, aimed),
            at.objective,
            lambda found: self._certificate.price(at, *subspace.feature_gradients(found)),
            0.1 * self._settings.tol * at.objective,
        )
        if best is None:
            return None
        self._reach = min(max(float(best.position[0]), 0.01), 2.0)
        return best.position
