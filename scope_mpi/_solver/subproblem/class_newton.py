"""Newton's step for softmax, with the Hessian on a sample of each row's classes.

It solves only for the coefficients that matter. With L1 those are the ones that may move. On wide
sparse rows they are the pairs of a class and a column that the sample has, and each of the others
takes a step of its own.
"""

from collections.abc import Callable

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns.selection import largest
from scope_mpi._solver.passes.softmax import MOST_COUPLED, ClassSample, Support
from scope_mpi._solver.subproblem import faces, segments
from scope_mpi._solver.subproblem.class_sums import ClassPasses

_MOST_ITERATIONS = 250
_JOINING = 0.5, 10  # in a round: so many times the non-zeros, or else so many for each class


class ClassNewton:
    def __init__(self, passes: ClassPasses, penalty: Penalty, bases: segments.Bases) -> None:
        self._passes, self._penalty, self._bases = passes, penalty, bases
        self._problem, self._team = passes.problem, passes.problem.team
        self._ridge = penalty.ridge(self._problem.width).coef[0]
        self.level = 0.0
        """That of the last sample."""
        self.is_solved = True
        """Whether the last solve reached its goal."""

    def _working_set(self, point: Vector, gradient: Vector) -> np.ndarray:
        """The flat positions of the non-zeros, and of the zeros that L1 holds least."""
        entries = self._penalty.movable(point, gradient)
        columns, is_used = entries % point.width, point.coef.take(entries) != 0
        excess = np.abs(gradient.coef.take(entries)) - self._penalty.thresholds_of(columns)
        scores = np.where(
            is_used, np.inf, np.nan_to_num(excess / np.sqrt(self._passes.squares[columns]))
        )
        used = int(is_used.sum())
        return entries[
            largest(scores, used + int(max(_JOINING[0] * used, _JOINING[1] * point.outputs)))
        ]

    def _marks(self, point: Vector, gradient: Vector) -> np.ndarray | None:
        if self._penalty.l1:
            marks = kernels.marks_for(point.outputs, point.width)
            outputs, columns = np.divmod(self._working_set(point, gradient), point.width)
            np.bitwise_or.at(
                marks, (outputs, columns >> 5), (1 << (columns & 31)).astype(np.uint32)
            )
            return marks
        if self._problem.columns.dense or segments.has_basis(self._problem.columns):
            return None
        return np.bitwise_or.reduce(self._team.gather(self._sample, ClassSample.marks))

    def reached(
        self, point: Vector, gradient: Vector, wariness: float, forcing: float, dtype: str
    ) -> Vector:
        """The model after the step, from the sample that the last pass has drawn."""
        passes, problem, team = self._passes, self._problem, self._team
        self._sample = team.create(ClassSample, passes.tiles, problem.columns.rows, wariness)
        self.level = max(team.gather(self._sample, ClassSample.level))
        given = point.outputs, point.width, self._marks(point, gradient)
        on, support = kernels.Segments(*given), team.create(Support, *given)
        team.post(self._sample, ClassSample.restrict, support)
        kind = "float64" if self._penalty.l1 else dtype

        def taken(coef: np.ndarray, intercept: np.ndarray | float = 0.0) -> np.ndarray:
            return on.take(np.atleast_2d(coef), intercept, np.empty(on.size, kind))

        moments = team.sum(
            self._sample, ClassSample.moments, dtype, out=np.empty((2, on.size), dtype)
        )
        own = taken(gradient.coef, gradient.intercept)
        if self._penalty.l1:
            step = self._with_l1(on, taken, point, own, moments.astype(kind), forcing, dtype)
            coef = np.zeros(point.coef.shape)
        else:
            step, coef = self._with_l2(on, taken(self._ridge), own, moments, forcing), None
        team.drop(self._sample)
        team.drop(support)
        if coef is None and on.columns is not None:
            apart = self._penalty.from_prior(point.coef)
            sizes = problem.statistics.sizes
            coef = kernels.step_alone(point.coef, apart, gradient.coef, self._ridge, sizes)
        coef = np.empty(point.coef.shape) if coef is None else coef
        on.step(point.coef, step, coef)
        return passes.uncentred(
            Vector(coef, passes.centred(point).intercept + step[on.starts[:-1]])
        )

    def _times(self, vector: np.ndarray) -> np.ndarray:
        return self._team.sum(self._sample, ClassSample.times, vector, out=np.empty_like(vector))

    def _with_l2(
        self,
        on: "kernels.Segments",
        ridge: np.ndarray,
        gradient: np.ndarray,
        moments: np.ndarray,
        forcing: float,
    ) -> np.ndarray:
        """Adding to a column for all its classes changes no probability: that is solved apart."""
        problem, firsts = self._problem, on.starts[:-1]
        diagonal = segments.Diagonal(on, moments, ridge, problem.task.has_intercept)
        preconditioner: segments.Operator = diagonal
        if segments.has_basis(problem.columns):
            couplings = None
            if on.outputs <= MOST_COUPLED:
                couplings = np.empty((on.outputs, on.outputs))
                self._team.sum(self._sample, ClassSample.couplings, out=couplings)
            basis = self._bases.of(problem, self._ridge, float(diagonal.weights.mean()))
            preconditioner = segments.Kronecker(diagonal, basis, self._ridge, couplings)
        shares = np.full(on.width + 1, 1 / on.outputs)
        if on.columns is not None:
            shares = 1 / np.maximum(np.bincount(on.columns, minlength=on.width + 1), 1)

        def level(vector: np.ndarray) -> np.ndarray:
            on.level(vector, shares)
            return vector

        residual = level(-gradient)
        gradient += residual
        gradient[firsts], divisors = 0, ridge.copy()
        divisors[firsts] = 1
        step, self.is_solved = segments.solve(
            on,
            self._times,
            ridge,
            lambda x: level(preconditioner(x)),
            residual,
            forcing,
            _MOST_ITERATIONS,
        )
        return step - gradient / divisors

    def _with_l1(
        self,
        on: "kernels.Segments",
        taken: Callable[..., np.ndarray],
        point: Vector,
        gradient: np.ndarray,
        moments: np.ndarray,
        forcing: float,
        dtype: str,
    ) -> np.ndarray:
        """A coefficient may have no curvature in the sample, so its own gradient damps it."""
        problem, start = self._problem, taken(point.coef)
        thresholds = taken(self._penalty.thresholds(on.width))
        signs = np.sign(np.where(start != 0, start, -gradient)) * (thresholds > 0)
        slopes = gradient + signs * thresholds
        rates = taken(problem.statistics.sizes, 1.0) / faces.LONGEST_MOVE
        ridge = taken(self._ridge) + np.abs(slopes) * rates
        diagonal = segments.Diagonal(on, moments, ridge, problem.task.has_intercept)
        covariance = (
            self._bases.covariance(problem, False) if segments.has_basis(problem.columns) else None
        )

        def times(vector: np.ndarray) -> np.ndarray:
            product = self._times(vector.astype(dtype)).astype(np.float64, copy=False)
            product[on.starts[:-1]] *= problem.task.has_intercept
            return product

        step, self.is_solved = faces.minimise(
            on,
            times,
            ridge,
            segments.OnFace(diagonal, covariance).on,
            slopes,
            start,
            signs,
            forcing,
        )
        return step
