"""Where a path leads: to a disk, or to an object store. Both offer the same few operations."""

import os
import re
from contextlib import AbstractContextManager
from pathlib import Path

from scope_mpi._base.errors import InputError, needing
from scope_mpi._base.storage import disk
from scope_mpi._base.storage.credentials import check_address
from scope_mpi._base.storage.protocol import FILE, FOLDER, Store

__all__ = ["FILE", "FOLDER", "Store", "is_remote", "of", "replacing"]

AnyPath = str | os.PathLike[str]
_ADDRESS = re.compile(r"([A-Za-z][A-Za-z0-9]+)://")
_SCHEMES = "s3", "s3a", "gs", "abfs", "abfss", "hdfs"


def is_remote(path: AnyPath) -> bool:
    return _ADDRESS.match(os.fspath(path)) is not None


def of(path: AnyPath) -> Store:
    if not (found := _ADDRESS.match(text := os.fspath(path))):
        return disk
    check_address(text)
    if found[1] not in _SCHEMES:
        raise InputError(f"{found[0]} is not supported; use s3://, gs://, abfs:// or hdfs://")
    with needing("cloud", f"{text} is in an object store, which"):
        from scope_mpi._base.storage import objects
    return objects


def replacing(path: AnyPath, like: str | None = None) -> AbstractContextManager[Path]:
    return of(path).replacing(os.fspath(path), like)
