"""The reader of HDF5 data: shards, and any file of the same layout."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from scope_mpi._data import paging
from scope_mpi._data.arrays import Arrays, value_type
from scope_mpi._data.rows import Batch, Csr
from scope_mpi._data.source import Encoding, ReadOptions, ShardMark, Source
from scope_mpi._errors import InputError
from scope_mpi._hdf5 import attribute, check_version, reading

SHARD_VERSION = 1


def _dataset(group: h5py.Group, name: str, path: str, required: bool = True) -> Any:
    found = group.get(name)
    if isinstance(found, h5py.Dataset) or (found is None and not required):
        return found
    raise InputError(f"{path} has no dataset {group.name.rstrip('/')}/{name}")


def _arrays(file: h5py.File, path: str) -> Arrays:
    X = file.get("X")
    if X is None:
        cause = "is a model, not data" if "coef" in file else "has no X"
        raise InputError(f"{path} {cause}")
    others = [_dataset(file, name, path, required=False) for name in ("y", "weight", "offset")]
    if isinstance(X, h5py.Dataset):
        if X.ndim != 2:
            raise InputError(f"{path}: X must have 2 dimensions (rows, columns), not {X.ndim}")
        return Arrays(path, X.shape, X, None, None, *others)
    layout = attribute(X, "encoding-type") or attribute(X, "h5sparse_format") or "csr"
    if layout not in ("csr", "csr_matrix"):
        raise InputError(f"{path}: X is stored as {layout}; save it by rows, as CSR")
    shape = X.attrs.get("shape", X.attrs.get("h5sparse_shape"))
    if getattr(shape, "shape", None) != (2,):
        raise InputError(f"{path}: the group X needs the attribute shape = (rows, columns)")
    parts = [_dataset(X, name, path) for name in ("data", "indices", "indptr")]
    return Arrays(path, (int(shape[0]), int(shape[1])), *parts, *others)


def survey(path: str) -> Source:
    with reading(path) as file:
        encoding, shard = Encoding(), None
        if "dataset_id" in file.attrs and "shard_count" in file.attrs:
            check_version(file, path, SHARD_VERSION)
            encoding = Encoding(attribute(file, "index_base"), attribute(file, "hash_bits"))
            shard = ShardMark(
                attribute(file, "dataset_id"),
                int(file.attrs["shard_index"]),
                int(file.attrs["shard_count"]),
                bool(attribute(file, "index_base_is_guess")),
            )
        arrays = _arrays(file, path)
        rows, width = arrays.shape
        work = arrays.work_before(rows)
        parts = [part for part in (arrays.values, arrays.indices) if part is not None]
        itemsize = np.dtype(value_type(arrays.values.dtype)).itemsize + 4 * arrays.is_sparse
        is_mappable = all(paging.is_mappable(part) or not part.size for part in parts) and (
            [part.dtype for part in parts[1:]] in ([], [np.int32])
            and arrays.values.dtype == value_type(arrays.values.dtype)
        )
        size = arrays.values.size * itemsize
        dense = not arrays.is_sparse
        return Source(path, "hdf5", work, width, dense, encoding, shard, rows, size, is_mappable)


def read(
    source: Source, start: int, stop: int, options: ReadOptions, warnings: list[str]
) -> Iterator[Batch]:
    with reading(source.path) as file:
        arrays = _arrays(file, source.path)
        if arrays.labels is None and options.need_labels:
            raise InputError(f"{source.path} has no dataset y with the labels")
        if options.memory_map == "always" and source.is_mappable:
            parts = paging.mapped(source.path, [arrays.values, arrays.indices])
            arrays.values, arrays.indices = parts
        for batch in arrays.batches(arrays.row_at(start), arrays.row_at(stop), options.dtype):
            stored = batch.X
            if isinstance(stored, Csr):
                batch.X = stored.compacted()
            yield batch
            paging.release([stored])
