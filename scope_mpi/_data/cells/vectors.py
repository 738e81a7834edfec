"""Arrow columns that hold a vector in each row: Spark's vectors, and lists of numbers."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scope_mpi._data.cells import arrow
from scope_mpi._data.rows import Block, Csr


def is_list(kind: pa.DataType) -> bool:
    return arrow.is_list(kind) and (
        pa.types.is_floating(kind.value_type) or pa.types.is_integer(kind.value_type)
    )


def is_vector(kind: pa.DataType) -> bool:
    names = {field.name for field in kind} if pa.types.is_struct(kind) else set()
    return is_list(kind) or names == {"type", "size", "indices", "values"}


def _flat(lists: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The items, with NaN for a null one, and how many each row has."""
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    return lists.flatten().to_numpy(zero_copy_only=False), lengths.astype(np.int64)


def unpack(column: Any) -> tuple[Block, np.ndarray]:
    """The rows, and each one's declared size: −1 if it is null or malformed.

    Indices are within that size, but nothing else is checked.
    """
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    is_struct = pa.types.is_struct(column.type)
    fields = (
        dict(zip([f.name for f in column.type], column.flatten(), strict=True)) if is_struct else {}
    )
    values, lengths = _flat(fields.get("values", column))
    values = values if values.dtype == np.float32 else values.astype(np.float64, copy=False)
    is_sparse = np.zeros(len(column), bool)
    if is_struct:
        is_sparse = fields["type"].fill_null(1).to_numpy() == 0
    sizes = np.where(column.is_null().to_numpy(zero_copy_only=False), -1, lengths)
    if len(sizes) and not is_sparse.any() and sizes.min() == sizes.max() >= 0:
        return values.reshape(len(sizes), sizes[0]), sizes
    indptr = np.concatenate([[0], np.cumsum(lengths)])
    given, counts = (
        _flat(fields["indices"]) if is_sparse.any() else (np.zeros(0, np.int32), 0 * sizes)
    )
    is_paired = counts == lengths * is_sparse
    if is_sparse.all() and is_paired.all():
        indices = given.astype(np.int32, copy=False)
    else:
        indices = (np.arange(len(values)) - np.repeat(indptr[:-1], lengths)).astype(np.int32)
        indices[np.repeat(is_sparse & is_paired, lengths)] = given[np.repeat(is_paired, counts)]
    if is_sparse.any():
        sizes = np.where(is_sparse, fields["size"].fill_null(-1).to_numpy(), sizes)
    sizes[~is_paired] = -1
    block = Csr(values, indices, indptr)
    if block.size and (indices.min() < 0 or indices.max() >= sizes.min()):
        sizes[block.rows_with((indices < 0) | (indices >= np.repeat(sizes, lengths)))] = -1
        block = block.keep(np.repeat(sizes >= 0, lengths))
    return block, sizes
