"""The reader of NumPy's .npz: `X` and `y`, or SciPy's CSR arrays and `y`. It loads no pickle."""

import os
import struct
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError
from scope_mpi._data.arrays import Arrays
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.matrices.npy import StoredArray
from scope_mpi._data.read.text.stream import DAMAGE
from scope_mpi._data.rows import Batch
from scope_mpi._data.source import Reading, Source


def _member(stack: ExitStack, archive: zipfile.ZipFile, path: str, name: str) -> Any:
    entry = archive.getinfo(f"{name}.npy")
    file = stack.enter_context(archive.open(entry))
    if entry.compress_type == zipfile.ZIP_STORED:  # zipfile would seek by reading
        file = stack.enter_context(storage.of(path).opened(path))
        file.seek(entry.header_offset + 26)
        file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
    array = StoredArray(file, entry.file_size, f"{path}: {name}")
    is_out_of_order = entry.compress_type != zipfile.ZIP_STORED and (
        array.is_by_columns or name == "indptr"
    )
    return array.whole() if is_out_of_order or name in ("shape", "format") else array


def is_npz(path: str) -> bool:
    try:
        with zipfile.ZipFile(storage.of(path).for_library(path)) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except zipfile.BadZipFile:
        return False


@contextmanager
def _arrays(path: str, options: ReadOptions) -> Iterator[Arrays]:
    try:
        with ExitStack() as stack:
            archive = stack.enter_context(zipfile.ZipFile(storage.of(path).for_library(path)))
            names = [name.removesuffix(".npy") for name in archive.namelist()]

            def get(*wanted: str) -> list[Any]:
                return [_member(stack, archive, path, n) if n in names else None for n in wanted]

            for name in (name for name in options.keys.values() if name not in names):
                raise InputError(f"{path} has no array {name!r}. It has {', '.join(names[:10])}")
            keys = dict(zip(options.keys, get(*options.keys.values()), strict=True))
            others: list[Any] = [*get("y", "weight", "offset"), None, keys]
            X, shape, layout = get("X", "shape", "format")
            if X is not None and len(X.shape) == 2:
                yield Arrays(path, X.shape, X, None, None, *others)
                return
            parts = get("data", "indices", "indptr")
            if any(part is None for part in parts) or shape is None or shape.shape != (2,):
                raise InputError(
                    f"{path} needs a 2-D X, or CSR's data, indices, indptr and shape. "
                    f"It has {', '.join(names[:10])}"
                )
            if layout is not None and (kind := layout.astype(str).item()) != "csr":
                raise InputError(f"{path} holds a {kind} matrix; save it by rows, as CSR")
            yield Arrays(path, tuple(shape.tolist()), *parts, *others)
    except InputError:
        raise
    except (*DAMAGE, ValueError, struct.error) as error:
        raise InputError(f"{path} is damaged or cut short: {error}") from None


def survey(path: str, options: ReadOptions) -> Source:
    with _arrays(path, options) as arrays:
        rows, width = arrays.shape
        work, dense = arrays.work_before(rows), not arrays.is_sparse
        return Source(path, "npz", work, width, dense, rows=rows, size=arrays.bytes_in_memory)


def read(source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
    with _arrays(source.path, reading.options) as arrays:
        yield from arrays.read(start, stop, reading.options)
