"""Describing the files that were found, and checking them as a whole, before a row is read."""

import os
from collections.abc import Sequence
from dataclasses import replace

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError
from scope_mpi._data.find import files, shard_sets
from scope_mpi._data.find.changes import Watch
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read import formats
from scope_mpi._data.read.matrices import hdf5, unlabelled
from scope_mpi._data.source import Notes, ShardMark, Source

_MANY_FILES, _BUNDLE_WORK = 32, 1 << 18


def sources_of(
    paths: Sequence[str], options: ReadOptions, notes: Notes, watch: Watch, out: str | None = None
) -> list[Source]:
    def surveyed(found: files.Found) -> Source:
        with files.unreadable_is_bad_input(found.path):
            return formats.survey(found, options)

    found = files.find(paths, out)
    watch.add([*options.labels, *(each.path for each in found)])
    sources = storage.of(found[0].path).each(surveyed, found)
    watch.add(path for source in sources for path in source.behind)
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


def _check_siblings(path: str, mark: ShardMark, absent: set[int]) -> None:
    """Some of a set may be used, as long as the rest are still beside them."""
    folder = os.path.dirname(path)
    names = shard_sets.live(folder, storage.of(path).entries(folder))
    by_index = {shard_sets.index_of(name): name for name in names}
    for index in sorted(absent):
        sibling = os.path.join(folder, by_index.get(index, shard_sets.plain_name(index)))
        other = hdf5.survey(sibling, ReadOptions()).shard if index in by_index else None
        if other is None or other.dataset_id != mark.dataset_id:
            state = "missing" if other is None else "from another data set"
            raise InputError(f"{sibling} is {state}: {path} is one of {mark.count} shards")


def _check_shards(sources: list[Source], notes: Notes) -> None:
    sets: dict[str, tuple[str, ShardMark, set[int]]] = {}
    for source in sources:
        if mark := source.shard:
            *_, given = sets.setdefault(mark.dataset_id, (source.path, mark, set()))
            if mark.index in given:
                raise InputError(f"{source.path}: shard {mark.index} of its set is given twice")
            given.add(mark.index)
    for path, mark, given in sets.values():
        if absent := set(range(mark.count)) - given:
            _check_siblings(path, mark, absent)
            notes.warnings[path] = (
                f"using only {len(given)} of the {mark.count} shards beside {path}"
            )
