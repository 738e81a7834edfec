"""From the paths that a user names to a checked list of sources, and each Worker's run of them."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from scope_mpi._base import hdf5 as hdf5_files
from scope_mpi._base.errors import InputError
from scope_mpi._base.text import natural
from scope_mpi._data.find.changes import Watch
from scope_mpi._data.find.lakes import Lakes
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read import formats
from scope_mpi._data.read.matrices import hdf5, unlabelled
from scope_mpi._data.rows import Batch
from scope_mpi._data.source import Notes, Reading, ShardMark, Source
from scope_mpi._options.spelling import of

STAGING = ".unfinished-shards"
_MANY_FILES, _BUNDLE_WORK = 32, 1 << 18


def shard_name(index: int) -> str:
    return f"part-{index:05d}.h5"


def is_shard_name(path: str) -> bool:
    return re.fullmatch(r"part-\d{5}\.h5", os.path.basename(path)) is not None


def _is_hidden(name: str) -> bool:
    """As in Spark, where `_day=1` is a partition; and what a run keeps."""
    is_marker = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return is_marker or name.endswith(("._COPYING_", ".checkpoint", ".solves", ".jsonl"))


def _is_data(path: str) -> bool:
    """Unless it is a model or a checkpoint, which people keep beside their data."""
    if is_shard_name(path) or not os.path.isfile(path):
        return True
    return hdf5_files.kind_of(path) not in ("model", "checkpoint")


def visible(folder: str) -> list[str]:
    """A folder's entries that stand for data."""
    paths = (os.path.join(folder, name) for name in os.listdir(folder) if not _is_hidden(name))
    return sorted(filter(_is_data, paths), key=natural)


def _expand(path: str, lakes: Lakes, out: str | None) -> list[str]:
    if os.path.isdir(path):
        if (live := lakes.in_folder(path)) is not None:
            return sorted(sorted(live), key=natural)
        found = [file for entry in visible(path) for file in _expand(entry, lakes, out)]
        is_unfinished = not found and os.path.exists(os.path.join(path, STAGING))
        if is_unfinished and (out is None or os.path.realpath(out) != os.path.realpath(path)):
            raise InputError(f"{path} is from a shard command that did not finish; run it again")
        return found
    if os.path.isfile(path):
        if lakes.is_deleted(path):
            raise InputError(
                f"{path} is not among the live files of its Delta Lake table; name the folder"
            )
        return [path]
    if os.path.exists(path):
        raise InputError(f"{path} is not a regular file; ranks can't share a pipe or a device")
    matches = [] if os.path.lexists(path) else sorted(glob.glob(path), key=natural)
    if not matches:
        raise InputError(f"{path}: no such file or folder")
    wanted = (match for match in matches if _is_data(match) and not lakes.is_deleted(match))
    return [file for match in wanted for file in _expand(match, lakes, out)]


@contextmanager
def _unreadable_is_bad_input(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename or path} can't be read: {error.strerror}") from None


def _files_of(path: str, lakes: Lakes, out: str | None) -> list[str]:
    with _unreadable_is_bad_input(path):
        files = _expand(path, lakes, out)
    if not files:
        raise InputError(f"{path} holds no data files")
    return files


def find(paths: Sequence[str], out: str | None = None) -> list[str]:
    """Every file that the paths name, in order. `shard`'s folder `out` may lie among them."""
    lakes = Lakes()
    return [file for path in paths for file in _files_of(path, lakes, out)]


def survey(
    paths: Sequence[str], options: ReadOptions, notes: Notes, watch: Watch, out: str | None = None
) -> list[Source]:
    sources, lakes = [], Lakes()
    watch.add(options.labels)
    for root in paths:
        for path in _files_of(root, lakes, out):
            watch.add([path])
            with _unreadable_is_bad_input(path):
                sources.append(formats.survey(path, root, options))
            watch.add(sources[-1].behind)
    _check_shards(sources, notes)
    sources = unlabelled.with_labels(_bundled(sources), options)
    return [source for source in sources if source.work or source.format != "libsvm"] or sources


def _bundled(sources: list[Source]) -> list[Source]:
    """Each piece of a table costs a millisecond for each column, however few rows it has."""
    if len(sources) < _MANY_FILES:
        return sources
    groups: list[list[Source]] = []
    last, work = None, 0
    for source in sources:
        shape = source.head and (source.format, replace(source.head, constants=()))
        if not shape or shape != last or work + source.work > _BUNDLE_WORK:
            groups.append([])
            work = 0
        groups[-1].append(source)
        last, work = shape, work + source.work
    return [
        replace(own[0], work=sum(s.work for s in own), rows=sum(s.rows for s in own), members=own)
        if own[1:]
        else own[0]
        for own in groups
    ]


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


def read_run(
    run: Iterable[tuple[Source, int, int]], reading: Reading
) -> Iterator[tuple[Source, Batch]]:
    for source, start, stop in run:
        with _unreadable_is_bad_input(source.path):
            for batch in formats.read(source, start, stop, reading):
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
                f"{of('positive_above')} needs numbers, and {source.path}'s labels are words"
            )
        batch.labels = (batch.labels > cut).astype(np.int64)
    return batch
