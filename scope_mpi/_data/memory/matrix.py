"""Handing checked blocks to the kernels."""

from collections.abc import Iterable

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data.rows import Block, Csr
from scope_mpi._kernels import kernels

Span = tuple[int, int]
SPAN_VALUES = 1 << 22  # a few milliseconds of work


def build(blocks: list[Block], width: int) -> tuple["kernels.Matrix", list[Span]]:
    """The kernels' view of the blocks, and spans that cover it in pieces of bounded work."""
    sparse = [block for block in blocks if isinstance(block, Csr)]
    constant = _constant(sparse)
    parts = [
        (
            block.values if constant else np.ascontiguousarray(block.values),
            block.indices,
            block.indptr,
        )
        for block in sparse
    ]
    dense = [block for block in blocks if isinstance(block, np.ndarray)]
    matrix = kernels.Matrix(parts or dense, width, constant)
    spans, start, size = [], 0, 0
    for number, block in enumerate(blocks, start=1):
        size += block.size + len(block)
        if size >= SPAN_VALUES or number == len(blocks):
            spans.append((start, matrix.block_starts[number]))
            start, size = matrix.block_starts[number], 0
    return matrix, spans


def table_of(columns: np.ndarray | None) -> "kernels.IdTable | None":
    """Of distinct columns. It finds each one's place among them."""
    if columns is None:
        return None
    table, ids = kernels.IdTable(len(columns)), columns.astype(np.int32)
    table.add(ids, ids)
    return table


def unit_scales(matrix: "kernels.Matrix", spans: Iterable[Span]) -> np.ndarray:
    """What each row must be multiplied by to have length 1. An empty row stays as it is."""
    squares = np.zeros(matrix.rows)
    for span in spans:
        kernels.square_rows(matrix, span, None, squares)
    if np.isinf(squares).any():
        raise InputError("a row is too long to normalise: its squared length overflows")
    return 1 / np.sqrt(np.where(squares > 0, squares, 1))


def _constant(blocks: list[Csr]) -> float | None:
    """The one value that all blocks hold, if they store it only once."""
    filled = [block.values for block in blocks if block.size]
    if not filled or any(values.strides != (0,) and len(values) > 1 for values in filled):
        return None
    return float(filled[0][0]) if len({values[0] for values in filled}) == 1 else None
