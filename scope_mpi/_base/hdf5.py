"""Opening HDF5 files the same way everywhere."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from scope_mpi._base.errors import InputError, ScopeError
from scope_mpi._base.files import replacing


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """A finished file. HDF5's locks fail on some shared file systems, so none is taken."""
    try:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError as error:
            if "locking" not in str(error):
                raise
            file = h5py.File(path, "r")  # this process has it open already, with locks
        with file:
            yield file
    except ScopeError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path} can't be read: {os.strerror(error.errno)}") from None
        raise InputError(f"{path} is damaged, or not the expected HDF5 file: {error}") from None


class _Careful:
    """A file that keeps its first write error to itself, and drops all writes after it.

    HDF5 can't close a file whose writes fail, and may then crash as the process ends.
    """

    def __init__(self, file: Any) -> None:
        self._file = file
        self.error: OSError | None = None
        self.read, self.readinto = file.read, file.readinto
        self.seek, self.tell, self.flush = file.seek, file.tell, file.flush

    def write(self, data: Any) -> None:
        rest = memoryview(data).cast("B")
        try:
            while len(rest) and not self.error:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self.error = error.with_traceback(None)

    def truncate(self, size: int) -> None:
        try:
            self._file.truncate(size)
        except OSError as error:
            self.error = self.error or error.with_traceback(None)


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """A new file, which replaces `path` only when it is whole."""
    with replacing(path) as temporary, open(temporary, "w+b", buffering=0) as raw:
        careful = _Careful(raw)
        try:
            # Aligned datasets can be memory-mapped.
            with h5py.File(careful, "w", alignment_threshold=1, alignment_interval=64) as file:
                yield file
        finally:
            if careful.error:
                raise careful.error


def attribute(node: h5py.HLObject, name: str) -> Any:
    """An attribute as a plain Python value, or None."""
    value = node.attrs.get(name)
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode() if isinstance(value, bytes) else value


def set_attributes(node: h5py.HLObject, **values: Any) -> None:
    node.attrs.update({name: value for name, value in values.items() if value is not None})


def check_version(file: h5py.File, path: str | os.PathLike[str], newest: int) -> None:
    version = attribute(file, "format_version")
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} has no valid format_version")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this scope_mpi reads up to {newest}; "
            "upgrade scope_mpi"
        )
