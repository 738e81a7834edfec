"""What a round and a block cost, in the seconds of one nominal cluster.

They are counted from the sizes and never by the clock, so that a seed always gives the same bits.
The rates are those of a 2 GHz core with AVX-512, and of 10 Gb Ethernet. Only their ratios matter.
"""

import math
from dataclasses import dataclass

import numpy as np

from scope_mpi._data.memory import budget
from scope_mpi._solver.curvature.worker import NARROW
from scope_mpi._solver.problem import Problem

_DENSE_VALUE, _SPARSE_VALUE = 0.45e-9, 1.5e-9  # in one read of the rows
_FURTHER_OUTPUT = 0.5  # of a dense value, which is in the cache by then
_ROW = 8e-9  # its loss
_SWEPT_VALUE, _SWEPT_ROW = 6e-9, 50e-9
_BYTE = 1.6e-9  # twice its time on the wire, for the copies and the sums on its way
_HOP = 100e-6  # down one level of a tree, and up again
_REQUEST = 0.3e-3  # in Python
_OPERATION = {"float32": 1 / 65e9, "float64": 1 / 33e9}  # in BLAS
_PRODUCT, _FURTHER_GRAM = 4e-9, 0.6e-9  # of two non-zeros of a row
_BLAS_PADDING = 80  # columns: a narrow matrix takes BLAS as long as if it had these too
_COPIED_VALUE = 1e-9
_ENTRY = 12e-9  # of the block: clearing, packing and unpacking it
_FACTOR_SHARE = 0.4  # of BLAS's speed

# Reads of dense rows or of sparse ones, passes over the margins, bytes and seconds for each column,
# and requests. The local pass's visits count as several reads and passes.
_LOCAL_ROUND = (3.5, 9), 25, 22, 12e-9, 4.5
_CURVED_ROUND = (2, 3), 5, 14, 25e-9, 3.5
_FLOAT64_ROUNDS = 1  # float32 may cost more rounds, so it must save this many
_FLOAT64_SECONDS = 0.005  # and be worth the thought


@dataclass(frozen=True)
class Plan:
    """How to sum a block."""

    by_products: bool
    dtype: str
    seconds: float


class Work:
    def __init__(self, problem: Problem, has_kinks: bool, has_room: bool, may_copy: bool) -> None:
        self._columns, self._outputs = problem.columns, problem.task.outputs
        self._rows = problem.columns.rows / problem.team.size
        self._request = _REQUEST + _HOP * math.log2(problem.team.size + 1)
        self.most_columns = budget.head_columns(problem.width, self._outputs, has_kinks) * has_room
        self.is_whole = 0 < self.most_columns == problem.width
        """Whether the head has every column."""
        self.has_plain_kinks = has_kinks and self._outputs == 1 and not problem.task.loss.corners
        self.suits_sets = self.has_plain_kinks and may_copy and not self.is_whole
        """Whether `SetRounds` can take the place of the block's."""
        self.local_round = self._round(*_LOCAL_ROUND)
        self.curved_round = self._round(*_CURVED_ROUND)

    def _round(
        self, reads: tuple[float, float], passes: float, size: float, column: float, requests: float
    ) -> float:
        columns, outputs = self._columns, self._outputs
        if columns.dense:
            read = reads[0] * columns.width * _DENSE_VALUE * (1 + _FURTHER_OUTPUT * (outputs - 1))
        else:
            read = reads[1] * columns.row_length * _SPARSE_VALUE * outputs
        by_row = read + passes * _ROW * outputs
        by_column = outputs * (size * _BYTE + column)
        return self._rows * by_row + columns.width * by_column + requests * self._request

    def sweep(self, rows: float, values: float) -> float:
        """Of the dual, by the Master alone."""
        return rows * _SWEPT_ROW + values * _SWEPT_VALUE

    def plan(self, head: np.ndarray, needs_digits: bool = False) -> Plan:
        """For a block on these columns."""
        single, double = (self._plan(head, dtype) for dtype in ("float32", "float64"))
        saved = double.seconds - single.seconds
        is_cheap = saved < max(_FLOAT64_ROUNDS * self.curved_round, _FLOAT64_SECONDS)
        fits = self._outputs * len(head) <= budget.HEAD_COLUMNS
        return double if fits and (is_cheap or needs_digits) else single

    def is_by_products(self, head: np.ndarray) -> bool:
        """For a float64 block of any size."""
        return self._plan(head, "float64").by_products

    def _plan(self, head: np.ndarray, dtype: str) -> Plan:
        columns, outputs, size = self._columns, self._outputs, len(head) + 1
        grams = max(outputs * (outputs - 1) // 2, 1)
        if columns.counts is None:
            length, scanned = columns.row_length * size / columns.width + 1, size * _COPIED_VALUE
        else:
            length = int(columns.counts[head].sum()) / columns.rows + 1
            scanned = columns.row_length * _SPARSE_VALUE
        products = length * (length + 1) / 2 * (_PRODUCT + _FURTHER_GRAM * (grams - 1))
        products += 2 * scanned + grams * _COPIED_VALUE
        likely = min(grams, 2 * max(outputs - 1, 1))  # about two classes are, in a row
        padded = size + _BLAS_PADDING * (dtype == "float64" or size > NARROW)
        tiles = likely * (
            size * padded * _OPERATION[dtype]
            + size * _COPIED_VALUE
            + (0 if columns.dense else scanned)
        )
        sent = grams * size * size / 2 * (np.dtype(dtype).itemsize * _BYTE + _ENTRY)
        unknowns = outputs * size
        cubes = unknowns**3 if unknowns <= budget.HEAD_COLUMNS + outputs else outputs * size**3
        factored = cubes / 3 * _OPERATION[dtype] / _FACTOR_SHARE
        seconds = self._rows * (min(products, tiles) + _ROW * outputs) + sent + factored
        return Plan(bool(products < tiles), dtype, seconds + self._request)
