"""AnnData's .h5ad, as a table: `X` is the column of vectors `features`, beside those of `obs`."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
import pyarrow as pa

from scope_mpi._base import hdf5 as hdf5_files
from scope_mpi._base.errors import InputError
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.matrices import hdf5
from scope_mpi._data.read.matrices.hdf5_sources import files_behind, member
from scope_mpi._data.read.tables.frames import Frame, Matrix
from scope_mpi._data.rows import BATCH_VALUES
from scope_mpi._data.source import Head, Reading, Source, head_of


def _index(group: h5py.Group) -> str:
    return hdf5_files.attribute(group, "_index") or "_index"


def _checked(group: h5py.Group, name: str) -> Any:
    if isinstance(member(group, name), h5py.Dataset):
        files_behind(group[name])
    return group[name]


def _column(group: h5py.Group, name: str, rows: slice) -> Any:
    node = _checked(group, name)
    if isinstance(node, h5py.Dataset) and "categories" not in node.attrs:
        if h5py.check_string_dtype(node.dtype):
            return pa.array(node[rows].tolist(), pa.binary())
        return pa.array(node[rows].astype(node.dtype.newbyteorder("=")))
    if isinstance(node, h5py.Dataset):  # before AnnData 0.8
        codes, words = node[rows], _column(group["__categories"], name, slice(None))
    elif "codes" in node:
        codes, words = _checked(node, "codes")[rows], _column(node, "categories", slice(None))
    else:
        values, is_missing = _column(node, "values", rows), _checked(node, "mask")[rows]
        return values.take(pa.array(np.arange(len(values)), mask=is_missing))
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), words)


def survey(path: str, options: ReadOptions) -> Source:
    with hdf5_files.reading(path) as file:
        obs, (rows, stored, behind) = file["obs"], hdf5.extent(file, path)
        if not isinstance(obs, h5py.Group):
            raise InputError(f"{path} is from AnnData before 0.7; save it again")
        names = ["features", _index(obs), *map(str, obs.attrs.get("column-order", ()))]
    head = Head(list(dict.fromkeys(names)))
    work = rows * (1 + stored // max(rows, 1))
    return Source(path, "anndata", work, rows=rows, head=head, behind=behind)


def frames(
    source: Source, positions: list[int], start: int, stop: int, reading: Reading
) -> Iterator[Frame]:
    path, cells = source.path, source.work // max(source.rows, 1) or 1
    start, stop = -(-start // cells), min(-(-stop // cells), source.rows)
    with hdf5_files.reading(path) as file:
        items = _column(file["var"], _index(file["var"]), slice(None)).cast(pa.string()).to_pylist()
        names = [] if items == [str(j) for j in range(len(items))] else items
        for first, block in hdf5.blocks(file, path, start, stop, BATCH_VALUES // cells + 1):
            rows = slice(first, first + len(block))
            columns: dict[int, Any] = {}
            for k in positions:
                name = head_of(source).names[k]
                columns[k] = (
                    _column(file["obs"], name, rows) if k else Matrix(block, len(items), names)
                )
                if k and len(columns[k]) != len(block):
                    raise InputError(f"{path}: obs has fewer rows than X")
            yield Frame(len(block), columns, lambda i, at=first: f"{path}, row {at + i}")  # type: ignore[misc]
