"""From the paths that a user names to a checked list of sources, and each Worker's run of them."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import h5py

from scope_mpi._data import hdf5, libsvm
from scope_mpi._data.rows import Batch
from scope_mpi._data.source import Reader, ReadOptions, ShardMark, Source
from scope_mpi._errors import InputError

STAGING = ".unfinished-shards"
_READERS: dict[str, Reader] = {"hdf5": hdf5, "libsvm": libsvm}
_UNREAD = {
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"BZh9": "is compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "is compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "is compressed with zstd; unpack it first",
    b"PK\x03\x04": "is a zip archive; the formats read are LIBSVM text and HDF5",
    b"PAR1": "is Parquet; the formats read are LIBSVM text and HDF5",
}


def shard_name(index: int) -> str:
    return f"part-{index:05d}.h5"


def _in_order(paths: list[str]) -> list[str]:
    """Sorted as people count: day_2 before day_10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda m: m[0].zfill(20), path))


def visible(folder: str) -> list[str]:
    """A folder's entries, less hidden ones, markers such as `_SUCCESS`, and what a run keeps."""
    names = [name for name in os.listdir(folder) if not name.startswith((".", "_"))]
    names = [name for name in names if not name.endswith((".checkpoint", ".jsonl"))]
    return _in_order([os.path.join(folder, name) for name in names])


def _expand(path: str) -> list[str]:
    if os.path.isdir(path):
        found = [file for entry in visible(path) for file in _expand(entry)]
        if not found and os.path.exists(os.path.join(path, STAGING)):
            raise InputError(f"{path} is from a shard command that did not finish; run it again")
        return found
    if os.path.isfile(path):
        return [path]
    if os.path.exists(path):
        raise InputError(f"{path} is not a regular file; ranks can't share a pipe or a device")
    matches = [] if os.path.lexists(path) else _in_order(glob.glob(path))
    if not matches:
        raise InputError(f"{path}: no such file or folder")
    return [file for match in matches for file in _expand(match)]


def _survey(path: str) -> Source:
    with open(path, "rb") as file:
        start = file.read(8)
    for magic, cause in _UNREAD.items():
        if start.startswith(magic):
            raise InputError(f"{path} {cause}")
    is_hdf5 = start.startswith(b"\x89HDF") or path.endswith((".h5", ".hdf5")) or h5py.is_hdf5(path)
    return _READERS["hdf5" if is_hdf5 else "libsvm"].survey(path)


@contextmanager
def _unreadable_is_bad_input(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename or path} can't be read: {error.strerror}") from None


def find(paths: Sequence[str]) -> list[str]:
    """Every file that the paths name, in order."""
    found = []
    for path in paths:
        with _unreadable_is_bad_input(path):
            files = _expand(path)
        if not files:
            raise InputError(f"{path} holds no data files")
        found += files
    return found


def survey(paths: Sequence[str], warnings: list[str]) -> list[Source]:
    sources = []
    for path in find(paths):
        with _unreadable_is_bad_input(path):
            sources.append(_survey(path))
    _check_shards(sources, warnings)
    return sources


def _check_shards(sources: list[Source], warnings: list[str]) -> None:
    sets: dict[str, tuple[str, ShardMark, set[int]]] = {}
    for source in sources:
        if mark := source.shard:
            *_, given = sets.setdefault(mark.dataset_id, (source.path, mark, set()))
            if mark.index in given:
                raise InputError(f"{source.path}: shard {mark.index} of its set is given twice")
            given.add(mark.index)
    for path, mark, given in sets.values():
        for index in sorted(set(range(mark.count)) - given):
            sibling = os.path.join(os.path.dirname(path), shard_name(index))
            other = hdf5.survey(sibling).shard if os.path.exists(sibling) else None
            if other is None or other.dataset_id != mark.dataset_id:
                state = "missing" if other is None else "from another data set"
                raise InputError(f"{sibling} is {state}: {path} is one of {mark.count} shards")
        if len(given) < mark.count:
            warnings.append(f"using only {len(given)} of the {mark.count} shards beside {path}")


def read_run(
    sources: list[Source], run: int, runs: int, options: ReadOptions, warnings: list[str]
) -> Iterator[tuple[Source, Batch]]:
    """One of `runs` consecutive runs of rows, of about equal work."""
    total = sum(source.work for source in sources)
    start, stop = total * run // runs, total * (run + 1) // runs
    for source in sources:
        if max(start, 0) < min(stop, source.work):
            reader = _READERS[source.format]
            with _unreadable_is_bad_input(source.path):
                for batch in reader.read(source, max(start, 0), stop, options, warnings):
                    yield source, batch
        start, stop = start - source.work, stop - source.work
