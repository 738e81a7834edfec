"""A Worker's rows as the solver sees them: a matrix, labels, weights and offsets."""

from collections.abc import Iterator

import numpy as np

from scope_mpi._comm.team import Seat, Served
from scope_mpi._data import matrix
from scope_mpi._data.loading import Share
from scope_mpi._data.rows import Csr
from scope_mpi._kernels import kernels

MAX_CLASSES = 1000


class Examples(Served):
    def __init__(self, seat: Seat, share: Share) -> None:
        self.seat, self.rows = seat, share.rows
        self.weights = self.rows.column("weights", 1.0)
        self.offsets = self.rows.column("offsets", 0.0)
        self.counts = np.zeros(0, np.int32)
        self._build(self.rows.width)

    def _build(self, width: int) -> None:
        blocks = [batch.X for batch in self.rows.batches]
        self.matrix, self._spans = matrix.build(blocks, width)
        self.values = sum(block.size for block in blocks)

    def spans(self) -> Iterator[matrix.Span]:
        """One pass over the rows."""
        for span in self._spans:
            yield span
            self.seat.tick()

    def labels(self) -> np.ndarray:
        parts = [batch.labels for batch in self.rows.batches if batch.labels is not None]
        return np.concatenate(parts) if parts else np.zeros(0)

    def class_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The labels here, and the weight of each. It stops at one more than the limit."""
        labels = self.labels()
        if labels.dtype.kind == "i" and 0 <= int(labels.max()) - int(labels.min()) < MAX_CLASSES:
            codes = labels - labels.min()  # much faster than sorting
            present = np.flatnonzero(np.bincount(codes))
            return present + labels.min(), np.bincount(codes, self.weights)[present]
        classes, codes = np.unique(labels, return_inverse=True)
        return classes[: MAX_CLASSES + 1], np.bincount(codes, self.weights)[: MAX_CLASSES + 1]

    def _sparse_blocks(self) -> Iterator[Csr]:
        for batch in self.rows.batches:
            if isinstance(batch.X, Csr):
                yield batch.X
                self.seat.tick()

    def count_columns(self, dtype: str) -> np.ndarray:
        """How many rows have each column."""
        self.counts = np.zeros(self.rows.width, dtype)
        for block in self._sparse_blocks():
            kernels().count_columns(block.indices, self.counts)
        return self.counts

    def sample_row_length(self) -> np.ndarray:
        """The non-zeros in a sample of the dense rows, and the rows in it."""
        samples = [b.X[::64] for b in self.rows.batches if isinstance(b.X, np.ndarray)]
        return np.array([sum(np.count_nonzero(s != 0) for s in samples), sum(map(len, samples))])

    def renumber(self, numbers: np.ndarray, width: int) -> None:
        """Call column j `numbers[j]` from now on. Numbers from `width` on go to empty columns."""
        counts = np.empty_like(self.counts)
        counts[numbers] = self.counts
        self.counts = counts[:width].copy()
        for block in self._sparse_blocks():
            indices = block.indices if self.rows.owned else np.empty_like(block.indices)
            kernels().renumber(block.indices, numbers, indices)
            block.indices = indices
        self._build(width)
