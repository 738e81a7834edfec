"""Folders that keep files which are no part of their data, so that only a log tells the rows."""

import fnmatch
import functools
import json
import os
import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError, needing
from scope_mpi._base.storage.credentials import without_secrets
from scope_mpi._data.find import shard_sets

_DELTA, _STREAM, _HUDI, _ICEBERG = "_delta_log", "_spark_metadata", ".hoodie", "metadata"
_OF_ICEBERG = "v[0-9]*.metadata.json*", f"{'[0-9]' * 5}*-*.metadata.json*"
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "variantType"}
_CHECKED = {"columnMapping", "deletionVectors"}  # a table may allow these, and not use them
_CURE = "Write its rows as plain Parquet first, or train on it from Spark"


@dataclass(frozen=True)
class Logged:
    schema: Any
    """The table's, in Arrow's types. A file may have more columns than that, or fewer."""
    partitions: dict[str, str | None]


Live = dict[str, Logged | None]
"""A table's files, relative to its folder."""


def _of_delta(root: str) -> Live:
    with needing("delta", f"{root} is a Delta Lake table, which"):
        import deltalake
        import pyarrow as pa
    # Unlike pyarrow, deltalake must be told that an endpoint which starts with http: is meant.
    is_plain = root.startswith("s3") and os.environ.get("AWS_ENDPOINT_URL", "").startswith("http:")
    try:
        table = deltalake.DeltaTable(
            root, storage_options={"allow_http": "true"} if is_plain else None
        )
        features = set(table.protocol().reader_features or ())
        unread = features - _HARMLESS - _CHECKED
        if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            unread.add("column mapping")
        if "deletionVectors" in features and any(x.num_rows for x in table.deletion_vectors()):
            unread.add("deletion vectors")
        schema, added = pa.schema(table.schema().to_arrow()), pa.table(table.get_add_actions(True))
    except (deltalake.exceptions.DeltaError, OSError) as error:
        said = without_secrets(error)
        raise InputError(f"{root} is a Delta Lake table that can't be read: {said}") from None
    names = list(map(unquote, added["path"].to_pylist()))
    if any(name.startswith(("/", "../")) or ":/" in name for name in names):
        unread.add("files outside its folder")
    if unread:
        raise InputError(f"{root} is a Delta Lake table with {', '.join(sorted(unread))}. {_CURE}")
    values = {
        name: added[f"partition.{name}"].cast(pa.string()).to_pylist()
        for name in table.metadata().partition_columns
        if names
    }
    return {
        name: Logged(schema, {column: own[k] for column, own in values.items()})
        for k, name in enumerate(names)
    }


def _of_stream(root: str) -> Live:
    """Spark's file sink has a log for each batch. Now and then, one holds all the earlier ones.

    Its paths are absolute, and the folder may have moved, so only their ends are taken.
    """
    store, folder, found = storage.of(root), os.path.join(root, _STREAM), Live()
    logs = {
        int(x.split(".")[0]): x
        for x in store.entries(folder)
        if re.fullmatch(r"\d+(\.compact)?", x)
    }
    first = max((batch for batch, name in logs.items() if name.endswith("compact")), default=0)
    for batch in range(first, max(logs, default=-1) + 1):
        path = os.path.join(folder, logs.get(batch, str(batch)))
        with store.opened(path) as file:
            version, *lines = file.read().splitlines() or [b""]
        try:
            if version != b"v1":
                raise ValueError(f"its version is {version!r:.20}, not v1")
            ends = (re.findall(r"/((?:[^/]+=[^/]*/)*[^/]+)$", json.loads(x)["path"]) for x in lines)
            found |= dict.fromkeys(unquote(end) for (end,) in ends)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is a stream's log that can't be read: {error}") from None
    above = re.findall(r"/((?:[^/]+=[^/]*/)*)$", root + "/")[0]  # its own NAME=VALUE folders
    return {name.removeprefix(above): None for name in found}


class Lakes:
    """It remembers what it has found of each folder, so make one for each search."""

    def __init__(self) -> None:
        self._entries: dict[str, dict[str, str | None]] = {}
        self._shards: dict[str, set[str]] = {}
        self._tables: dict[str, Live | None] = {}
        self._in_tables = functools.cache(self._tables_with)

    def entries(self, folder: str) -> dict[str, str | None]:
        store = storage.of(folder)
        if (real := store.real(folder)) not in self._entries:
            self._entries[real] = store.entries(folder)
        return self._entries[real]

    def shards_in(self, folder: str) -> set[str]:
        if folder not in self._shards:
            self._shards[folder] = shard_sets.live(folder, self.entries(folder))
        return self._shards[folder]

    def _marks(self, folder: str) -> set[str]:
        """A folder above the data may be huge, or closed to this user, so it is not listed."""
        store, marks = storage.of(folder), [_DELTA, _STREAM, _HUDI, _ICEBERG]
        try:
            if folder in self._entries:
                found = self._entries[folder].keys() & marks
            else:
                kinds = store.each(store.kind, [os.path.join(folder, mark) for mark in marks])
                found = {mark for mark, kind in zip(marks, kinds, strict=True) if kind}
            listed = self.entries(os.path.join(folder, _ICEBERG)) if _ICEBERG in found else {}
        except (OSError, InputError):
            return self._entries.get(folder, {}).keys() & marks[:-1]
        is_iceberg = any(fnmatch.filter(listed, pattern) for pattern in _OF_ICEBERG)
        return found if is_iceberg else found - {_ICEBERG}

    def _table(self, folder: str) -> Live | None:
        """The real paths of the files of the table that this real path is, or is in."""
        if folder not in self._tables:
            marks, above = self._marks(folder), os.path.dirname(folder)
            if marks & {_DELTA, _STREAM}:
                live = (_of_delta if _DELTA in marks else _of_stream)(folder)
                self._tables[folder] = {os.path.join(folder, x): own for x, own in live.items()}
            elif marks:
                name = "Hudi" if _HUDI in marks else "Iceberg"
                raise InputError(
                    f"{folder} is an Apache {name} table, whose files may hold deleted rows. "
                    + _CURE
                )
            else:
                is_top = above == folder or "/" not in above
                self._tables[folder] = None if is_top else self._table(above)
        return self._tables[folder]

    def in_folder(self, folder: str) -> list[str] | None:
        """The live files in it or below it, spelt as it is. None if it is in no table."""
        real = storage.of(folder).real(folder)
        if (live := self._table(real)) is None:
            return None
        start = os.path.join(real, "")
        return [os.path.join(folder, x[len(start) :]) for x in live if x.startswith(start)]

    def _tables_with(self, path: str) -> list[tuple[str, Live]]:
        """A link may lead into a table, and a table's file may be a link."""
        (folder, name), store = os.path.split(path), storage.of(path)
        places = dict.fromkeys([os.path.join(store.real(folder), name), store.real(path)])
        return [
            (place, live)
            for place in places
            if re.search(rf"\.parquet$|/part-\d+-[^/]*$|/({_DELTA}|{_STREAM})(/|$)", place)
            and (live := self._table(os.path.dirname(place))) is not None
        ]

    def is_deleted(self, path: str) -> bool:
        """Or was never committed, or is a part of a log."""
        return any(place not in live for place, live in self._in_tables(path))

    def logged(self, path: str) -> Logged | None:
        return next((live.get(place) for place, live in self._in_tables(path)), None)
