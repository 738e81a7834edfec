"""The variances of Cox regression's coefficients, as R's survival package has them."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from scope_mpi._comm.team import Handle, Served, WorkerContext
from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.inference import clusters
from scope_mpi._solver.passes.examples import Examples
from scope_mpi._solver.survival.likelihood import PartialLikelihood, Visit
from scope_mpi._solver.survival.newton import independent_columns
from scope_mpi._solver.survival.passes import CoxWorker


class ScoreWorker(Served):
    def __init__(self, context: WorkerContext, worker: CoxWorker, examples: Examples) -> None:
        self._worker, self._rows, self._places = (
            worker,
            examples.rows,
            list[tuple[np.ndarray, int]](),
        )

    def own_clusters(self, roles: list[str]) -> np.ndarray:
        self._keys = self._rows.hashed_keys(*roles)
        return np.unique(self._keys[self._worker.weights > 0])

    def number_clusters(self, keys: np.ndarray) -> None:
        self._places.append((np.minimum(keys.searchsorted(self._keys), len(keys) - 1), len(keys)))

    def sums(self, table: np.ndarray, means: np.ndarray, are_counts: bool) -> np.ndarray:
        """Of the rows' scores along the last step, by cluster; or else of their squares."""
        scores, weights = self._worker.scores_along(table, means), self._worker.weights
        if self._places:
            each = [np.bincount(places, scores, count) for places, count in self._places]
            return np.concatenate(each, dtype=np.float64)
        return np.array(
            [np.sum(scores**2 / (np.where(weights > 0, weights, 1) if are_counts else 1))]
        )


class Sandwich:
    """A coefficient's variance is the spread of the rows' scores along a column of the bread."""

    def __init__(
        self, likelihood: PartialLikelihood, examples: Handle, roles: Sequence[str]
    ) -> None:
        self._likelihood, team = likelihood, likelihood.team
        self._workers, signs, counts = (
            team.create(ScoreWorker, likelihood.workers, examples),
            [],
            [],
        )
        for sign, own in clusters.ways(roles):
            keys = np.unique(
                np.concatenate(team.gather(self._workers, ScoreWorker.own_clusters, own))
            )
            team.post(self._workers, ScoreWorker.number_clusters, keys)
            signs.append(sign)
            counts.append(len(keys))
        self._signs, self.clusters = np.repeat(signs, counts), min(counts, default=None)

    def variance(self, at: Visit, bends: np.ndarray, step: np.ndarray, are_counts: bool) -> float:
        likelihood, sets = self._likelihood, self._likelihood.sets
        sums = likelihood.aim(at, step)
        given = sets.change(at.hazards, bends, sums), sets.event_means(at.hazards, sums), are_counts
        out = np.empty(len(self._signs) or 1)
        likelihood.team.sum(self._workers, ScoreWorker.sums, *given, out=out)
        return float(self._signs @ out**2 if len(self._signs) else out[0])


def variances(
    likelihood: PartialLikelihood,
    penalty: Penalty,
    at: Visit,
    is_moved: np.ndarray,
    sandwich: Sandwich | None,
    are_counts: bool,
) -> np.ndarray:
    """For each of the solver's columns. One that is not moved, or not identified, has NaN."""
    found, columns = np.full(len(at.coef), np.nan), np.flatnonzero(is_moved)
    if not len(columns):
        return found
    hessian, ridge = likelihood.hessian(at, columns, is_exact=True), penalty.ridge_of(columns)
    is_known = independent_columns(likelihood, hessian, columns)
    is_kept = is_known | (ridge > 0)
    if not is_kept.any():
        return found
    columns, hessian = columns[is_kept], hessian[np.ix_(is_kept, is_kept)]
    factor = scipy.linalg.cho_factor(hessian + np.diag(ridge[is_kept]))
    bread = scipy.linalg.cho_solve(factor, np.eye(len(columns)))
    if sandwich is None:
        own = np.einsum("ij,ij->i", bread @ hessian, bread) if ridge.any() else bread.diagonal()
        found[columns] = own / likelihood.weight
    else:
        bends, step = likelihood.sets.bends(at.hazards), np.zeros(len(found))
        for column, row in zip(columns, bread, strict=True):
            step[columns] = row / likelihood.weight
            found[column] = sandwich.variance(at, bends, step.copy(), are_counts)
    found[columns[~is_known[is_kept]]] = np.nan
    return np.where(found > 0, found, np.nan)
