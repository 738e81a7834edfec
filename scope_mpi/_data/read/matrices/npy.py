"""An array in NumPy's .npy format, read a slice of rows at a time. No pickle is ever loaded.

`numpy.load` can map a file on a disk, but not a member of an archive, nor an object in a store.
"""

import math
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from scope_mpi._base.errors import InputError


class StoredArray:
    def __init__(self, file: IO[bytes], size: int, title: str) -> None:
        """`file` is at the array's start, and the array has `size` bytes with its header."""
        self._file, start = file, file.tell()
        is_first = npy.read_magic(file) == (1, 0)
        header = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
        self.shape: Any
        self.shape, self.is_by_columns, self.dtype = header
        self.size, self._start = math.prod(self.shape), file.tell()
        if self.dtype.hasobject:
            raise InputError(
                f"{title} holds a pickle, which is never loaded. Save plain arrays; a sparse X as "
                "data, indices, indptr and shape in an .npz"
            )
        if self._start - start + self.size * self.dtype.itemsize > size:
            raise EOFError(f"{title} is shorter than its shape")

    def __len__(self) -> int:
        return self.shape[0]

    def _run(self, first: int, count: int) -> np.ndarray:
        self._file.seek(self._start + first * self.dtype.itemsize)
        values = np.empty(count, self.dtype)
        if self._file.readinto(values.view(np.uint8).data) < values.nbytes:  # type: ignore[attr-defined]
            raise EOFError("it ends before its last row")
        return values

    def whole(self) -> np.ndarray:
        return self._run(0, self.size).reshape(self.shape, order="F" if self.is_by_columns else "C")

    def __getitem__(self, rows: int | slice) -> Any:
        if not isinstance(rows, slice):
            return self._run(rows % len(self), 1)[0]
        start, stop, _ = rows.indices(len(self))
        count, width = stop - start, math.prod(self.shape[1:])
        if self.is_by_columns:
            return np.array([self._run(j * len(self) + start, count) for j in range(width)]).T
        return self._run(start * width, count * width).reshape(count, *self.shape[1:])
