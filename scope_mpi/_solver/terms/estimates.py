"""What is known at a solution: the model, its variances, its freedom and its covariance."""

import math
from dataclasses import dataclass

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._options.spelling import of
from scope_mpi._solver.inference.covariance import CANCELLED
from scope_mpi._solver.terms import marginal
from scope_mpi._solver.terms.errors import Meat, Scores
from scope_mpi._solver.terms.newton import inverse_on
from scope_mpi._solver.terms.solver import TermSolver


@dataclass(frozen=True)
class Covariance:
    square: np.ndarray
    """Of the intercept and the model's columns in the block."""
    is_known: np.ndarray
    is_held: np.ndarray
    """Whether each is at a bound, and was taken as fixed."""
    clusters: int | None


def coefficients(solver: TermSolver) -> np.ndarray:
    """The intercept, and then the model's columns. It can be asked only once.

    Each absorbed effect has a mean of 0 over the rows, so an unseen level is an average one.
    """
    problem, point, strengths = solver.problem, solver.point.copy(), solver.strengths
    parts, levels = problem.parts, point[problem.parts.block :]
    are_zero = strengths.are_greatest[len(strengths.curves) :]
    for effect in np.array(parts.random, int)[are_zero]:
        levels[parts.of_effect(effect)] = 0
    for own in map(parts.of_effect, parts.absorbed):
        mean = np.average(levels[own], weights=problem.counts[own])
        levels[own] = (levels[own] - mean) * problem.pruning.is_kept[own]
        point[0] += mean
    levels[:] = problem.pruning.restored(problem.coordinates.for_workers(point))
    return problem.coordinates.for_model(point)


class Estimates:
    def __init__(self, solver: TermSolver) -> None:
        self._solver, problem, strengths = solver, solver.problem, solver.strengths
        self.system = system = solver.last_system()
        self._hessian = system.left + problem.penalty + strengths.penalty()
        is_free = problem.is_free(solver.point, is_monotone=True)
        inverse = inverse_on(self._hessian, is_free)
        own = np.einsum("ij,ij->i", inverse, system.left)
        self.curve_freedoms = [float(own[curve.columns].sum()) for curve in strengths.curves]
        random = slice(len(strengths.curves), None)
        of_random = strengths.freedoms(system, inverse)[random] * ~strengths.are_greatest[random]
        self.learnt = float(sum(self.curve_freedoms) + of_random.sum())
        """The freedom of the smooth and random terms."""
        self.parameters = float(own.sum() + of_random.sum()) + problem.count_absorbed()
        """The effective ones, which are fewer under a penalty."""
        self.parameters = round(self.parameters, 6)
        self.freedom = problem.rows - self.parameters
        self.dispersion = 1.0
        if problem.has_dispersion:
            self.dispersion = solver.at.pearson / self.freedom if self.freedom > 0 else math.nan
        variances = self.dispersion / strengths.values * ~strengths.are_greatest
        self.variances = variances[random].tolist()

    def within_squares(self) -> float:
        """For least squares: the sum of squares that the absorbed effects alone would leave."""
        solver, used = self._solver, self._solver.problem.used
        block, gradient = solver.point[: len(used)] * used, self.system.reduced(solver.at.gradient)
        return float(2 * solver.at.loss - 2 * block @ gradient + block @ self.system.left @ block)

    def _meat(self, kind: str, roles: list[str], rows: int) -> tuple[Meat, float]:
        """And its factor for a small sample."""
        problem, n = self._solver.problem, self._solver.problem.rows
        if kind == "model":
            is_fixest = problem.parts.absorbed and not problem.parts.random
            is_fixest = is_fixest and not problem.task.loss.shape_parameter  # it follows MASS
            factor = (n - 1) / self.freedom if is_fixest and not problem.has_dispersion else 1
            return Meat(self.system.left), self.dispersion * factor
        scores = Scores(problem, self.system)
        if kind == "robust":
            return scores.robust(), n / self.freedom
        meat = scores.clustered(roles, rows)
        if (count := meat.clusters or 0) < 2:
            raise InputError(f"{of('cluster')} has only one value in the rows that are kept")
        return meat, count / (count - 1) * (n - 1) / (self.freedom + meat.nested)

    def covariance(self, kind: str, roles: list[str], rows: int) -> Covariance:
        """A smooth's penalty counts as a prior, and its being monotone is not counted on."""
        solver, problem = self._solver, self._solver.problem
        is_free = problem.is_free(solver.point)
        if self.freedom <= 0:
            return Covariance(np.zeros(self._hessian.shape), is_free & False, is_free & False, None)
        bread, (meat, factor) = inverse_on(self._hessian, is_free), self._meat(kind, roles, rows)
        square = (
            bread @ (factor * meat.square + self.dispersion * solver.strengths.penalty()) @ bread
        )
        is_known = is_free & (square.diagonal() > CANCELLED * self.dispersion * bread.diagonal())
        is_known &= ~solver.is_separating | (not len(solver.separating))
        to_model = problem.coordinates.to_model
        square = to_model @ (to_model @ square).T
        is_known &= square.diagonal() > 0
        return Covariance(square, is_known, problem.used & ~is_free, meat.clusters)

    def degrees(self) -> np.ndarray:
        """Satterthwaite's, for the t of each of the block's columns, in a model with random terms.

        A column that varies only between a few groups has few, however many rows there are.
        """
        solver, problem, strengths = self._solver, self._solver.problem, self._solver.strengths
        lesson = marginal.learn(problem, self.system, strengths, solver.point, solver.at)
        bread = inverse_on(self._hessian, problem.is_free(solver.point))
        spread = problem.coordinates.to_model @ bread
        variances = np.einsum("ij,ij->i", spread, problem.coordinates.to_model.toarray())
        random = len(strengths.curves) + np.arange(len(problem.parts.random))
        slopes = -np.tile(lesson.shares[random, None], len(variances))
        for own, effect, strength in zip(
            slopes, problem.parts.random, strengths.values[random], strict=True
        ):
            explained = self.system.explained[problem.parts.of_effect(effect)]
            own += (
                strength
                * np.einsum("ij,ij->i", spread @ (explained.T @ explained), spread)
                / variances
            )
        is_in = ~strengths.are_greatest[random]
        inverse = np.linalg.pinv(lesson.information[np.ix_(random[is_in], random[is_in])])
        relative = np.einsum("tj,tj->j", inverse @ slopes[is_in], slopes[is_in]) + 2 / lesson.room
        return np.clip(np.nan_to_num(2 / relative, nan=1), 1, lesson.room)
