"""From the paths that a user names, which may be folders or globs, to the files with the rows."""

import glob
import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from urllib.parse import unquote

from scope_mpi._base import hdf5, storage
from scope_mpi._base.errors import InputError
from scope_mpi._base.text import natural
from scope_mpi._data.find import copies, shard_sets
from scope_mpi._data.find.lakes import Lakes, Logged


@dataclass(frozen=True)
class Found:
    path: str
    partitions: dict[str, str]
    """From the folders named NAME=VALUE between what the user named and the file."""
    outer_partitions: dict[str, str]
    """From all such folders above the file."""
    logged: Logged | None
    """What the log of a Delta table says of it."""


@contextmanager
def unreadable_is_bad_input(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename or path} can't be read: {error.strerror}") from None


def _is_hidden(name: str) -> bool:
    """As in Spark, where `_day=1` is a partition; and what a run keeps."""
    is_marker = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return is_marker or name.endswith(("._COPYING_", ".checkpoint", ".solves", ".jsonl"))


def _data_among(kinds: dict[str, str | None]) -> list[str]:
    """Less the models and checkpoints, which people keep beside their data."""

    def is_data(path: str) -> bool:
        may_be_model = kinds[path] == storage.FILE and not shard_sets.is_shard_name(path)
        return not (may_be_model and hdf5.kind_of(path) in ("model", "checkpoint"))

    paths = sorted(sorted(kinds), key=natural)
    return list(
        itertools.compress(paths, storage.of(paths[0]).each(is_data, paths) if paths else ())
    )


def visible(folder: str, entries: dict[str, str | None]) -> list[str]:
    """The paths of a folder's entries that stand for data."""
    shown = (name for name in entries if not _is_hidden(name))
    return _data_among({os.path.join(folder, name): entries[name] for name in shown})


class _Search:
    """It lists each folder once. `out` is the folder that `shard` is about to fill."""

    def __init__(self, out: str | None) -> None:
        self._out = out and storage.of(out).real(out)
        self.lakes = Lakes()

    def _is_dead(self, path: str) -> bool:
        """Whether it is a file that its table's log, or a newer set of shards, has replaced."""
        folder, name = os.path.split(path)
        if shard_sets.is_shard_name(name) and name not in self.lakes.shards_in(folder):
            return True
        return self.lakes.is_deleted(path)

    def _in_folder(self, folder: str) -> list[str]:
        entries = self.lakes.entries(folder)
        if (live := self.lakes.in_folder(folder)) is not None:
            return sorted(sorted(live), key=natural)
        paths = (path for path in visible(folder, entries) if not self._is_dead_shard(path))
        found = [x for path in paths for x in self.files(path, entries[os.path.basename(path)])]
        if not found and storage.of(folder).real(folder) != self._out:
            shard_sets.check_finished(folder, entries)
        copies.check_formats(found)
        return found

    def _is_dead_shard(self, path: str) -> bool:
        return shard_sets.is_shard_name(path) and self._is_dead(path)

    def files(self, path: str, kind: str | None) -> list[str]:
        store = storage.of(path)
        if kind == storage.FOLDER:
            return self._in_folder(path)
        if kind == storage.FILE and self._is_dead(path):
            is_shard = shard_sets.is_shard_name(path)
            whole = "newest set of shards" if is_shard else "Delta Lake table or Spark stream"
            raise InputError(f"{path} is not among the live files of its {whole}; name the folder")
        if kind == storage.FILE:
            return [path]
        if kind:
            raise InputError(f"{path} is not a regular file; ranks can't share a pipe or a device")
        if not (matches := store.matches(path)):
            raise InputError(f"{path}: no such file or folder")
        kinds = dict(zip(matches, store.each(store.kind, matches), strict=True))
        live = (match for match in _data_among(kinds) if not self._is_dead(match))
        return [file for match in live for file in self.files(match, kinds[match])]


def _is_partition(folder: str) -> bool:
    return "=" in folder[1:]


def _folders(path: str) -> list[str]:
    return (path if storage.is_remote(path) else os.path.abspath(path)).rstrip("/").split("/")


def _columns(folders: Sequence[str]) -> dict[str, str]:
    """Those that Spark and Hive leave out of a file, and write as folders NAME=VALUE."""
    pairs = (map(unquote, folder.split("=", 1)) for folder in filter(_is_partition, folders))
    return {name: value.replace("__HIVE_DEFAULT_PARTITION__", "") for name, value in pairs}


def _depths(named: dict[str, list[str]]) -> dict[str, int]:
    """For each named path, how many of its folders are above the partitions.

    A shell turns t/p=* into several paths, so those that differ only in partitions keep these.
    """
    bases, tables = {}, set()
    for path, files in named.items():
        own = _folders(path)[: -1 if files == [path] else None]
        if _folders(files[0])[: len(own)] != own:  # a glob
            own = list(itertools.takewhile(lambda folder: not glob.has_magic(folder), own))
        bases[path] = own
        tables.add(tuple(itertools.dropwhile(_is_partition, reversed(own))))
    levels = zip(*bases.values(), strict=False)
    shared = len(list(itertools.takewhile(lambda names: len(set(names)) == 1, levels)))
    return {path: shared if len(tables) == 1 else len(own) for path, own in bases.items()}


def find(paths: Sequence[str], out: str | None = None) -> list[Found]:
    """Every file that the paths name, in order. `shard`'s folder `out` may lie among them."""
    search, named = _Search(out), {}
    for path in paths:
        with unreadable_is_bad_input(path):
            named[path] = search.files(path, storage.of(path).kind(path))
        if not named[path]:
            raise InputError(f"{path} holds no data files")
    copies.check_once([file for path in paths for file in named[path]])
    found = []
    for path, depth in _depths(named).items():
        for file in named[path]:
            folders = _folders(file)[:-1]
            partitions = _columns(folders[depth:]), _columns(folders)
            found.append(Found(file, *partitions, search.lakes.logged(file)))
    return found


def paths_of(paths: Sequence[str] | None, out: str | None = None) -> list[str]:
    return [found.path for found in find(paths or [], out)]
