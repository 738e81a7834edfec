"""The Master's copy of the block. Its arrays are outputs × its size, in its columns' units."""

import itertools

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.gram import BlockColumns, GramWorker
from scope_mpi._solver.problem import Problem

_ENTRIES_A_REQUEST = 2_200_000  # one largest Gram matrix. It bounds a Worker's and MPI's memory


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

    def along(self, mixture: np.ndarray, added: np.ndarray) -> np.ndarray:
        """For softmax: the lower triangle for a step that the classes take in these ratios."""
        shares = np.subtract(*mixture[self._pairs.T]) ** 2
        square = np.zeros((self.on.size,) * 2, self.dtype)
        square[np.tri(len(square), dtype=bool)] = shares.astype(self.dtype) @ self.grams
        square[np.diag_indices_from(square)] += mixture**2 @ added
        return square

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


def summed(problem: Problem, grams: Handle, on: BlockColumns, dtype: str = "float64") -> Block:
    """With the curvatures that these `GramWorker`s hold."""
    length, block = (
        problem.columns.row_length_on(on.columns),
        Block(on, problem.task.outputs, dtype),
    )
    plan = problem.sizes.block_in(dtype, len(on.columns), length)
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
