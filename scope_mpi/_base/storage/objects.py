"""S3, Google Cloud Storage, Azure and HDFS, as a `Store`.

`pyarrow.fs` finds the credentials, follows paged listings and repeats a request that fails.
"""

import contextvars
import fnmatch
import functools
import glob
import io
import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from pyarrow import fs

from scope_mpi._base.errors import Changed, InputError, ScopeError
from scope_mpi._base.storage import ranges
from scope_mpi._base.storage.credentials import without_secrets
from scope_mpi._base.storage.protocol import FILE, FOLDER, T

_KINDS = {fs.FileType.File: FILE, fs.FileType.Directory: FOLDER}
_UPLOADING = 1 << 27  # bytes that may be on their way at once
_AT_ONCE = 16  # requests about different objects
_DENIED = re.compile(r"denied|forbidden|authoriz|authenticat|access_?key|signature|token", re.I)


@functools.cache
def _connected(service: str, settings: tuple[Any, ...]) -> tuple[Any, str]:
    """A notebook may change the `settings`, and pyarrow reads them only as it connects."""
    return fs.FileSystem.from_uri(service.replace("s3a://", "s3://"))


def _located(path: str) -> tuple[Any, str]:
    """Its file system, and its path there. A key is taken as it is, and not as a URL's path."""
    scheme, _, host, *key = path.split("/", 3)
    settings = tuple(x for x in os.environ.items() if x[0].startswith(("AWS", "AZURE", "GOOGLE")))
    system, root = _connected(f"{scheme}//{host}", settings)
    return system, "/".join([root.rstrip("/"), *key]).rstrip("/") or "/"


@contextmanager
def _asking(path: str, done: str = "read") -> Iterator[tuple[Any, str]]:
    """Its errors are no `OSError`s, which a reader would take for damage in the file."""
    try:
        yield _located(path)
    except FileNotFoundError:
        raise InputError(f"{path} can't be {done}: there is no such object or bucket") from None
    except (OSError, pa.ArrowException) as error:
        said = without_secrets(error)
        if _DENIED.search(said.rpartition("': ")[2]):
            raise InputError(f"{path} can't be {done}: permission is denied. {said}") from None
        raise ScopeError(f"{path} can't be {done}: {said}") from None


def kind(path: str) -> str | None:
    with _asking(path) as (system, own):
        return _KINDS.get(system.get_file_info(own).type)


def entries(folder: str) -> dict[str, str | None]:
    """Hadoop marks a folder by an empty object whose name ends in `_$folder$`."""
    with _asking(folder) as (system, own):
        found = system.get_file_info(fs.FileSelector(own, allow_not_found=True))
    folders_last = sorted(found, key=lambda info: info.type == fs.FileType.Directory)
    named = {info.base_name: _KINDS.get(info.type) for info in folders_last}
    return {name: x for name, x in named.items() if not name.endswith("_$folder$")}


def matches(pattern: str) -> list[str]:
    folder, name = os.path.split(pattern.rstrip("/"))
    if not glob.has_magic(pattern) or "/" not in folder:
        return []
    parents = matches(folder) if glob.has_magic(folder) else [folder]
    return [
        f"{parent}/{entry}"
        for parent, listed in zip(parents, each(entries, parents), strict=True)
        for entry in fnmatch.filter(listed, name)
        if name.startswith(".") or not entry.startswith(".")
    ]


def real(path: str) -> str:
    return path.replace("s3a://", "s3://").rstrip("/")


def identity(path: str) -> Any:
    return real(path)


def _newest(path: str) -> ranges.Remote:
    """HDFS has no tag for a file's content, so its time stands in."""
    with _asking(path) as (system, own):
        file = system.open_input_file(own)
        facts = file.metadata() if system.type_name != "hdfs" else {}
        tag = facts.get("ETag") or facts.get("etag") or system.get_file_info(own).mtime_ns
        seen = file.size(), tag

    def fetch(count: int, position: int) -> bytes:
        try:
            with _asking(path):
                data = file.read_at(count, position)
                if len(data) < count:
                    raise OSError("the server's answer was cut short")
        except ScopeError:
            if (now := stamp(path)) != seen:
                raise Changed(path, "changed" if now else "was removed") from None
            raise
        return data

    return ranges.Remote(seen[0], seen, fetch)


def stamp(path: str) -> Any:
    """Reading goes on with the version that this has seen."""
    known = ranges.cache().objects
    try:
        newest = _newest(path)
    except InputError:
        if kind(path) == FILE:
            raise
        return None
    if path not in known or known[path].stamp != newest.stamp:
        known[path] = newest
    return newest.stamp


def opened(path: str) -> IO[bytes]:
    cache = ranges.cache()
    if path not in cache.objects:
        cache.objects[path] = _newest(path)
    return io.BufferedReader(ranges.RangedFile(path, cache.objects[path], cache))


def for_library(path: str) -> str | IO[bytes]:
    return opened(path)


def each(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    context, pool = contextvars.copy_context(), ThreadPoolExecutor(_AT_ONCE)
    try:
        return list(pool.map(lambda item: context.copy().run(function, item), items))
    finally:
        pool.shutdown(cancel_futures=True)


def _beside(path: str) -> str:
    folder, name = os.path.split(real(path))
    return f"{folder}/.{name}.{uuid.uuid4().hex[:12]}.tmp"


def check_writable(path: str) -> None:
    """Only an attempt tells what a store's rules allow."""
    if "/" not in real(path).partition("://")[2]:
        raise InputError(f"{path} is a bucket; give a name inside it")
    with _asking(path, "written"):
        system, trial = _located(_beside(path))
        system.open_output_stream(trial, compression=None).close()
        with suppress(OSError):
            system.delete_file(trial)


def _upload(local: Path, path: str) -> None:
    """S3 and Google show an object only once it is whole. Azure and HDFS show it as it is opened.

    `pyarrow.fs.copy_files` would ignore an error as it closes the object, and so lose it unsaid.
    """
    with _asking(path, "written") as (system, own), pa.memory_map(str(local)) as source:
        first = own if system.type_name in ("s3", "gcs") else _located(_beside(path))[1]
        with system.open_output_stream(first, compression=None) as stream:
            while piece := source.read_buffer(_UPLOADING):
                stream.write(piece)
                stream.flush()
        if system.type_name == "hdfs":
            system.move(first, own)
        elif first != own:  # only some of Azure's accounts can rename
            system.copy_file(first, own)
            system.delete_file(first)
    ranges.cache().objects.pop(path, None)


@contextmanager
def replacing(path: str, like: str | None = None) -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="scope_mpi-") as folder:
            yield Path(folder, "upload")
            # A stream that Ctrl-C closed would show a part, and Ctrl-C reaches no other thread.
            with ThreadPoolExecutor(1) as pool:
                pool.submit(_upload, Path(folder, "upload"), path).result()
    except OSError as error:
        where = f"it is made in {tempfile.gettempdir()} first, which TMPDIR sets"
        raise ScopeError(f"{path} can't be written: {error.strerror}; {where}") from error


@contextmanager
def scratch_folder(path: str) -> Iterator[str]:
    folder = _beside(path)
    try:
        yield folder
    finally:
        with suppress(ScopeError), _asking(folder) as (system, own):
            system.delete_dir(own)


def make_folder(path: str) -> None:
    """Writing an object makes the folders above it."""


def remove(path: str) -> None:
    with _asking(path, "removed") as (system, own), suppress(FileNotFoundError):
        system.delete_file(own)
    ranges.cache().objects.pop(path, None)


def clear_leftovers(path: str) -> None:
    """A store can't tell a killed writer's objects from those of one that is still at work."""
