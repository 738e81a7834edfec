"""Mehrotra's predictor and corrector. The rows are eliminated, so a step needs only the block.

Newton's method sees no curvature in a row until it has reached the corner, and so finds the corners
a few at a time. Here each row's slope stays inside its bounds, and nears them all together. L1 and
the coefficients' bounds are more such terms, which the Master holds. What is reported is the best
point so far.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.certificate import ROUNDING, Certificate
from scope_mpi._solver.curvature import head
from scope_mpi._solver.curvature.block import Block
from scope_mpi._solver.curvature.coordinates import Coordinates
from scope_mpi._solver.curvature.correction import Correction
from scope_mpi._solver.curvature.quadratic import Quadratic
from scope_mpi._solver.curvature.work import Work
from scope_mpi._solver.curvature.worker import BlockWorker
from scope_mpi._solver.master import Iterate
from scope_mpi._solver.methods.interior.columns import ColumnTerms
from scope_mpi._solver.methods.interior.worker import InteriorWorker
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.worker import gradient_parts

_INSIDE = 0.995  # of the longest step
_LEVEL = 1e-9  # of the objective; with no gap, the latest point must be able to replace the best
_PATIENCE = 40  # rounds: it may take many before it is better than the point that it was given


@dataclass(frozen=True)
class InteriorIterate(Iterate):
    @property
    def notes(self) -> dict[str, float]:
        return {"lower_bound": self.at.lower_bound or 0.0}

    @property
    def patience(self) -> int:
        return _PATIENCE


class InteriorMethod:
    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        tol: float,
        certificate: Certificate,
        work: Work,
        start: Iterate,
    ) -> None:
        self._problem, self._penalty, self._team = problem, penalty, problem.team
        self._tol, self._certificate = tol, certificate
        self._coordinates = coordinates = Coordinates(problem, penalty)
        columns = np.arange(problem.width)
        self._head, self._plan = head.on_columns(coordinates, columns), work.plan(columns, True)
        self._ridge = penalty.ridge(problem.width)
        self._model = coordinates.vector(start.point)
        self._is_spent, self._share = False, 1 / problem.columns.rows

        at = problem.evaluate(start.point, penalty, afresh=True)
        self._blocks = self._team.create(BlockWorker, problem.workers, problem.total_weight)
        self._workers = self._team.create(
            InteriorWorker,
            problem.workers,
            self._blocks,
            at.objective,
            problem.total_weight * self._share,
        )
        self._terms = ColumnTerms(
            penalty.kinks(problem.width, with_intercept=True),
            self._model,
            problem.columns.rows,
            at.objective,
            coordinates.deviations * (float(at.slope_rms[0]) or 1.0),
        )

    def close(self) -> None:
        self._team.drop(self._workers)
        self._team.drop(self._blocks)

    def update(self, best: Iterate) -> InteriorIterate:
        if self._is_spent:
            return InteriorIterate(best.point, best.at)
        quadratic = self._quadratic()
        predicted, longest, products = self._step(quadratic, 0.0)
        length = min(longest, 1)
        left = max(float(products[1:] @ [1, length, length**2]), ROUNDING * products[1])
        step, longest, _ = self._step(quadratic, left**3 / products[1] ** 2 / products[0])
        length = min(_INSIDE * longest, 1)
        self._is_spent = not np.isfinite(step).all() or not left > ROUNDING**2 * best.at.objective
        if self._is_spent:
            return InteriorIterate(best.point, best.at)
        self._team.post(self._workers, InteriorWorker.advance, length)
        self._terms.advance(length)
        before, self._model = self._model, self._model + length * step
        rounded = self._terms.rounded(self._model, before, predicted)
        return self._better(best, self._coordinates.point(rounded), quadratic)

    def _quadratic(self) -> Quadratic:
        block = Block(self._head, 1, self._plan.dtype)
        self._team.post(self._workers, InteriorWorker.take_stiffnesses)
        block.collect(self._team, self._blocks, self._plan.by_products)
        return Quadratic(block, self._ridge + self._terms.curvatures())

    def _step(self, quadratic: Quadratic, product: float) -> tuple[np.ndarray, float, np.ndarray]:
        """Newton's step toward this product, its longest length, and `Barrier.follow`'s sums."""
        problem, reply = self._problem, np.empty(self._problem.reply_size)
        self._team.sum(self._workers, InteriorWorker.aim, product, out=reply)
        sums, _, _, flows = gradient_parts(reply / problem.total_weight, 1, problem.width)
        gradient = self._coordinates.centre(sums, flows.sum(axis=0) * problem.task.has_intercept)
        pull = self._penalty.pull(self._model[:, :-1]) + self._terms.aim(self._model, product)
        step = quadratic.step(gradient + pull)
        change = self._coordinates.point(step)
        columns = self._terms.follow(step)
        found = np.empty(len(columns) - 1 + self._team.size)
        self._team.sum(
            self._workers, InteriorWorker.follow, change.coef, change.intercept, out=found
        )
        rows, ends = np.split(found, [len(columns) - 1])
        longest = 1 / np.append(ends, columns[0]).max()
        products = self._share * (rows + columns[1:])
        return step, float(longest), products

    def _better(self, best: Iterate, point: Point, quadratic: Quadratic) -> InteriorIterate:
        problem, reply = self._problem, np.empty(self._problem.reply_size + 1)
        self._team.sum(
            self._workers, InteriorWorker.evaluate, point.coef, point.intercept, out=reply
        )
        at = problem.evaluation_at_slopes(reply, point, self._penalty)
        gap, bound = self._certificate.gap(point, at), best.at.lower_bound or 0.0
        if gap is not None:
            goal = max(self._tol * at.objective, problem.resolution(point))
            if at.slack <= goal < gap:
                gap = min(gap, self._corrected_gap(point, at, quadratic, goal))
            bound = max(bound, at.objective - gap)
        if at.objective <= best.at.objective * (1 + _LEVEL * (gap is None)):
            best = Iterate(point, at)
        return InteriorIterate(best.point, replace(best.at, lower_bound=bound))

    def _corrected_gap(
        self, point: Point, at: Evaluation, quadratic: Quadratic, goal: float
    ) -> float:
        residual = self._coordinates.gradient(point, at) - self._penalty.pull(point.coef)
        residual += self._penalty.pull(self._model[:, :-1]) + self._terms.gradient()
        ask = partial(self._team.sum, self._workers, InteriorWorker.correct_slopes)
        return Correction(self._problem, self._certificate, point, at, ask, self._blocks).gap(
            goal, lambda step, added: quadratic.step(residual + added + quadratic.ridge * step)
        )
