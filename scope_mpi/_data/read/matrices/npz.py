"""The reader of NumPy's .npz: `X` and `y`, or SciPy's CSR arrays and `y`. It loads no pickle."""

import math
import struct
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from scope_mpi._base.errors import InputError
from scope_mpi._data.arrays import Arrays
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.text.stream import DAMAGE
from scope_mpi._data.rows import Batch
from scope_mpi._data.source import Reading, Source


class _Member:
    """An array of the archive, which is read a slice of rows at a time."""

    def __init__(self, stack: ExitStack, archive: zipfile.ZipFile, name: str) -> None:
        entry = archive.getinfo(f"{name}.npy")
        self._file: IO[bytes] = stack.enter_context(archive.open(entry))
        is_first = npy.read_magic(self._file) == (1, 0)
        header = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(self._file)
        self.shape, self._by_columns, self.dtype = header
        self.size, self._start = math.prod(self.shape), self._file.tell()
        if self.dtype.hasobject:
            raise InputError(
                f"{archive.filename}: {name} is a pickle, which is never loaded. Save plain "
                "arrays; a sparse X as data, indices, indptr and shape"
            )
        if self._start + self.size * self.dtype.itemsize > entry.file_size:
            raise EOFError(f"{name} is shorter than its shape")
        self._whole: np.ndarray | None = None
        self._is_held = entry.compress_type != zipfile.ZIP_STORED and (
            self._by_columns or name == "indptr"  # these are read out of order
        )
        if entry.compress_type == zipfile.ZIP_STORED:  # zipfile would seek by reading
            self._file = stack.enter_context(open(str(archive.filename), "rb"))  # noqa: SIM115
            self._file.seek(entry.header_offset + 26)
            self._start += entry.header_offset + 30 + sum(struct.unpack("<HH", self._file.read(4)))

    def __len__(self) -> int:
        return self.shape[0]

    def _run(self, first: int, count: int) -> np.ndarray:
        self._file.seek(self._start + first * self.dtype.itemsize)
        return np.frombuffer(bytearray(self._file.read(count * self.dtype.itemsize)), self.dtype)

    def whole(self) -> np.ndarray:
        if self._whole is None:
            flat = self._run(0, self.size)
            self._whole = (
                flat.reshape(self.shape[::-1]).T if self._by_columns else flat.reshape(self.shape)
            )
        return self._whole

    def __getitem__(self, rows: int | slice) -> Any:
        if self._is_held:
            return self.whole()[rows]
        if not isinstance(rows, slice):
            return self._run(rows % len(self), 1)[0]
        start, stop, _ = rows.indices(len(self))
        count, width = stop - start, math.prod(self.shape[1:])
        if self._by_columns:
            return np.array([self._run(j * len(self) + start, count) for j in range(width)]).T
        return self._run(start * width, count * width).reshape(count, *self.shape[1:])


def is_npz(path: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except zipfile.BadZipFile:
        return False


@contextmanager
def _arrays(path: str, options: ReadOptions) -> Iterator[Arrays]:
    try:
        with ExitStack() as stack:
            archive = stack.enter_context(zipfile.ZipFile(path))
            names = [name.removesuffix(".npy") for name in archive.namelist()]

            def get(*wanted: str) -> list[Any]:
                return [_Member(stack, archive, n) if n in names else None for n in wanted]

            for name in (name for name in options.keys.values() if name not in names):
                raise InputError(f"{path} has no array {name!r}. It has {', '.join(names[:10])}")
            keys = dict(zip(options.keys, get(*options.keys.values()), strict=True))
            others: list[Any] = [*get("y", "weight", "offset"), None, keys]
            X, shape, layout = get("X", "shape", "format")
            if X is not None and len(X.shape) == 2:
                yield Arrays(path, X.shape, X, None, None, *others)
                return
            parts = get("data", "indices", "indptr")
            if None in parts or shape is None or shape.shape != (2,):
                raise InputError(
                    f"{path} needs a 2-D X, or CSR's data, indices, indptr and shape. "
                    f"It has {', '.join(names[:10])}"
                )
            if layout is not None and (kind := layout.whole().astype(str).item()) != "csr":
                raise InputError(f"{path} holds a {kind} matrix; save it by rows, as CSR")
            yield Arrays(path, tuple(shape.whole().tolist()), *parts, *others)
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
