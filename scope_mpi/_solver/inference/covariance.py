"""The coefficients' variances: the diagonal of A⁻¹·M·A⁻¹. docs/statistics.md has each A and M."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._base import blas
from scope_mpi._comm import threads
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.inference import clusters
from scope_mpi._solver.inference.basis import WEAK, Basis
from scope_mpi._solver.inference.inverse import (
    Pivoted,
    cleaned,
    is_identified,
    mirrored,
    sandwiched,
)
from scope_mpi._solver.inference.worker import InferenceWorker
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem import conjugate_gradients
from scope_mpi._solver.subproblem.block import Block, summed

# Of the mean curvature. A row with less is on its way to an infinite margin, so columns that rest
# on such rows separate them, and those rows must not make them look identified.
_AT_ASYMPTOTE = 1e-6
_WORTH_CORES = 1500  # columns
CANCELLED = 1e-14  # of the model-based variance: as with a column for each cluster, it is truly 0


@dataclass(frozen=True)
class Variances:
    """In the solver's columns. One that has none is NaN."""

    coef: np.ndarray
    intercept: float
    is_held: np.ndarray
    """By column: whether it is at a bound, and was taken as fixed."""
    dispersion: float | None
    clusters: int | None
    freedom: float
    """The rows, less the coefficients that they identify."""
    rank: int
    """Those coefficients."""


class Covariance:
    """For one output, with no L1."""

    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        point: Vector,
        kind: str,
        are_counts: bool,
        roles: list[str],
    ) -> None:
        """`roles` are those of the clusters' keys."""
        self._roles = roles
        self._problem, self._kind, team = problem, kind, problem.team
        self._is_held = ~penalty.is_active(point)[0]
        columns = np.flatnonzero(~self._is_held)
        self._on = own = problem.centring.block_on(columns)
        ridge = own.take(penalty.ridge(problem.width))[0]
        self._ridge = ridge * own.units**2 * problem.total_weight
        problem.set_margins(point)
        self._blocks = team.create(GramWorker, problem.workers, 1.0)
        self._workers = team.create(InferenceWorker, problem.workers, self._blocks, are_counts)

    def close(self) -> None:
        self._problem.team.drop(self._workers)
        self._problem.team.drop(self._blocks)

    def _block(self) -> Block:
        return summed(self._problem, self._blocks, self._on)

    def _lower(self, block: Block, added: np.ndarray | float = 0.0) -> np.ndarray:
        shape = 1, self._on.size
        return block.lower(np.ones(shape, bool), added + np.zeros(shape), "float64")

    def variances(self) -> Variances:
        problem, team, own = self._problem, self._problem.team, self._on
        totals = team.sum(self._workers, InferenceWorker.totals, out=np.empty(3))
        (rows, pearson, information), likelihood = totals, problem.task.loss.likelihood
        assert likelihood is not None
        usual = min(
            information / problem.total_weight, math.inf if likelihood.has_dispersion else 1
        )
        team.post(self._workers, InferenceWorker.leave_out, _AT_ASYMPTOTE * usual)
        found, rank, count = self._unscaled(pearson / rows) if own.size else (np.zeros(1), 0, None)
        freedom = float(rows - rank)
        room = freedom if freedom > 0 else math.nan
        dispersion = float(pearson / room) if likelihood.has_dispersion else None
        if self._kind == "model":
            found *= 1.0 if dispersion is None else dispersion
        else:
            found *= (rows if count is None else (rows - 1) * count / (count - 1)) / room
        coef = np.full(problem.width, np.nan)
        coef[own.columns] = found[own.has_intercept : -1] * own.scales**2
        intercept = float(found[-1]) if own.has_intercept else math.nan
        return Variances(coef, intercept, self._is_held, dispersion, count, freedom, int(rank))

    def _on_idle_cores(self) -> AbstractContextManager[None]:
        is_large = self._on.size >= _WORTH_CORES
        return blas.on_threads(threads.idle_beside_master(self._problem.team) if is_large else 1)

    def _factored(self, lower: np.ndarray, **limits: Any) -> Pivoted:
        with self._on_idle_cores():
            return Pivoted(lower, **limits)

    def _times(self, vector: np.ndarray) -> np.ndarray:
        """The product of the Gram matrix that `_block` would sum."""
        problem, own = self._problem, self._on
        step = own.put(problem.zero(), vector[None] * own.units)
        return own.take(conjugate_gradients.times(problem, self._blocks, step))[0] * own.units

    def _unscaled(self, dispersion: float) -> tuple[np.ndarray, int, int | None]:
        """In the block, and then the uncentred intercept's; the rank; and the clusters."""
        team, own = self._problem.team, self._on
        intercept = np.concatenate([np.ones(int(own.has_intercept)), -own.centres * own.scales])
        team.post(self._workers, InferenceWorker.take_curvatures, self._kind == "model")
        block = self._block()
        squares, factor = block.diagonal()[0], self._factored(self._lower(block), share=WEAK)
        means = np.pad(own.centres * own.scales, (int(own.has_intercept), 0))
        basis = Basis(factor, squares + squares[0] * means**2, self._times)
        products, rounding = basis.own_products, basis.rounding
        if len(basis.weak):
            del factor
            factor = self._factored(basis.of_gram(self._lower(block), products), rounding=rounding)
        rank, dependences = factor.rank, cleaned(basis.restored(factor.dependences()), squares)
        has_constant = own.centres[own.scales == 0].any()
        is_known = np.append(
            ~dependences.any(axis=1), is_identified(intercept, dependences) and not has_constant
        )
        del dependences
        if self._ridge.any():
            del factor
            pulled = products + self._ridge[:, None] * basis.replacements
            lower = basis.of_gram(self._lower(block, self._ridge), pulled)
            factor = self._factored(lower, rounding=rounding)
            del lower
        if self._kind == "model" and not self._ridge.any():
            found = np.zeros(own.size + 1)
            with self._on_idle_cores():
                for root in map(basis.restored, factor.roots()):
                    found[:-1] += np.einsum("ij,ij->i", root, root)
                    found[-1] += np.sum((intercept @ root) ** 2)
            return np.where(is_known, found, np.nan), rank, None
        with self._on_idle_cores():
            bread, count = basis.restored(factor.inverse()), None
        along = intercept @ bread
        plain = np.append(basis.diagonal(bread), along @ basis.of_functional(intercept))
        is_model = self._kind == "model"
        meat = mirrored(basis.of_gram(self._lower(block), products)) if is_model else None
        del block, factor
        if meat is None:
            meat, count, is_spread = self._gradients_variance(basis)
            is_known &= is_spread
        with self._on_idle_cores():
            found = np.append(sandwiched(bread, meat), along @ meat @ along)
        is_known &= found > CANCELLED * plain * (1 if is_model else dispersion)
        return np.where(is_known, found, np.nan), rank, count

    def _gradients_variance(self, basis: Basis) -> tuple[np.ndarray, int | None, np.ndarray]:
        """And the clusters; and, in `_unscaled`'s order, whether an entry rests on several.

        A column that only one cluster has, or one row, makes its own residuals add up to 0. So
        they can't show how far it is off. If all clusters but one have such a column, the same
        holds for the intercept, which is then that one's level.
        """
        problem, own, count = self._problem, self._on, None
        if self._kind == "robust":
            problem.team.post(self._workers, InferenceWorker.take_squared_slopes)
            lower = basis.of_gram(self._lower(self._block()), basis.products(self._times))
            meat, spread = mirrored(lower), problem.statistics.counts
        else:
            meat, count, spread = clusters.squares(
                problem, self._workers, own, basis.matrix(), self._roles
            )
        is_spread = spread[own.columns] > 1
        has_own_level = count is not None and (~is_spread & (own.scales > 0)).sum() >= count - 1
        return (
            meat,
            count,
            np.r_[np.ones(int(own.has_intercept), bool), is_spread, not has_own_level],
        )
