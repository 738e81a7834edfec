"""Separate outputs under L2, solved a block at a time, so that they share each read of the rows.

Each output has its own steps, its own search and its own gap. One that is not certified here goes
on alone, by the steps of `master.py`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.certificate.stopping import Reason
from scope_mpi._solver.master import Solution
from scope_mpi._solver.passes.outputs import OutputTiles
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.rounding import ROUNDING
from scope_mpi._solver.subproblem import segments
from scope_mpi._solver.subproblem.output_sums import OutputPasses, OutputSums
from scope_mpi._solver.subproblem.tiled import NOISE_IN

STEP = "together"
Report = Callable[[list[Solution]], None]

_MOST_ROUNDS, _MOST_ITERATIONS = 60, 100
_MOST_IDLE = 4  # rounds of an output that do nothing for its gap or its objective
_FORCING = 1e-4, 0.05  # of the squared residual: its least and its most
_GOALS_SHARE = 0.5  # of the tolerance
# Newton's step overshoots where a row is far on the flat side of its loss. So at first, a row's
# curvature is at least this share of its slope; and later, in step with what the last round gained.
_WARY, _WARY_A_GAIN = 0.2, 0.6
_GRAMS_ROUNDING = 1e-14  # of a product of two columns' sizes


def _shares_gram(problem: Problem) -> bool:
    return problem.task.loss.has_constant_curvature and segments.has_basis(problem.columns)


class Together:
    """For one problem, whose task stands for all the outputs of its fold."""

    def __init__(self, problem: Problem, bases: segments.Bases) -> None:
        self._problem, self._passes, self._bases = problem, OutputPasses(problem), bases
        self._starts: dict[range, OutputSums] = {}
        self._inverse: tuple[Penalty, np.ndarray] | None = None

    def close(self) -> None:
        self._passes.close()

    def solve(
        self,
        block: range,
        penalty: Penalty,
        starts: list[Vector | None],
        limits: tuple[float, int],
        report: Report,
    ) -> tuple[list[Solution], tuple[np.ndarray, float] | None]:
        """With no start, an output starts from its best constant. Also returns the fold's sums."""
        problem, passes, (tol, max_rounds) = self._problem, self._passes, limits
        means = passes.choose(block)
        start = Vector(np.zeros((len(block), problem.width)), problem.best_constants(means))
        if _shares_gram(problem):
            sums, rounds = self._by_gram(block, start, penalty), np.ones(len(block), int)
            is_proved = np.ones(len(block), bool)
        else:
            for k, given in enumerate(starts):
                if given is not None:
                    start.coef[k] = given.coef[0]
                    start.intercept[k] = passes.centred(given).intercept[0]
            run = _Rounds(passes, penalty, self._bases, start, tol, problem.have_optima(means))
            while run.is_open.any() and run.count < min(max_rounds, _MOST_ROUNDS):
                report(self._solutions(run.sums, run.rounds, np.zeros(len(block), bool)))
                run.advance()
            sums, rounds, is_proved = run.sums, run.rounds, run.is_exact
        is_done = is_proved & (sums.gap <= tol * sums.objective) & problem.have_optima(means)
        report(solutions := self._solutions(sums, rounds, is_done))
        if problem.task.fold is None:
            return solutions, None
        return solutions, passes.held_out(Vector(sums.coef, sums.intercept))

    def _solutions(
        self, sums: OutputSums, rounds: np.ndarray, is_done: np.ndarray
    ) -> list[Solution]:
        whole = self._passes.uncentred(Vector(sums.coef, sums.intercept))
        figures = zip(
            is_done.tolist(),
            rounds.tolist(),
            sums.objective.tolist(),
            sums.gap.tolist(),
            strict=True,
        )
        return [
            Solution(
                Vector(whole.coef[k : k + 1], whole.intercept[k : k + 1]),
                Reason.CONVERGED if done else None,
                count,
                STEP,
                objective,
                gap,
                {},
            )
            for k, (done, count, objective, gap) in enumerate(figures)
        ]

    def _by_gram(self, block: range, start: Vector, penalty: Penalty) -> OutputSums:
        """Least squares: one Gram matrix, and one gradient of each output, serve every penalty.

        They also give the gradient at the solution. Its gap allows for their rounding.
        """
        problem, passes = self._problem, self._passes
        if block not in self._starts:
            self._starts[block] = passes.sums(start, penalty, "float64", None)
        first, ridge = self._starts[block], penalty.ridge(problem.width).coef[0]
        hessian = self._bases.covariance(problem, is_exact=True) + np.diag(ridge)
        if not self._inverse or self._inverse[0] is not penalty:
            units = np.outer(*[hessian.diagonal() ** -0.5] * 2)
            jitter = _GRAMS_ROUNDING * np.eye(len(hessian))
            self._inverse = penalty, np.linalg.inv(hessian * units + jitter) * units
        means = (problem.statistics.moments.mean - passes.centres) * problem.task.has_intercept
        gradient = first.gradient - np.outer(first.imbalance, means)
        coef = -gradient @ self._inverse[1]
        left = gradient + coef @ hessian
        objective = (
            first.objective
            - first.imbalance**2 / 2
            + np.einsum("kj,kj->k", coef, gradient + left) / 2
        )
        sizes = np.sqrt(passes.squares)
        reach = np.abs(coef) @ sizes + np.sqrt(2 * first.objective) + np.abs(first.intercept)
        longest = np.sqrt((left**2 / ridge).sum(axis=1))
        longest += _GRAMS_ROUNDING * reach * np.sqrt((passes.squares / ridge).sum())
        lost = _GRAMS_ROUNDING * (reach - np.abs(first.intercept)) * reach
        intercept = first.intercept - first.imbalance - coef @ means
        gap = longest**2 / 2 + lost + ROUNDING * objective
        return replace(
            first, coef=coef, intercept=intercept, objective=np.maximum(objective, 0), gap=gap
        )


class _Rounds:
    """Newton's method, by conjugate gradients. An output whose step fails tries a shorter one."""

    def __init__(
        self,
        passes: OutputPasses,
        penalty: Penalty,
        bases: segments.Bases,
        start: Vector,
        tol: float,
        is_open: np.ndarray,
    ) -> None:
        self._passes, self._penalty, self._bases, self._tol = passes, penalty, bases, tol
        self._problem = problem = passes.problem
        self._inner = self._dtype = passes.first_dtype
        """Of the curvatures, and of the passes."""
        self._most_wary = _WARY * problem.task.loss.link.has_asymptote
        self._wariness = self._most_wary * np.where(start.coef.any(axis=1), 0.3, 1.0)
        self._ridge = penalty.ridge(problem.width).coef[0]
        self._ridges = np.tile(np.append(0, self._ridge).astype(self._inner), start.outputs)
        self._step = np.zeros((start.outputs, problem.width + 1), self._inner)
        self._has_failed, self._idle = np.zeros(start.outputs, bool), np.zeros(start.outputs, int)
        self.sums, self.count, self.rounds = self._sums(start), 0, np.zeros(start.outputs, int)
        self.is_exact = np.full(start.outputs, self._dtype == "float64")
        self.is_open = is_open & ~self._is_certified

    @property
    def _is_certified(self) -> np.ndarray:
        return self.is_exact & (self.sums.gap <= self._tol * self.sums.objective)

    def _sums(self, point: Vector) -> OutputSums:
        wariness = self._wariness if self._dtype == self._inner else None
        return self._passes.sums(point, self._penalty, self._dtype, wariness)

    def _newton_steps(self, chosen: np.ndarray) -> np.ndarray:
        """For these outputs alone, so that the last few cost little."""
        problem, sums, tiles = self._problem, self.sums, self._passes.tiles
        rows, has_intercept = problem.columns.rows, problem.task.has_intercept
        on = kernels.Segments(len(chosen), problem.width)
        moments, ridges = np.empty((2, on.size), self._inner), self._ridges[: on.size]
        problem.team.sum(tiles, OutputTiles.moments, chosen, rows, out=moments)
        diagonal = segments.Diagonal(on, moments, ridges, has_intercept)
        preconditioner: segments.Operator = diagonal
        if segments.has_basis(problem.columns):
            basis = self._bases.of(problem, self._ridge, float(diagonal.weights.mean()))
            preconditioner = segments.Kronecker(diagonal, basis, self._ridge, None)

        def times(vector: np.ndarray) -> np.ndarray:
            product = problem.team.sum(tiles, OutputTiles.times, vector, out=np.empty_like(vector))
            product *= 1 / rows
            return product

        residual = np.empty(on.size, self._inner)
        for own, k in zip(residual.reshape(on.outputs, -1), chosen, strict=True):
            own[0] = -sums.imbalance[k]
            np.negative(sums.gradient[k], out=own[1:])
        distances = np.nan_to_num(sums.estimate / sums.objective)[chosen]
        enough = np.nan_to_num(_GOALS_SHARE * self._tol / 10 / distances)
        wanted = _FORCING[0] if problem.task.loss.has_constant_curvature else np.sqrt(distances)
        forcing = np.clip(np.maximum(wanted, enough), *_FORCING)
        step = segments.solve(
            on, times, ridges, preconditioner, residual, forcing, _MOST_ITERATIONS
        )[0]
        firsts = on.starts[:-1]
        step[firsts] += residual[firsts] * diagonal.rates[firsts]  # the gap needs this one exact
        return step.reshape(on.outputs, -1)

    def advance(self) -> None:
        before, noise = self.sums, NOISE_IN["float64" if self.is_exact.all() else "float32"]
        is_far = before.estimate > _GOALS_SHARE * self._tol * before.objective
        is_new = self.is_open & ~self._has_failed & (is_far | self.is_exact)
        self._step *= (self._has_failed & self.is_open)[:, None] / np.float32(3)
        if is_new.any():
            self._step[is_new] = self._newton_steps(np.flatnonzero(is_new))
        intercept = before.intercept + self._step[:, 0]
        if not self._step.any():  # only the proof is left, for which the slopes must add up to 0
            rounded = before.intercept.astype(self._dtype)
            balanced = rounded - np.nan_to_num(before.imbalance / before.curvature)
            intercept = np.where(self.is_open, balanced, intercept)
            self._dtype = "float64"
        after = self._sums(Vector(before.coef + self._step[:, 1:], intercept))
        gains = np.nan_to_num(before.objective / after.objective - 1, nan=-1.0)
        is_taken = self.is_open & (gains >= -noise)
        is_better = is_taken & ((gains > noise) | (after.gap < before.gap / 2))
        self._idle = np.where(is_better, 0, self._idle + (is_new & is_taken) + (~is_taken) * 0.5)
        self.sums, self._has_failed = after.where(is_taken, before), ~is_taken
        self.is_exact = np.where(is_taken, self._dtype == "float64", self.is_exact)
        self._wariness = np.where(
            is_taken, np.clip(_WARY_A_GAIN * gains, 0, self._most_wary), self._most_wary
        )
        self.count, self.rounds = self.count + 1, self.rounds + self.is_open
        if (self.is_open & (self._idle >= _MOST_IDLE / 2)).any():
            self._dtype = "float64"
        self.is_open &= ~self._is_certified & (self._idle < _MOST_IDLE)
