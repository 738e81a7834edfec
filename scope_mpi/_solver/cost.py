"""What a round and a block cost, in the seconds of one nominal cluster.

They are counted from the sizes and never by the clock, so that a seed always gives the same bits.
The rates are those of a 2 GHz core with AVX-512, and of 10 Gb Ethernet. Only their ratios matter.
"""

import math
from dataclasses import dataclass

import numpy as np

from scope_mpi._data.memory import budget
from scope_mpi._solver.passes.gram import NARROW

_DENSE_VALUE, _SPARSE_VALUE = 0.45e-9, 1.5e-9  # in one read of the rows
_FURTHER_OUTPUT = 0.5  # of a dense value, which is in the cache by then
_ROW = 8e-9  # its loss
_SWEPT_VALUE, _SWEPT_ROW = 6e-9, 50e-9
_AGREED_COLUMN = 5e-9
_BYTE = 1.6e-9  # twice its time on the wire, for the copies and the sums on its way
_HOP = 100e-6  # down one level of a tree, and up again
_REQUEST = 0.3e-3  # in Python
_OPERATION = {"float32": 1 / 65e9, "float64": 1 / 33e9}  # in BLAS
_PRODUCT, _FURTHER_GRAM = 4e-9, 0.6e-9  # of two non-zeros of a row
_BLAS_PADDING = 80  # columns: a narrow matrix takes BLAS as long as if it had these too
_COPIED_VALUE = 1e-9
_ENTRY = 12e-9  # of the block: clearing, packing and unpacking it
_FACTOR_SHARE = 0.4  # of BLAS's speed
_WORTH_FLOAT32 = 0.005  # a float32 block may cost more rounds, so it must save one, and this much


@dataclass(frozen=True)
class Plan:
    """How to sum a block."""

    by_products: bool
    """Whether by the products of each row's non-zeros, and not by BLAS on dense tiles."""
    dtype: str
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Sizes:
    rows: int
    width: int
    row_length: float
    """The mean non-zeros of a row."""
    is_dense: bool
    outputs: int
    workers: int

    @property
    def local_round(self) -> float:
        """The visits of a local pass count as several reads of the rows and of their margins."""
        return self._round(3.5 if self.is_dense else 9, 25, 22 * _BYTE + 12e-9, requests=4.5)

    @property
    def newton_round(self) -> float:
        """Without the block."""
        return self._round(2 if self.is_dense else 3, 5, 14 * _BYTE + 25e-9, requests=3.5)

    def dual_sweep(self, rows: float, values: float) -> float:
        """Over so many rows, by the Master alone."""
        return rows * _SWEPT_ROW + values * _SWEPT_VALUE

    def shared_sweep(self, rows: float, values: float) -> float:
        """By all Workers, who then agree on their columns: at most one for each value."""
        own = min(self.width, self.rows * self.row_length / self.workers)
        return (
            self.dual_sweep(rows, values) / self.workers + own * _AGREED_COLUMN + 2 * self._request
        )

    def block(self, columns: int, row_length: float, needs_float64: bool = False) -> Plan:
        """For so many columns, in which a row has `row_length` non-zeros."""
        single, double = (self.block_in(x, columns, row_length) for x in ("float32", "float64"))
        is_cheap = double.seconds - single.seconds < max(self.newton_round, _WORTH_FLOAT32)
        is_small = self.outputs * columns <= budget.BLOCK_COLUMNS
        return double if needs_float64 or (is_small and is_cheap) else single

    def block_in(self, dtype: str, columns: int, row_length: float) -> Plan:
        outputs, size, length = self.outputs, columns + 1, row_length + 1
        grams = max(outputs * (outputs - 1) // 2, 1)
        scanned = size * _COPIED_VALUE if self.is_dense else self.row_length * _SPARSE_VALUE
        products = length * (length + 1) / 2 * (_PRODUCT + _FURTHER_GRAM * (grams - 1))
        products += 2 * scanned + grams * _COPIED_VALUE
        likely = min(grams, 2 * max(outputs - 1, 1))  # a row has about two likely classes
        padded = size + _BLAS_PADDING * (dtype == "float64" or size > NARROW)
        tiles = size * (padded * _OPERATION[dtype] + _COPIED_VALUE)
        tiles = likely * (tiles + (0 if self.is_dense else scanned))
        summed = self.rows / self.workers * (min(products, tiles) + _ROW * outputs)
        sent = grams * size * size / 2 * (np.dtype(dtype).itemsize * _BYTE + _ENTRY)
        unknowns = outputs * size
        cubes = unknowns**3 if unknowns <= budget.BLOCK_COLUMNS + outputs else outputs * size**3
        factored = cubes / 3 * _OPERATION[dtype] / _FACTOR_SHARE
        return Plan(bool(products < tiles), dtype, summed + sent + factored + self._request)

    @property
    def _request(self) -> float:
        return _REQUEST + _HOP * math.log2(self.workers + 1)

    def _round(self, reads: float, margin_passes: float, a_column: float, requests: float) -> float:
        if self.is_dense:
            read = self.width * _DENSE_VALUE * (1 + _FURTHER_OUTPUT * (self.outputs - 1))
        else:
            read = self.row_length * _SPARSE_VALUE * self.outputs
        by_rows = self.rows / self.workers * (reads * read + margin_passes * _ROW * self.outputs)
        return by_rows + self.width * self.outputs * a_column + requests * self._request
