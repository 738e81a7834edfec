"""The Master's copy of the block. Its vectors are outputs × the head's size, in its units."""

import itertools

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._kernels import kernels
from scope_mpi._solver.curvature.head import Head
from scope_mpi._solver.curvature.worker import BlockWorker

_ENTRIES_A_REQUEST = 2_200_000  # one largest Gram matrix. It bounds a Worker's and MPI's memory


class Block:
    def __init__(self, head: Head, outputs: int, dtype: str) -> None:
        self.head, self.outputs = head, outputs
        self._pairs = np.array(list(itertools.combinations(range(outputs), 2)) or [(0, 0)])
        self.grams = np.empty((len(self._pairs), head.size * (head.size + 1) // 2), dtype)
        self.dtype = dtype

    def collect(self, team: Team, workers: Handle, by_products: bool) -> None:
        count = max(_ENTRIES_A_REQUEST // max(self.grams.shape[1], 1), 1)
        for first in range(0, len(self._pairs), count):
            some = slice(first, first + count)
            arguments = self.head, self._pairs[some], by_products, self.dtype
            team.sum(workers, BlockWorker.grams, *arguments, out=self.grams[some])

    def _diagonals(self) -> np.ndarray:
        return self.grams[:, np.cumsum(np.arange(1, self.head.size + 1)) - 1].astype(np.float64)

    def diagonal(self) -> np.ndarray:
        own = self._diagonals()
        if self.outputs == 1:
            return own
        found = np.zeros((self.outputs, self.head.size))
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

    def between_classes(self) -> np.ndarray:
        """For softmax: the traces of the block's parts, classes × classes."""
        links = np.zeros((self.outputs, self.outputs))
        links[tuple(self._pairs.T)] = self._diagonals().sum(axis=1)
        links += links.T
        return np.diag(links.sum(axis=1)) - links

    def along(self, mixture: np.ndarray, added: np.ndarray) -> np.ndarray:
        """For softmax: the lower triangle for a step that the classes take in these proportions."""
        shares = np.subtract(*mixture[self._pairs.T]) ** 2
        square = np.zeros((self.head.size,) * 2, self.dtype)
        square[np.tri(len(square), dtype=bool)] = shares.astype(self.dtype) @ self.grams
        square[np.diag_indices_from(square)] += mixture**2 @ added
        return square

    def times(self, vector: np.ndarray) -> np.ndarray:
        """For softmax."""
        product, part = np.zeros_like(vector), np.empty(self.head.size)
        for (one, other), gram in zip(self._pairs, self.grams, strict=True):
            kernels.multiply_packed(gram, vector[one] - vector[other], part)
            product[one] += part
            product[other] -= part
        return product
