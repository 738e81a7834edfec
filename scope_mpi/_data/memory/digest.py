"""A fingerprint of the rows that does not depend on the files or the ranks that hold them."""

import zlib

import numpy as np

from scope_mpi._base.hashing import mixed, of_words
from scope_mpi._data.memory import matrix
from scope_mpi._data.options import NUMBERED_KEYS
from scope_mpi._data.rows import Batch
from scope_mpi._data.schema import SURVIVAL
from scope_mpi._kernels import kernels

PARTS = ("values", "labels", "weights", "offsets", "groups", "order of the rows")


def _bits(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind == "U":
        words, codes = np.unique(column, return_inverse=True)
        return np.array([zlib.crc32(word.encode()) for word in words.tolist()], np.uint64)[codes]
    return (column + np.float64(0)).view(np.uint64)


class Digest:
    """Sums of the rows' hashes, modulo 2^64. Each part also ties its column to the one before."""

    def __init__(self) -> None:
        self.rows, self.sums = 0, np.zeros(len(PARTS), np.uint64)

    def add(self, batch: Batch, width: int) -> None:
        rows = matrix.build([batch.X], width)[0]
        hashes = mixed(kernels.hash_rows(rows, batch.X.dtype == np.float32))
        sums = [hashes.sum()]
        for column, default in ((batch.labels, np.nan), (batch.weights, 1), (batch.offsets, 0)):
            if column is not None and column.ndim > 1:
                own = matrix.build([column.astype(np.float64)], column.shape[1])[0]
                hashes = mixed(hashes + kernels.hash_rows(own, False))
            elif column is not None:
                stands_out = column != default if column.dtype.kind != "U" else True
                hashes = np.where(stands_out, mixed(hashes + _bits(column)), hashes)
            sums.append(hashes.sum())
        for role in (role for role in (*SURVIVAL, "validate_after") if role in batch.keys):
            keys = batch.keys[role]
            hashes = mixed(hashes + (_bits(keys) if role in NUMBERED_KEYS else of_words(keys)))
        if "fold_by" in batch.keys:
            hashes = mixed(hashes + of_words(batch.keys["fold_by"]))
        sums.append(hashes.sum())
        places = np.arange(len(hashes), dtype=np.uint64)
        self.join(len(hashes), np.array([*sums, hashes @ places], np.uint64))

    def join(self, rows: int, sums: np.ndarray) -> None:
        """Append later rows. Their places move up by the rows that are here."""
        self.sums += sums
        self.sums[-1:] += sums[-2:-1] * np.uint64(self.rows)
        self.rows += rows

    def parts(self) -> dict[str, str]:
        return {name: f"{int(x):016x}" for name, x in zip(PARTS, self.sums, strict=True)}
