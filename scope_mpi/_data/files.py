"""From the paths that a user names to a checked list of sources, and each Worker's run of them."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from urllib.parse import unquote

import h5py
import numpy as np

from scope_mpi._data import hdf5, libsvm, npz
from scope_mpi._data.rows import Batch
from scope_mpi._data.source import Notes, Reader, Reading, ReadOptions, ShardMark, Source
from scope_mpi._errors import InputError, needing

STAGING = ".unfinished-shards"
_READERS: dict[str, Reader] = {"hdf5": hdf5, "libsvm": libsvm, "npz": npz}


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


def _format(path: str, options: ReadOptions) -> str:
    with open(path, "rb") as file:
        start = file.read(8)
    if (
        start.startswith(b"\x89HDF")
        or path.endswith((".h5", ".hdf5", ".h5ad"))
        or h5py.is_hdf5(path)
    ):
        return "anndata" if hdf5.is_anndata(path) else "hdf5"
    if start.startswith(b"PAR1") or path.endswith(".parquet"):
        return "parquet"
    if path.endswith(".npz") or (start.startswith(b"PK\3\4") and npz.is_npz(path)):
        return "npz"
    is_table = libsvm.is_table(path) or (start and (options.delimiter or options.no_header))
    return "csv" if is_table else "libsvm"


def _partitions(path: str, root: str) -> dict[str, str]:
    """The columns that Spark and Hive leave out of a file, and write as folders NAME=VALUE."""
    folders = os.path.relpath(path, root).split(os.sep)[:-1] if os.path.isdir(root) else []
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder[1:])
    return {name: value.replace("__HIVE_DEFAULT_PARTITION__", "") for name, value in pairs}


def _survey(path: str, root: str, options: ReadOptions) -> Source:
    name = _format(path, options)
    if name in _READERS:
        return _READERS[name].survey(path, options)
    with needing("tables", f"{path} is a table, which"):
        from scope_mpi._data.tables import frames
    source = frames.format_of(name).survey(path, options)
    head = frames.head_of(source)
    added = {name: x for name, x in _partitions(path, root).items() if name not in head.names}
    head = replace(head, names=[*head.names, *added], constants=list(added.values()))
    return replace(source, head=head)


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


def survey(paths: Sequence[str], options: ReadOptions, notes: Notes) -> list[Source]:
    sources = []
    for root in paths:
        for path in find([root]):
            with _unreadable_is_bad_input(path):
                sources.append(_survey(path, root, options))
    _check_shards(sources, notes)
    return [source for source in sources if source.work or source.format != "libsvm"] or sources


def _check_shards(sources: list[Source], notes: Notes) -> None:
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
            other = hdf5.survey(sibling, ReadOptions()).shard if os.path.exists(sibling) else None
            if other is None or other.dataset_id != mark.dataset_id:
                state = "missing" if other is None else "from another data set"
                raise InputError(f"{sibling} is {state}: {path} is one of {mark.count} shards")
        if len(given) < mark.count:
            notes.warnings[path] = (
                f"using only {len(given)} of the {mark.count} shards beside {path}"
            )


def run_of(sources: list[Source], run: int, runs: int) -> Iterator[tuple[Source, int, int]]:
    """One of `runs` consecutive runs of rows, of about equal work: a range of each of its files."""
    total = sum(source.work for source in sources)
    start, stop = total * run // runs, total * (run + 1) // runs
    for source in sources:
        if max(start, 0) < min(stop, source.work):
            yield source, max(start, 0), min(stop, source.work)
        start, stop = start - source.work, stop - source.work


def read_run(
    sources: list[Source], run: int, runs: int, reading: Reading
) -> Iterator[tuple[Source, Batch]]:
    for source, start, stop in run_of(sources, run, runs):
        if source.head:
            from scope_mpi._data.tables import encoding
        read = encoding.read if source.head else _READERS[source.format].read
        with _unreadable_is_bad_input(source.path):
            for batch in read(source, start, stop, reading):
                if len(batch := _finished(source, batch, reading)):
                    yield source, batch
                reading.tick()


def _finished(source: Source, batch: Batch, reading: Reading) -> Batch:
    """Less its skipped rows, and with the labels that were asked for."""
    notes, options = reading.notes, reading.options
    if batch.skipped is not None:
        notes.skipped += int(batch.skipped.sum())
        notes.first_skipped = notes.first_skipped or batch.why_skipped()
    if options.purpose == "predict":
        batch.labels = None
    batch, cut = batch.without_skipped(options.purpose == "predict"), options.positive_above
    if cut is not None and batch.labels is not None and source.encoding.positive_above is None:
        if batch.labels.dtype.kind == "U":
            raise InputError(
                f"--positive-above needs numbers, and {source.path}'s labels are words"
            )
        batch.labels = (batch.labels > cut).astype(np.int64)
    return batch
