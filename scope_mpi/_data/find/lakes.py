"""Table formats that keep deleted rows in their folder, so that only their log tells the rows."""

import glob
import os
from urllib.parse import unquote

from scope_mpi._base.errors import InputError, needing

_DELTA = "Delta Lake"
_LOG = "_delta_log"
_MARKS = {
    _LOG: _DELTA,
    ".hoodie": "Hudi",
    "metadata/v[0-9]*.metadata.json*": "Iceberg",
    f"metadata/{'[0-9]' * 5}*-*.metadata.json*": "Iceberg",
}
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "variantType"}
_CHECKED = {"columnMapping", "deletionVectors"}  # a table may allow these, and not use them
_CURE = "Write its rows as plain Parquet first, or train on it from Spark"


def _live(root: str) -> list[str]:
    """The files of a Delta table's newest version, relative to its folder."""
    with needing("delta", f"{root} is a {_DELTA} table, which"):
        import deltalake
    try:
        table = deltalake.DeltaTable(root)
        protocol, described = table.protocol(), table.metadata()
        unread = set(protocol.reader_features or ()) - _HARMLESS - _CHECKED
        if described.configuration.get("delta.columnMapping.mode", "none") != "none":
            unread.add("column mapping")
        if "deletionVectors" in (protocol.reader_features or ()) and any(
            batch.num_rows for batch in table.deletion_vectors()
        ):
            unread.add("deletion vectors")
        names = [os.path.relpath(path, root) for path in table.file_uris()]
    except deltalake.exceptions.DeltaError as error:
        raise InputError(f"{root} is a {_DELTA} table that can't be read: {error}") from None
    for name in names:
        folders = {unquote(part.partition("=")[0]) for part in name.split(os.sep)[:-1]}
        if name.startswith(os.pardir) or "://" in name:
            unread.add("files outside its folder")
        elif not folders.issuperset(described.partition_columns):
            unread.add("partitions that are not folders named NAME=VALUE")
    if unread:
        raise InputError(f"{root} is a {_DELTA} table with {', '.join(sorted(unread))}. {_CURE}")
    return names


class Lakes:
    """It remembers what it has found of each folder, so make one for each search."""

    def __init__(self) -> None:
        self._tables: dict[str, tuple[str, str] | None] = {}
        self._files: dict[str, set[str]] = {}

    def _table(self, folder: str) -> tuple[str, str] | None:
        """The kind and the folder of the table that this real path is, or is in."""
        if folder not in self._tables:
            above, start = os.path.dirname(folder), glob.escape(folder)
            kinds = [kind for mark, kind in _MARKS.items() if glob.glob(f"{start}/{mark}")]
            outer = None if kinds or above == folder else self._table(above)
            self._tables[folder] = (kinds[0], folder) if kinds else outer
        return self._tables[folder]

    def live_files(self, folder: str) -> set[str] | None:
        """The real paths of all the rows of the table around this folder. None if there is none."""
        if not (table := self._table(os.path.realpath(folder))):
            return None
        kind, root = table
        if kind != _DELTA:
            raise InputError(
                f"{root} is an Apache {kind} table, whose files may hold deleted rows. {_CURE}"
            )
        if root not in self._files:
            self._files[root] = {os.path.join(root, name) for name in _live(root)}
        return self._files[root]

    def in_folder(self, folder: str) -> list[str] | None:
        """Those that lie in it or below it, spelt as it is."""
        if (live := self.live_files(folder)) is None:
            return None
        start = os.path.join(os.path.realpath(folder), "")
        return [os.path.join(folder, x[len(start) :]) for x in live if x.startswith(start)]

    def is_deleted(self, path: str) -> bool:
        """Or is a part of a log. A link may lead into a table, and a table's file may be a link."""
        folder, name = os.path.split(path)
        places = os.path.join(os.path.realpath(folder), name), os.path.realpath(path)
        return any(map(self._is_deleted, dict.fromkeys(places)))

    def _is_deleted(self, path: str) -> bool:
        may_be = path.endswith(".parquet") or _LOG in path.split(os.sep)
        live = self.live_files(os.path.dirname(path)) if may_be else None
        return live is not None and path not in live
