"""The reader of HDF5 data: shards, and any file of the same layout."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError
from scope_mpi._base.hdf5 import WHOLE, attribute, check_version, reading
from scope_mpi._data.arrays import Arrays, value_type
from scope_mpi._data.memory import pages
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.matrices import checksums
from scope_mpi._data.read.matrices.hdf5_sources import files_behind, member
from scope_mpi._data.rows import BATCH_VALUES, Batch, Block, Csr, as_csr
from scope_mpi._data.schema import SURVIVAL, key
from scope_mpi._data.source import Encoding, Reading, ShardMark, Source
from scope_mpi._options import spelling

SHARD_VERSION = 8
_FIRST_WITH_CHECKSUMS = 5
_CSC_BATCHES = 8  # read in one pass


def _has_checksums(file: h5py.File) -> bool:
    return "dataset_id" in file.attrs and file.attrs["format_version"] >= _FIRST_WITH_CHECKSUMS


def _dataset(group: h5py.Group, name: str, path: str, required: bool = True) -> Any:
    found = member(group, name)
    if found is None and not required:
        return None
    if isinstance(found, h5py.Dataset):
        files_behind(found)
        return checksums.Verified(found) if _has_checksums(group.file) else found
    raise InputError(f"{path} has no dataset {group.name.rstrip('/')}/{name}")


def _arrays(file: h5py.File, path: str) -> tuple[Arrays, bool]:
    """And whether X is stored by columns. The arrays are then those of its transpose."""
    X = member(file, "X")
    if X is None:
        cause = "is a model, not data" if "coef" in file else "has no X"
        raise InputError(f"{path} {cause}")
    if isinstance(X, h5py.Dataset):
        if X.ndim != 2:
            raise InputError(f"{path}: X must have 2 dimensions (rows, columns), not {X.ndim}")
        return Arrays(path, X.shape, _dataset(file, "X", path)), False
    layout = attribute(X, "encoding-type") or attribute(X, "h5sparse_format") or "csr"
    if layout.removesuffix("_matrix") not in ("csr", "csc"):
        raise InputError(f"{path}: X is stored as {layout}; save it by rows, as CSR")
    shape = X.attrs.get("shape", X.attrs.get("h5sparse_shape"))
    if getattr(shape, "shape", None) != (2,):
        raise InputError(f"{path}: the group X needs the attribute shape = (rows, columns)")
    rows, width = map(int, shape[::-1] if layout.startswith("csc") else shape)
    parts = [_dataset(X, name, path) for name in ("data", "indices", "indptr")]
    return Arrays(path, (rows, width), *parts), layout.startswith("csc")


def _kept_keys(file: h5py.File) -> dict[str, str]:
    group = member(file, "keys") or {}
    return {role: attribute(group[role], "column") for role in group}


def _keys(file: h5py.File, path: str, role: str, name: str) -> Any:
    """A column that `shard` has kept for any role, or a dataset of that name."""
    if "dataset_id" not in file.attrs:
        return _dataset(file, name, path)
    for kept_as, column in _kept_keys(file).items():
        if key(column) == key(name):
            return _dataset(file["keys"], kept_as, path)
    raise InputError(
        f"{path} has not kept a column {name!r}; give {spelling.of(role)} to shard too"
    )


def _labelled(file: h5py.File, path: str, options: ReadOptions) -> Arrays:
    arrays, is_by_columns = _arrays(file, path)
    if is_by_columns:
        raise InputError(f"{path}: X is stored as csc; save it by rows, as CSR")
    labels, weights, offsets, ids = (
        _dataset(file, name, path, required=False) for name in ("y", "weight", "offset", "id")
    )
    ids = ids if "dataset_id" in file.attrs else None
    kept = _kept_keys(file) if "dataset_id" in file.attrs and options.purpose != "predict" else {}
    keys = {role: _dataset(file["keys"], role, path) for role in SURVIVAL if role in kept}
    keys |= {role: _keys(file, path, role, name) for role, name in options.keys.items()}
    return replace(arrays, labels=labels, weights=weights, offsets=offsets, ids=ids, keys=keys)


def is_anndata(path: str) -> bool:
    with reading(path) as file:
        return "obs" in file and "var" in file and "y" not in file


def _behind(arrays: Arrays, path: str) -> list[str]:
    parts = (*vars(arrays).values(), *arrays.keys.values())
    found = (files_behind(part) for part in parts if isinstance(part, h5py.Dataset))
    return [] if storage.is_remote(path) else sorted(set().union(*found) - {path})


def extent(file: h5py.File, path: str) -> tuple[int, int, list[str]]:
    """X's rows, its stored values, and the other files that hold it."""
    arrays, is_by_columns = _arrays(file, path)
    return arrays.shape[is_by_columns], arrays.values.size, _behind(arrays, path)


def blocks(
    file: h5py.File, path: str, start: int, stop: int, step: int
) -> Iterator[tuple[int, Block]]:
    """X's rows, `step` at a time, with the number of the first. Values are not checked."""
    arrays, is_by_columns = _arrays(file, path)
    dtype, step = value_type(arrays.values.dtype), step * (_CSC_BATCHES if is_by_columns else 1)
    for first in range(start, stop, step):
        last = min(first + step, stop)
        if is_by_columns:
            yield first, _transposed(arrays, first, last, dtype)
        else:
            yield first, arrays.unchecked(first, last, dtype).X


def _transposed(columns: Arrays, start: int, stop: int, dtype: str) -> Csr:
    """It takes a pass over all the columns."""
    parts, first = [(np.zeros(0, dtype), np.zeros(0, np.int32), np.zeros(0, np.int32))], 0
    while first < columns.shape[0]:
        last = max(first + 1, columns.row_at(columns.work_before(first) + BATCH_VALUES))
        block = as_csr(columns.unchecked(first, last, dtype).X)
        block = block.keep((block.indices >= start) & (block.indices < stop))
        parts.append(
            (block.values, block.indices - start, block.row_numbers().astype(np.int32) + first)
        )
        first = last
    values, rows, indices = map(np.concatenate, zip(*parts, strict=True))
    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=stop - start)
    return Csr(values[order], indices[order], np.append(0, np.cumsum(counts)))


def encoding(path: str) -> Encoding:
    """A shard's, with its schema, which was written before its values."""
    with reading(path) as file:
        strings_end = _arrays(file, path)[0].values.id.get_offset() or WHOLE
    with reading(path, strings_end) as file:
        return Encoding.stored(file)


def survey(path: str, options: ReadOptions) -> Source:
    with reading(path) as file:
        encoding, shard = Encoding(), None
        if "dataset_id" in file.attrs and "shard_count" in file.attrs:
            check_version(file, path, SHARD_VERSION)
            if _has_checksums(file):
                checksums.check_attributes(file)
            encoding = Encoding.stored(file, with_schema=False)
            shard = ShardMark(
                attribute(file, "dataset_id"),
                int(file.attrs["shard_index"]),
                int(file.attrs["shard_count"]),
                bool(attribute(file, "index_base_is_guess")),
                attribute(file, "schema_id"),
                attribute(file, "skipped_rows") or 0,
                attribute(file["id"], "type") or "" if "id" in file else None,
                _kept_keys(file),
            )
        arrays = _labelled(file, path, options)
        rows, width = arrays.shape
        work = arrays.work_before(rows)
        parts = [part for part in (arrays.values, arrays.indices) if part is not None]
        is_mappable = all(pages.is_mappable(part) or not part.size for part in parts) and (
            [part.dtype for part in parts[1:]] in ([], [np.int32])
            and arrays.values.dtype == value_type(arrays.values.dtype)
        )
        is_mappable &= not storage.is_remote(path)
        size, dense = arrays.bytes_in_memory, not arrays.is_sparse
        source = Source(path, "hdf5", work, width, dense, encoding, shard, rows, size, is_mappable)
        if not shard:
            return replace(source, behind=_behind(arrays, path))
        names = _dataset(file, "outputs", path, required=False)
        return replace(
            source, output_names=tuple(x.decode() for x in names[:]) if names is not None else ()
        )


def _mapped(dataset: Any) -> Any:
    if not isinstance(dataset, checksums.Verified):
        return pages.mapped(dataset)
    dataset.rows = pages.mapped(dataset.rows)
    return dataset


def read(source: Source, start: int, stop: int, given: Reading) -> Iterator[Batch]:
    with reading(source.path) as file:
        arrays = _labelled(file, source.path, given.options)
        if given.options.memory_map == "always" and source.is_mappable:
            arrays.values, arrays.indices = map(_mapped, (arrays.values, arrays.indices))
        yield from arrays.read(start, stop, given.options)
