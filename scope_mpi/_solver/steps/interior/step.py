"""Mehrotra's predictor and corrector. The rows are eliminated, so a step has Newton's equations.

Newton's method sees no curvature in a row until it has reached a corner, and so finds the corners a
few at a time; an active set finds L1's zeros as slowly. Here every slope stays inside its bounds,
and all near them together. What is reported is the best point so far.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.problem import Iterate, Start
from scope_mpi._solver.rounding import ROUNDING
from scope_mpi._solver.steps.interior.rows import CorneredRows, Rows, SmoothRows
from scope_mpi._solver.steps.protocol import Context, Step, Turn, better
from scope_mpi._solver.subproblem.barrier import PenaltyTerms
from scope_mpi._solver.subproblem.conjugate_gradients import MOST_SHORTFALLS, Hessian

_INSIDE = 0.995  # of the longest step
_TELLING = 0.5  # a predictor that goes less far says little of the step's second-order term
_BEHIND_NEWTON = 0.1  # of the loss's curvature along the predictor

Solve = Callable[[Vector], Vector]
"""Gives Newton's step for a gradient."""


class InteriorStep(Step):
    patience = 50  # it may take many rounds before it is better than the point that it was given

    def __init__(self, context: Context) -> None:
        self._context, self._problem, self._penalty = context, context.problem, context.penalty
        self._team, problem = context.problem.team, context.problem
        self._grams = self._team.create(GramWorker, problem.workers, problem.total_weight)
        self._shortfalls = 0
        self._rows: Rows
        self._terms: PenaltyTerms
        self._model: Vector  # on centred columns, and not yet on its kinks

    def close(self) -> None:
        self._rows.close()
        self._team.drop(self._grams)

    def begin(self, start: Start) -> Iterate:
        problem, context = self._problem, self._context
        first = problem.begin(Start(start.point), self._penalty)
        kind = CorneredRows if context.traits.has_corners else SmoothRows
        self._rows = kind(context, self._grams, first)
        self._terms = PenaltyTerms(problem, self._penalty, first)
        self._model = problem.centring.centred(start.point)
        return better(replace(first, notes=start.notes), first, self._gap(first))

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        if current.is_stuck:
            return current
        self._rows.take_curvatures()
        ridge = self._penalty.ridge(self._problem.width) + self._terms.curvatures()
        hessian = Hessian(self._problem, self._grams, ridge)
        predicted, aimed = self._predictor(hessian.step, ridge, current.at.objective)
        step, slope, longest, _ = self._step(hessian.step, aimed)
        if not (step.is_finite() and aimed > 0):
            return replace(current, is_stuck=True)
        length = self._rows.advance(step, min(_INSIDE * longest, 1), slope, step.dot(ridge * step))
        self._terms.advance(length)
        before, self._model = self._model, self._model.plus(length, step)
        rounded = self._terms.rounded(self._model, before, predicted)
        latest = self._rows.evaluate(self._problem.centring.uncentred(rounded), self._model)
        best = better(current, latest, self._corrected_gap(latest, hessian.step, ridge))
        self._shortfalls += hessian.has_fallen_short
        return replace(best, is_stuck=self._shortfalls >= MOST_SHORTFALLS or not length)

    def _predictor(self, solve: Solve, ridge: Vector, objective: float) -> tuple[Vector, float]:
        """The step toward no slack, and the product to aim at; 0 if only rounding is left."""
        predicted, slope, longest, (count, *products) = self._step(solve, 0.0)
        length = min(longest, 1)
        left = max(float(np.dot(products, [1, length, length**2])), ROUNDING * products[0])
        aimed = left**3 / products[0] ** 2
        if not self._context.traits.has_corners:  # the slack must not vanish before Newton is near
            far = -slope - predicted.dot(ridge * predicted)
            aimed = max(aimed, min(products[0], _BEHIND_NEWTON * far))
        if length < _TELLING:
            self._terms.forget_prediction()
        return predicted, aimed / count if left > ROUNDING**2 * objective else 0.0

    def _step(self, solve: Solve, product: float) -> tuple[Vector, float, float, np.ndarray]:
        """Newton's step toward this product of each slack and its multiplier.

        With it come its slope, its longest multiple, and the rest of `Barrier.follow`'s answer.
        """
        gradient = self._rows.aim(product) + self._penalty.l2_gradient(self._model)
        gradient = gradient + self._terms.aim(self._model, product)
        step = solve(gradient)
        rows, terms = self._rows.follow(step), self._terms.follow(step)
        longest = 1 / np.maximum(rows[0], terms[0])
        return (
            step,
            gradient.dot(step),
            float(longest),
            (rows + terms)[1:] / self._problem.columns.rows,
        )

    def _gap(self, latest: Iterate) -> float | None:
        return self._context.certificate.gap(latest.point, latest.at)

    def _corrected_gap(self, latest: Iterate, solve: Solve, ridge: Vector) -> float | None:
        problem, penalty, gap = self._problem, self._penalty, self._gap(latest)
        goal = max(self._context.tol * latest.at.objective, problem.resolution(latest.point))
        if gap is None or not latest.at.slack <= goal < gap:
            return gap
        correction, own = self._rows.correction(latest)
        residual = (
            problem.centring.gradient(own.at.gradient, own.point, penalty) + self._terms.gradient()
        )
        residual = residual + penalty.l2_gradient(self._model) - penalty.l2_gradient(own.point)
        return min(
            gap, correction.gap(goal, lambda step, added: solve(residual + added + ridge * step))
        )
