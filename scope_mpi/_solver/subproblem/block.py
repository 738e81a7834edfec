"""The Master's copy of the block. Its arrays are outputs × its size, in its columns' units."""

import itertools
from dataclasses import replace

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.gram import BlockColumns, GramWorker
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem.cholesky import Factor

_ENTRIES_A_REQUEST = 2_200_000  # one largest Gram matrix. It bounds a Worker's and MPI's memory
_SOLVED = 1e-4  # of the first squared residual; the block itself is no more exact
_MOST_ITERATIONS = 60  # each reads the whole block


class Block:
    def __init__(self, on: BlockColumns, outputs: int, dtype: str) -> None:
        self.on, self.outputs = on, outputs
        self._pairs = np.array(list(itertools.combinations(range(outputs), 2)) or [(0, 0)])
        self.grams = np.empty((len(self._pairs), on.size * (on.size + 1) // 2), dtype)
        self.dtype = dtype

    def collect(self, team: Team, workers: Handle, by_products: bool) -> None:
        count = max(_ENTRIES_A_REQUEST // max(self.grams.shape[1], 1), 1)
        for first in range(0, len(self._pairs), count):
            some = slice(first, first + count)
            arguments = self.on, self._pairs[some], by_products, self.dtype
            team.sum(workers, GramWorker.grams, *arguments, out=self.grams[some])

    def _diagonals(self) -> np.ndarray:
        return self.grams[:, np.cumsum(np.arange(1, self.on.size + 1)) - 1].astype(np.float64)

    def diagonal(self) -> np.ndarray:
        own = self._diagonals()
        if self.outputs == 1:
            return own
        found = np.zeros((self.outputs, self.on.size))
        np.add.at(found, self._pairs, own[:, None])
        return found

    def lower(self, chosen: np.ndarray, added: np.ndarray, dtype: str) -> np.ndarray:
        """The lower triangle on the entries of a mask, with `added` on its diagonal."""
        places = np.where(chosen, np.cumsum(chosen).reshape(chosen.shape) - 1, -1)
        square, used = np.zeros((int(chosen.sum()),) * 2, dtype), np.count_nonzero(chosen, axis=1)
        for (one, other), gram in zip(self._pairs, self.grams, strict=True):
            parts = {(one, one): 1, (other, other): 1} | ({(other, one): -1} if other else {})
            for (down, across), sign in parts.items():
                if used[down] and used[across]:
                    kernels.add_unpacked(gram, sign, places[down], places[across], square)
        square[np.diag_indices_from(square)] += added[chosen]
        return square

    def on_each_column(self) -> np.ndarray:
        """For softmax: the entries that join two classes on one column, as classes² × `size`."""
        found, (ones, others) = np.zeros((self.outputs, self.outputs, self.on.size)), self._pairs.T
        found[ones, others] = found[others, ones] = -self._diagonals()
        found[np.diag_indices(self.outputs)] = -found.sum(axis=1)
        return found

    def along(self, mixtures: np.ndarray) -> np.ndarray:
        """For softmax: packed, for each step that the classes take in the ratios of one row."""
        shares = np.subtract(*mixtures.T[self._pairs.T]).T ** 2
        return shares.astype(self.dtype) @ self.grams

    def times(self, vector: np.ndarray) -> np.ndarray:
        if self.outputs == 1:
            product = np.empty_like(vector)
            kernels.multiply_packed(self.grams[0], vector[0], product[0])
            return product
        product, part = np.zeros_like(vector), np.empty(self.on.size)
        for (one, other), gram in zip(self._pairs, self.grams, strict=True):
            kernels.multiply_packed(gram, vector[one] - vector[other], part)
            product[one] += part
            product[other] -= part
        return product


def summed(
    problem: Problem, grams: Handle, on: BlockColumns, dtype: str = "float64", outputs: int = 0
) -> Block:
    """With the curvatures that these `GramWorker`s hold, which are for all `outputs` by default."""
    sizes = replace(problem.sizes, outputs=outputs or problem.task.outputs)
    length = problem.columns.row_length_on(on.columns)
    block = Block(on, sizes.outputs, dtype)
    plan = sizes.block_in(dtype, len(on.columns), length)
    if on.size:
        block.collect(problem.team, grams, plan.by_products)
    return block


def at_margins(problem: Problem, on: BlockColumns) -> Block:
    """In float64, with the loss's curvatures at the Workers' margins."""
    grams = problem.team.create(GramWorker, problem.workers, problem.total_weight)
    problem.team.post(grams, GramWorker.take_curvatures)
    block = summed(problem, grams, on)
    problem.team.drop(grams)
    return block


class SoftmaxSolver:
    """Conjugate gradients, for a softmax block that is too large to factor.

    The preconditioner adds up exact solves, each for classes that move in fixed ratios: one class
    against all the others, or along an eigenvector of the classes' confusion. Those are for groups,
    such as all shoes against all clothes, which no row may hold apart on some columns.
    """

    def __init__(self, block: Block, ridge: np.ndarray, jitter: float) -> None:
        """May raise `LinAlgError`.

        The jitter is a share of each pair's diagonal. One of each class's would hold the groups.
        """
        self._block, count, size = block, block.outputs, block.on.size
        within = block.on_each_column()
        self._added = jitter * within
        self._added[np.diag_indices(count)] += ridge + jitter**2 * block.diagonal()
        confusion = within.sum(axis=2)
        groups = np.linalg.eigh(confusion + confusion.trace())[1].T[:-1]  # the last moves all alike
        mixtures = np.vstack([np.eye(count), groups])
        self._mixtures = mixtures = mixtures - mixtures.mean(axis=1, keepdims=True)
        self._factors, is_lower = [], np.tri(size, dtype=bool)
        for mixture, packed in zip(mixtures, block.along(mixtures), strict=True):
            square = np.zeros((size, size), block.dtype)
            square[is_lower] = packed
            square[np.diag_indices(size)] += mixture @ (mixture @ self._added)
            self._factors.append(Factor(square, size).packed(packed))

    def _preconditioned(self, residual: np.ndarray) -> np.ndarray:
        parts = zip(self._factors, self._mixtures @ residual, strict=True)
        return self._mixtures.T @ np.array([factor.solve(part) for factor, part in parts])

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """The answer adds up to 0 over the classes."""
        residual, (found, direction) = np.array(vector, order="C"), np.zeros((2, *vector.shape))
        first = before = 0.0
        for _ in range(_MOST_ITERATIONS):
            preconditioned = self._preconditioned(residual)
            size = kernels.dot(preconditioned, residual)
            first = first or size
            if not size > _SOLVED * first:
                break
            direction = preconditioned + (size / before if before else 0) * direction
            curved = self._block.times(direction) + np.einsum("klj,lj->kj", self._added, direction)
            length, before = size / kernels.dot(direction, curved), size
            found += length * direction
            residual -= length * curved
        return found
