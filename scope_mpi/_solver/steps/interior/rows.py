"""The loss's side of the interior-point method. Vectors are on centred columns, but for `point`."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from scope_mpi._comm.team import Handle, Served, Term, WorkerContext
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.certificate.correction import Correction
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.passes.worker import Worker
from scope_mpi._solver.problem import Iterate
from scope_mpi._solver.rounding import NOISE
from scope_mpi._solver.steps.protocol import Context
from scope_mpi._solver.subproblem.barrier import Terms

_SHORTER = np.append(0.7 ** np.arange(8), 0.1 ** np.arange(1.5, 13))  # multiples of a step
_SUFFICIENT = 0.1  # of what its slope promises


class Rows(Protocol):
    """It is built at a start whose margins the Workers hold."""

    def take_curvatures(self) -> None:
        """Give the `GramWorker`s each row's weight in Newton's equations."""

    def aim(self, product: float) -> Vector:
        """The loss's gradient, after the slopes have moved toward this product."""

    def follow(self, step: Vector) -> np.ndarray:
        """`Barrier.follow` for this step of the model, over all rows."""

    def advance(self, step: Vector, longest: float, slope: float, curvature: float) -> float:
        """Take a multiple of the step, up to `longest`, and return it.

        `slope` is that of Newton's model along it, and `curvature` is the penalty's.
        """

    def evaluate(self, point: Vector, model: Vector) -> Iterate:
        """The point, with the slopes of the method's own model, which lies near it."""

    def correction(self, latest: Iterate) -> tuple[Correction, Iterate]:
        """For what `evaluate` returned; and the iterate whose slopes it corrects."""

    def close(self) -> None: ...


class InteriorWorker(Served):
    """A residual is a margin less its target. The cached margins are the reported point's."""

    def __init__(
        self,
        context: WorkerContext,
        worker: Worker,
        block: GramWorker,
        product: float,
        mean_weight: float,
    ) -> None:
        corners = worker.task.loss.corners
        assert corners is not None
        self._worker, self._stiffnesses, self._softness = worker, block.curvatures, corners.softness
        self._context, self._residuals = context, worker.margins[0] - worker.targets
        self._changes = np.zeros_like(worker.margins)
        low, high = bounds = corners.bounds(worker.targets)
        weights = None if worker.weights is None else worker.weights / mean_weight
        products = product if weights is None else product / np.where(weights > 0, weights, 1)
        reach = np.sqrt(products / self._softness) if self._softness else np.inf
        reach = np.minimum((high - low) / 2, reach)
        own = self._residuals / self._softness if self._softness else 0.0
        slopes = np.clip(own, low + reach, high - reach)
        self._terms = Terms(self._residuals, bounds, self._softness, weights, slopes, products)

    def take_stiffnesses(self) -> None:
        """They are the block's curvatures."""
        self._terms.barrier.stiffnesses(self._stiffnesses)

    def _sums(self, slopes: np.ndarray, value: float) -> Term:
        return self._worker.slope_sums(slopes, self._terms.slopes > 0, value)

    def aim(self, product: float) -> Term:
        """The sums of the slopes that the next step would give, if the model stayed."""
        self._terms.barrier.aim(self._residuals, product, self._changes)
        return self._sums(self._changes[0], 0.0)

    def follow(self, vector: Vector) -> np.ndarray:
        """`Barrier.follow` for this step of the model.

        Its first number goes in this Worker's own place after the others, so that a sum keeps all.
        """
        self._worker.multiply(vector, self._changes)
        found, places = self._terms.barrier.follow(self._changes), np.zeros(self._context.count)
        places[self._context.index] = found[0]
        return np.concatenate([found[1:], places])

    def advance(self, length: float) -> None:
        self._terms.barrier.advance(length)
        self._residuals += length * self._changes[0]

    def evaluate(self, vector: Vector) -> Term:
        return self._worker.at_slopes(vector, self._terms.slopes)

    def correct_slopes(self, vector: Vector) -> Term:
        """As `Worker.correct_slopes`."""
        worker, terms = self._worker, self._terms
        self._worker.multiply(vector, self._changes)
        change = self._stiffnesses[0] * self._changes[0]
        np.clip(change, -terms.lower_slack, terms.upper_slack, out=change)
        rise = self._softness * (terms.slopes + change / 2) - (worker.margins[0] - worker.targets)
        return self._sums(change, worker.weighted(change * rise))


class CorneredRows(Rows):
    """Each row's slope is an unknown, which stays inside its bounds."""

    def __init__(self, context: Context, grams: Handle, start: Iterate) -> None:
        self._context, self._problem, self._grams = context, context.problem, grams
        problem, self._team = context.problem, context.problem.team
        given = grams, start.at.objective, problem.total_weight / problem.columns.rows
        self._workers = self._team.create(InteriorWorker, problem.workers, *given)

    def close(self) -> None:
        self._team.drop(self._workers)

    def take_curvatures(self) -> None:
        self._team.post(self._workers, InteriorWorker.take_stiffnesses)

    def aim(self, product: float) -> Vector:
        ask = self._problem.asking(self._workers, InteriorWorker.aim)
        return self._problem.slope_sums(ask, product)[0]

    def follow(self, step: Vector) -> np.ndarray:
        change, found = self._problem.centring.uncentred(step), np.empty(4 + self._team.size)
        self._team.sum(self._workers, InteriorWorker.follow, change, out=found)
        return np.concatenate([[found[4:].max()], found[:4]])

    def advance(self, step: Vector, longest: float, slope: float, curvature: float) -> float:
        self._team.post(self._workers, InteriorWorker.advance, longest)
        return longest

    def evaluate(self, point: Vector, model: Vector) -> Iterate:
        ask = self._problem.asking(self._workers, InteriorWorker.evaluate)
        return Iterate(point, self._problem.evaluate_at_slopes(point, self._context.penalty, ask))

    def correction(self, latest: Iterate) -> tuple[Correction, Iterate]:
        ask = self._problem.asking(self._workers, InteriorWorker.correct_slopes)
        return Correction(self._context.certificate, latest, ask, self._grams), latest


class SmoothRows(Rows):
    """Each row's slope follows from its margin, so this side is Newton's method."""

    def __init__(self, context: Context, grams: Handle, start: Iterate) -> None:
        self._context, self._problem, self._grams = context, context.problem, grams
        self._penalty, self._team = context.penalty, context.problem.team
        self._model, self._own = start, start  # the second is the last point, with its own slopes
        usual = min(self._problem.statistics.typical_curvature, start.at.loss)
        self._team.post(grams, GramWorker.take_even_curvature, usual)

    def close(self) -> None:
        """The Workers hold nothing for it."""

    def take_curvatures(self) -> None:
        if not self._model.has_margins:
            self._problem.set_margins(self._model.point)
        self._team.post(self._grams, GramWorker.take_curvatures, True)

    def aim(self, product: float) -> Vector:
        return self._problem.centring.of_sums(self._loss_gradient())

    def _loss_gradient(self) -> Vector:
        return self._model.at.gradient - self._penalty.l2_gradient(self._model.point)

    def follow(self, step: Vector) -> np.ndarray:
        return np.zeros(5)

    def advance(self, step: Vector, longest: float, slope: float, curvature: float) -> float:
        """The loss is no quadratic, so the step is shortened until Newton's model holds."""
        lengths = longest * _SHORTER
        gains = self._problem.loss_gains(self._problem.centring.uncentred(step), lengths)
        above_tangent = -gains - lengths * self.aim(0.0).dot(step) + lengths**2 * curvature / 2
        objective = self._model.at.objective
        allowed = np.minimum((_SUFFICIENT - 1) * lengths * slope, objective) + NOISE * objective
        return float(lengths.max(initial=0, where=above_tangent <= allowed))

    def evaluate(self, point: Vector, model: Vector) -> Iterate:
        problem = self._problem
        penalty = self._penalty
        model = self._problem.centring.uncentred(model)
        self._own = Iterate(point, own := problem.evaluate(point, penalty), has_margins=False)
        self._model = Iterate(model, at := problem.evaluate(model, penalty))
        # The rows' Fenchel-Young terms are the loss's height above its tangent at the model.
        tangent = self._loss_gradient()
        slack = own.loss - at.loss - tangent.dot(point - model)
        gradient = tangent + penalty.l2_gradient(point)
        at = replace(
            at, objective=own.objective, loss=own.loss, gradient=gradient, slack=max(slack, 0)
        )
        return Iterate(point, at)

    def correction(self, latest: Iterate) -> tuple[Correction, Iterate]:
        self._problem.set_margins(self._own.point)
        self._model = replace(self._model, has_margins=False)
        return Correction(self._context.certificate, self._own), self._own
