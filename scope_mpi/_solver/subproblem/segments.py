"""Newton's equations for many outputs, by conjugate gradients. The vectors are on `Segments`.

An output's curved rows have a mean of their own, which is far from that of all rows. So both
preconditioners first centre the columns on it, for each output.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._solver.columns.order import Columns
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem import block

Operator = Callable[[np.ndarray], np.ndarray]

_SAMPLED = 12  # rows for each column, in a covariance that only preconditions
_WIDEST_BASIS = {True: 2048, False: 512}  # by whether the rows are dense
_DRIFT = 1e4  # of the ridge's strength: a basis loses about so many of its digits
_GAPS_SLACK = 4  # times the forcing
_LARGEST_INVERSES = 3e7  # entries of all outputs' blocks on a face
_JITTER = 0.01  # of a correlation matrix's diagonal
_TINY = 1e-30
_OWN_SCALE = 0.35  # a power of the diagonals' ratio: 0.5 would match them, but not the correlations
_COUPLED = 0.9  # of the couplings: the outputs' blocks differ too much for all of them


class Diagonal:
    """The Hessian's, about those means."""

    def __init__(
        self, on: "kernels.Segments", moments: np.ndarray, ridge: np.ndarray, has_intercept: bool
    ) -> None:
        """It overwrites the `moments`, which are Σ h·x and Σ h·x²."""
        self.on, (sums, squares), firsts = on, moments, on.starts[:-1]
        self.weights = (sums[firsts] + ridge[firsts]).astype(np.float64)
        """The intercepts' curvatures."""
        inverses = has_intercept / np.where(self.weights > _TINY, self.weights, np.inf)
        self.means = np.zeros_like(sums)
        on.add(self.means, 0 * inverses, inverses, sums)
        self.means[firsts] = 0
        squares *= 1 + 100 * np.finfo(squares.dtype).eps  # what the subtraction may lose
        squares -= np.multiply(sums, self.means, out=sums)
        np.maximum(squares, 0, out=squares)
        squares += ridge
        self.rates = np.reciprocal(np.maximum(squares, _TINY, out=squares), out=squares)
        self.rates[firsts] = inverses

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        found = np.empty_like(residual)
        self.on.precondition(residual, self.means, self.rates, found)
        return found


def _covariance(problem: Problem, is_exact: bool) -> np.ndarray:
    """Of the columns, about their means if there is an intercept."""
    on = problem.centring.block_on(np.arange(problem.width))
    grams = problem.team.create(GramWorker, problem.workers, problem.total_weight)
    stride = 1 if is_exact else max(problem.columns.rows // (_SAMPLED * max(problem.width, 200)), 1)
    problem.team.post(grams, GramWorker.take_plain_rows, stride)
    dtype = "float64" if is_exact or on.size <= 256 else "float32"
    own = block.summed(problem, grams, on, dtype, outputs=1)
    problem.team.drop(grams)
    lower = own.lower(np.ones((1, on.size), bool), np.zeros((1, on.size)), "float64")
    square = lower + np.tril(lower, -1).T
    if on.has_intercept:
        square = square[1:, 1:] - np.outer(square[0, 1:], square[0, 1:] / (square[0, 0] or 1))
    spreads = problem.statistics.spreads
    if not is_exact:  # a column that the sample has missed is not flat
        lacking = np.maximum(1 * (spreads > 0) - square.diagonal(), 0)
        square[np.diag_indices_from(square)] += (
            lacking + 100 * np.finfo(dtype).eps * len(square) ** 0.5
        )
    return square * np.outer(np.sqrt(spreads), np.sqrt(spreads))


class Basis:
    """Directions in which both the columns' covariance and the ridge are diagonal."""

    def __init__(self, covariance: np.ndarray, ridge: np.ndarray, curvature: float) -> None:
        """It is most exact for outputs with about this mean curvature."""
        whole = curvature * covariance + np.diag(ridge)
        units = 1 / np.sqrt(whole.diagonal())
        whole = whole * np.outer(units, units) + np.eye(len(whole)) * 1e-15 * len(whole)
        inverse = np.linalg.inv(np.linalg.cholesky(whole)) * units
        shares, turn = np.linalg.eigh((inverse * ridge) @ inverse.T)
        self.directions, self.ridge, self.variances = inverse.T @ turn, ridge, covariance.diagonal()
        self.of_ridge = np.clip(shares, 1e-16, 1)
        self.of_rows = np.maximum(1 - shares, 0) / curvature


def has_basis(columns: Columns) -> bool:
    return columns.width <= _WIDEST_BASIS[columns.dense]


class Bases:
    """Keeps one for all the penalties of a path, while they are about as strong."""

    def __init__(self) -> None:
        self._covariances: dict[bool, np.ndarray] = {}
        self._basis: Basis | None = None

    def covariance(self, problem: Problem, is_exact: bool) -> np.ndarray:
        if is_exact not in self._covariances:
            self._covariances[is_exact] = _covariance(problem, is_exact)
        return self._covariances[is_exact]

    def of(self, problem: Problem, ridge: np.ndarray, curvature: float) -> Basis:
        basis = self._basis
        if not (basis and 1 / _DRIFT < ridge.sum() / basis.ridge.sum() < _DRIFT):
            self._basis = basis = Basis(self.covariance(problem, False), ridge, curvature)
        return basis


class Kronecker:
    """The Hessian is taken for the product of a matrix on the outputs and the covariance.

    Each output's columns are then scaled toward its own diagonal: in pictures of shoes, the upper
    pixels do not vary.
    """

    def __init__(
        self, diagonal: Diagonal, basis: Basis, ridge: np.ndarray, couplings: np.ndarray | None
    ) -> None:
        """`ridge` is a multiple of the basis's. `couplings` are `ClassDraws`', if known."""
        outputs, dtype, weights = diagonal.on.outputs, diagonal.rates.dtype, diagonal.weights
        means, rates = (x.reshape(outputs, -1) for x in (diagonal.means, diagonal.rates))
        modelled = (weights[:, None] * basis.variances + ridge) * rates[:, 1:]
        self._means, self._scales = means[:, 1:], (modelled**_OWN_SCALE).astype(dtype)
        self._turn, self._inverses = None, rates[:, :1]
        if couplings is not None:
            weights, turn = np.linalg.eigh(np.diag(weights) - _COUPLED * couplings)
            weights = np.maximum(weights, 1e-12 * weights[-1] + _TINY)
            self._turn = turn.astype(dtype)
            self._inverses = (rates[:, 0].any() / weights[:, None]).astype(dtype)
        of_ridge = ridge.sum() / basis.ridge.sum() * basis.of_ridge
        self._rates = (1 / (weights[:, None] * basis.of_rows + of_ridge)).astype(dtype)
        self._directions = basis.directions.astype(dtype)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        found, turn = residual.reshape(len(self._rates), -1).copy(), self._turn
        centred = found[:, 1:] - found[:, :1] * self._means
        found[:, 1:] = (centred * self._scales) @ self._directions
        found = found if turn is None else turn.T @ found
        found[:, 1:] *= self._rates
        found[:, :1] *= self._inverses
        found = found if turn is None else turn @ found
        found[:, 1:] = found[:, 1:] @ self._directions.T * self._scales
        found[:, 0] -= np.einsum("kj,kj->k", found[:, 1:], self._means)
        return found.reshape(-1)


class OnFace:
    """For some of the entries: the diagonal, and the columns' correlations if they are known."""

    def __init__(self, diagonal: Diagonal, covariance: np.ndarray | None) -> None:
        self.diagonal, self._correlations = diagonal, None
        if covariance is not None and (np.diff(diagonal.on.starts) ** 2).sum() <= _LARGEST_INVERSES:
            deviations = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
            self._correlations = covariance / np.outer(deviations, deviations)
            np.fill_diagonal(self._correlations, 1 + _JITTER)

    def on(self, is_free: np.ndarray) -> Operator:
        on = self.diagonal.on
        means, rates = self.diagonal.means * is_free, self.diagonal.rates * is_free
        inverses, roots, firsts = [], np.sqrt(rates), on.starts[:-1]
        if self._correlations is not None and on.columns is not None:
            for start, stop in pairwise(on.starts.tolist()):
                places = start + 1 + np.flatnonzero(is_free[start + 1 : stop])
                own = on.columns[places] - 1
                inverse = np.linalg.inv(self._correlations[np.ix_(own, own)])
                inverses.append((places, inverse * np.outer(roots[places], roots[places])))

        def preconditioned(residual: np.ndarray) -> np.ndarray:
            found = np.empty_like(residual)
            on.precondition(residual, means, rates, found)
            if inverses:
                centred = residual - means * residual[firsts].repeat(np.diff(on.starts))
                for places, inverse in inverses:
                    found[places] = inverse @ centred[places]
                found[firsts] = (residual * rates)[firsts] - on.dots(found, means)
            return found

        return preconditioned


def solve(
    on: "kernels.Segments",
    times: Operator,
    ridge: np.ndarray,
    preconditioned: Operator,
    residual: np.ndarray,
    forcing: np.ndarray | float,
    most: int,
    is_for_gap: bool = True,
) -> tuple[np.ndarray, bool]:
    """The step, and whether all are done. `residual` starts as −gradient, and is overwritten.

    An output is done when its squared residual has fallen to its share `forcing`. With one share
    for all, the outputs are coupled, and are solved as one. If it `is_for_gap`, the residual must
    also have fallen as the duality gap measures it, which counts stiff columns for more.
    """
    ones, step = np.ones(on.outputs), np.zeros_like(residual)

    def total(sums: np.ndarray) -> np.ndarray:
        return sums if np.ndim(forcing) else ones * sums.sum()

    def gap() -> np.ndarray:
        return total(on.gaps(residual, ridge)) if is_for_gap else 0 * ones

    direction = preconditioned(residual)
    sizes = total(on.dots(direction, residual))
    goals, gaps = forcing * sizes, _GAPS_SLACK * forcing * gap()
    for _ in range(most):
        if not (is_open := (sizes > goals) | ((sizes > 0) & (gap() > gaps))).any():
            return step, True
        product = times(direction)
        curvatures = total(on.curve(product, ridge, direction))
        is_open &= curvatures > 0
        lengths = np.where(is_open, sizes / curvatures, 0)
        on.add(step, ones, lengths, direction)
        on.add(residual, ones, -lengths, product)
        turned, before = preconditioned(residual), sizes
        sizes = np.where(is_open, total(on.dots(turned, residual)), 0)
        on.add(direction, np.where(is_open, sizes / before, 1), 1.0 * is_open, turned)
    return step, False
