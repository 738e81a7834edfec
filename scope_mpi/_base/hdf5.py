"""Opening HDF5 files the same way everywhere."""

import os
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import h5py
import numpy as np

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError, ScopeError

_CHUNK = 1 << 17  # values
_WINDOW = 1 << 24  # bytes
_FRONT = 1 << 14  # bytes, in which a shard's attributes lie
WHOLE = 2**62
SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _check_heaps(path: str, reach: int) -> None:
    """HDF5 keeps strings in heaps that have no checksum, and loops for ever on a zeroed entry.

    It still does in version 2.0, where no signal ends the loop, so a damaged file would hang a job.
    """
    with storage.of(path).opened(path) as raw:
        for first in range(0, min(reach, raw.seek(0, os.SEEK_END)), _WINDOW):
            raw.seek(first)
            for found in re.finditer(b"GCOL\1\0\0\0", raw.read(min(_WINDOW, reach) + 7)):
                raw.seek(first + found.end())
                size = int.from_bytes(raw.read(8), "little") - 16
                _check_heap(raw.read(min(max(size, 0), _WINDOW)))


def _check_heap(entries: bytes) -> None:
    at = 0
    while at + 16 <= len(entries):
        number, size = struct.unpack_from("<H6xQ", entries, at)
        if size >= 2**62 or not (number or size):
            raise ValueError("a heap of strings is broken")
        at += 16 + size + -size % 8 if number else size


@contextmanager
def reading(path: storage.AnyPath, strings_end: int = _FRONT) -> Iterator[h5py.File]:
    """A finished file, in which the strings that will be read lie before `strings_end`.

    HDF5's locks fail on some shared file systems, so none is taken.
    """
    path = os.fspath(path)
    try:
        try:
            file = h5py.File(storage.of(path).for_library(path), "r", locking=False)
        except OSError as error:
            if "locking" not in str(error):
                raise
            file = h5py.File(path, "r")  # this process has it open already, with locks
        with file:
            if file.id.get_create_plist().get_sizes() == (8, 8):
                _check_heaps(path, strings_end)
            yield file
    except ScopeError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path} can't be read: {os.strerror(error.errno)}") from None
        is_checksum = re.search("filter returned failure|Fletcher32|inflate", str(error))
        cause = "a checksum is wrong" if is_checksum else error
        raise InputError(f"{path} is damaged, or not the expected HDF5 file: {cause}") from None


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
def writing(
    path: storage.AnyPath, is_mappable: bool = False, like: str | None = None
) -> Iterator[h5py.File]:
    """A new file, which replaces `path` only when it is whole. See `Store.replacing`."""
    # Aligned datasets can be memory-mapped. From its format 1.10, HDF5 checksums all its metadata.
    aligned = {"alignment_threshold": 1, "alignment_interval": 64} if is_mappable else {}
    with storage.replacing(path, like) as temporary, open(temporary, "w+b", buffering=0) as raw:
        careful = _Careful(raw)
        try:
            with h5py.File(careful, "w", libver=("v110", "v110"), **aligned) as file:
                yield file
        finally:
            if careful.error:
                raise careful.error


def kind_of(path: str) -> str | None:
    """model, checkpoint, shard, data or damaged. None if it does not start as HDF5 does."""
    with storage.of(path).opened(path) as raw:
        if raw.read(len(SIGNATURE)) != SIGNATURE:
            return None
        with suppress(InputError), reading(path) as file:
            if "format_version" in file.attrs and "coef" in file:
                return "model"
            if attribute(file, "kind") == "checkpoint":
                return "checkpoint"
            return "shard" if "dataset_id" in file.attrs else "data"
    return "damaged"


def put(group: h5py.Group, name: str, values: np.ndarray) -> None:
    """With checksums that any reader of HDF5 verifies.

    Fletcher's passes a chunk that is zeroed together with it. A gzip stream's header does not, and
    at level 0 that costs only a copy.
    """
    chunks = (1,) * (values.ndim - 1) + (min(values.shape[-1], _CHUNK),)
    if values.size <= _CHUNK:
        chunks = values.shape
    filters = {"chunks": chunks, "fletcher32": True, "compression": "gzip", "compression_opts": 0}
    group.create_dataset(name, data=values, **filters if values.size else {})


def put_text(group: h5py.Group, name: str, text: str | list[str]) -> None:
    """HDF5 has no checksum for strings of varying length, so an attribute holds one."""
    dataset = group.create_dataset(name, data=text, dtype=h5py.string_dtype())
    dataset.attrs["crc32"] = _checksum(text)


def text_of(dataset: h5py.Dataset) -> Any:
    """What `put_text` was given."""
    found = np.asarray(dataset.asstr()[()], object).tolist()
    if attribute(dataset, "crc32") not in (None, _checksum(found)):
        raise ValueError(f"the checksum of {dataset.name.lstrip('/')} is wrong")
    return found


def _checksum(text: str | list[str]) -> int:
    return zlib.crc32((text if isinstance(text, str) else "\0".join(text)).encode())


def attribute(node: h5py.HLObject, name: str) -> Any:
    """An attribute as a plain Python value, or None."""
    value = node.attrs.get(name)
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode() if isinstance(value, bytes) else value


def set_attributes(node: h5py.HLObject, **values: Any) -> None:
    node.attrs.update({name: value for name, value in values.items() if value is not None})


def check_version(file: h5py.File, path: storage.AnyPath, newest: int) -> None:
    version = attribute(file, "format_version")
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} has no valid format_version")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this scope_mpi reads up to {newest}; "
            "upgrade scope_mpi"
        )
