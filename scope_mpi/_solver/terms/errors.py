"""The variance of the block's gradient, by rows or by clusters, with the effects projected out."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._kernels import term_rows
from scope_mpi._solver.inference import clusters
from scope_mpi._solver.terms.newton import System
from scope_mpi._solver.terms.problem import TermProblem
from scope_mpi._solver.terms.worker import TermWorker, tiles

_VALUES_A_RANGE = 1 << 23
_SAME = 1e-9  # two hashes that are scaled to below 1


class ScoreWorker(Served):
    """A row's score is its term of the gradient, once the effects are projected out of its x."""

    def __init__(self, context: WorkerContext, worker: TermWorker, explained: np.ndarray) -> None:
        self._context, self._worker, self._explained = context, worker, explained
        self._slopes, self._rows = worker.weights * worker.slopes(), np.flatnonzero(worker.weights)
        self._block = worker.parts.block

    def _sums(self, rows: np.ndarray, places: np.ndarray, count: int, by: np.ndarray) -> np.ndarray:
        out = np.zeros((count, self._block))
        self._worker.rows.add_projected(rows, places, by, self._explained, out)
        self._context.tick()
        return out

    def squares(self) -> np.ndarray:
        """Σ score·scoreᵀ, where a row that stands for several counts as that many."""
        copies, total = self._worker.copies(), np.zeros((self._block,) * 2)
        factors = self._slopes / np.sqrt(np.where(copies > 0, copies, 1))
        for rows in (self._rows[some] for some in tiles(len(self._rows), self._block)):
            tile = self._sums(rows, np.arange(len(rows)), len(rows), factors)
            total += tile.T @ tile
        return total

    def take_clusters(self, roles: list[str]) -> None:
        worker = self._worker
        self._keys = worker.in_order(worker.examples.rows.hashed_keys(*roles))[self._rows]

    def between(self, low: int, high: int) -> list[np.ndarray]:
        """The clusters' hashes from `low` to `high`, both included, and their sums of scores."""
        is_in = (self._keys >= np.uint64(low)) & (self._keys <= np.uint64(high))
        keys, places = term_rows.numbered(self._keys[is_in])
        return [keys, self._sums(self._rows[is_in], places, len(keys), self._slopes)]

    def _marks(self, effect: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's level, and a number for its cluster."""
        return self._worker.rows.codes[self._rows, effect], (self._keys >> np.uint64(12)) / 2.0**52

    def mark_sums(self) -> np.ndarray:
        parts = self._worker.parts
        each = (np.bincount(*self._marks(effect), parts.levels) for effect in parts.absorbed)
        return sum(each, np.zeros(parts.levels))

    def mark_spreads(self, means: np.ndarray) -> list[float]:
        """For each absorbed effect: how far a row's mark is from its level's mean, at most."""
        each = map(self._marks, self._worker.parts.absorbed)
        return [float(np.abs(marks - means[codes]).max(initial=0)) for codes, marks in each]


@dataclass(frozen=True)
class Meat:
    """The variance of the gradient, before any correction for a small sample."""

    square: np.ndarray
    clusters: int | None = None
    """The fewer, if there are two ways."""
    nested: int = 0
    """The parameters of the absorbed effects whose levels each lie within one cluster."""


class Scores:
    def __init__(self, problem: TermProblem, system: System) -> None:
        self._problem, self._team, coordinates = problem, problem.team, problem.coordinates
        self._turn, explained = coordinates.to_workers.T, system.explained
        if (
            coordinates.curves
        ):  # the Workers' columns are the coefficients, and not their differences
            explained = explained @ np.linalg.pinv(coordinates.to_workers.toarray())
        self._workers = self._team.create(
            ScoreWorker, problem.workers, np.ascontiguousarray(explained)
        )

    def _turned(self, square: np.ndarray) -> np.ndarray:
        return self._turn @ (self._turn @ square).T

    def robust(self) -> Meat:
        out = np.empty((self._problem.parts.block,) * 2)
        return Meat(self._turned(self._team.sum(self._workers, ScoreWorker.squares, out=out)))

    def _of_clusters(self, rows: int) -> tuple[np.ndarray, int]:
        """A cluster's rows may lie on any Workers, so their sums are added before the squaring."""
        block = self._problem.parts.block
        total, count, ranges = np.zeros((block, block)), 0, rows * block // _VALUES_A_RANGE + 1
        for low, high in itertools.pairwise(2**64 * k // ranges for k in range(ranges + 1)):
            answers = self._team.gather(self._workers, ScoreWorker.between, low, high - 1)
            keys, sums = map(np.concatenate, zip(*answers, strict=True))
            distinct, places = term_rows.numbered(keys)
            ones = np.ones(len(keys)), places, np.arange(len(keys) + 1)
            sums = sp.csc_matrix(ones, (len(distinct), len(keys))) @ sums
            total, count = total + sums.T @ sums, count + len(distinct)
        return total, count

    def _are_nested(self) -> np.ndarray:
        problem = self._problem
        sums = self._team.sum(
            self._workers, ScoreWorker.mark_sums, out=np.empty(problem.parts.levels)
        )
        means = sums / np.maximum(problem.counts, 1)
        spreads = self._team.gather(self._workers, ScoreWorker.mark_spreads, means)
        return np.max(spreads, axis=0) <= _SAME

    def clustered(self, roles: list[str], rows: int) -> Meat:
        levels = np.array(self._problem.absorbed_levels(), int)
        total, counts, is_nested = 0.0, list[int](), np.zeros(len(levels), bool)
        for sign, own in clusters.ways(roles):
            self._team.post(self._workers, ScoreWorker.take_clusters, own)
            square, count = self._of_clusters(rows)
            total, counts = total + sign * square, [*counts, count]
            if len(levels) and sign > 0:
                is_nested |= self._are_nested()
        return Meat(
            self._turned(np.asarray(total)), min(counts), int((levels[is_nested] - 1).sum())
        )
