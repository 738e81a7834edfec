"""Solving with a softmax block that is too large to factor, by conjugate gradients.

The preconditioner adds up exact solves, each for one class moving against all the others.
"""

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._solver.subproblem.block import Block
from scope_mpi._solver.subproblem.cholesky import Factor

_SOLVED = 1e-4  # of the first squared residual; the block itself is no more exact
_MOST_ITERATIONS = 60  # each reads the whole block


class SoftmaxSolver:
    def __init__(self, block: Block, added: np.ndarray) -> None:
        """`added` is on the block's diagonal. May raise `LinAlgError`."""
        self._block, self._added = block, added
        self._mixtures = np.eye(block.outputs) - 1 / block.outputs
        self._factors = [
            Factor(block.along(mixture, added), block.on.size).packed()
            for mixture in self._mixtures
        ]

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
            curved = self._block.times(direction) + self._added * direction
            length, before = size / kernels.dot(direction, curved), size
            found += length * direction
            residual -= length * curved
        return found
