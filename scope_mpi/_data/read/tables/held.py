"""A pandas, Polars or Arrow table that a caller holds. Its plain numbers need no pyarrow.

narwhals would stand for all three, but it takes 0.17 s to list the types of 20,000 pandas columns
where pandas takes 0.002, refuses repeated names, and gives nullable numbers as Python's objects.
"""

import re
import sys
import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from scope_mpi._base.durations import in_seconds
from scope_mpi._data import arrays
from scope_mpi._data.rows import BATCH_VALUES, Batch
from scope_mpi._data.source import Head, Reading, Source

_LONGEST = 1 << 17  # rows of a batch
_MAY_BE_LONG = re.compile("object|str|list|array|tensor", re.IGNORECASE)
_DURATION = re.compile("timedelta|duration", re.IGNORECASE)
_LOOKED_AT = 100  # rows, and columns
_FEWEST_ALIKE = 20  # rows; in fewer, a feature may equal the labels by chance


def _is_of(X: Any, library: str) -> bool:
    return isinstance(X, getattr(sys.modules.get(library), "DataFrame", ()))


def is_table(X: Any) -> bool:
    is_arrow = hasattr(X, "__arrow_c_stream__") and hasattr(X, "columns")
    return is_arrow or _is_of(X, "pandas") or _is_of(X, "polars")


def names_of(labels: Any) -> list[str]:
    """Of a table of labels, unless they only count its columns."""
    if not is_table(labels):
        return []
    is_frame = _is_of(labels, "pandas") or _is_of(labels, "polars")
    names = labels.columns if is_frame else labels.column_names
    return [x.strip() for x in names] if all(isinstance(x, str) for x in names) else []


def index_columns(schema: Any) -> list[str]:
    """Those of an Arrow table that hold the index of the pandas or Dask frame that it was."""
    found = (schema.pandas_metadata or {}).get("index_columns", ())
    return [name.strip() for name in found if isinstance(name, str)]


def _plain_type(kind: Any) -> str | None:
    """NumPy's name for a type of any of the three libraries, if it is one of plain numbers."""
    name = str(kind.subtype if hasattr(kind, "fill_value") else kind)  # a sparse one's
    name = name.lower().removesuffix("[pyarrow]")
    name = {"boolean": "bool", "double": "float64", "float": "float32"}.get(name, name)
    return name if re.fullmatch(r"bool|u?int(8|16|32|64)|float(16|32|64)", name) else None


def _is_odd(kind: Any) -> bool:
    """Whether it is a type of numbers that Arrow lacks."""
    if isinstance(kind, np.dtype):
        return kind.kind in "fiu" and (kind.itemsize > 8 or not kind.isnative)
    return str(kind) in ("Int128", "UInt128")


class Held:
    """The table, and what came beside it. It takes the arguments of `arrays.from_memory`.

    A string in place of an array names a column.
    """

    def __init__(self, X: Any, *others: Any) -> None:
        self.is_pandas, self._lock = _is_of(X, "pandas"), threading.Lock()
        indices = []
        if self.is_pandas:
            X = X.infer_objects() if "object" in map(str, set(X.dtypes)) else X
            odd = {name: "float64" for name, kind in X.dtypes.items() if _is_odd(kind)}
            self.table = X.astype(odd) if odd else X
            names, kinds = self.table.columns, self.table.dtypes
        elif _is_of(X, "polars"):
            self.table = X.cast({name: float for name, kind in X.schema.items() if _is_odd(kind)})
            names, kinds = X.columns, self.table.dtypes
        else:
            import pyarrow as pa

            self.table = pa.table(X)
            names, kinds = self.table.column_names, self.table.schema.types
            indices = index_columns(self.table.schema)
        plain = {kind: _plain_type(kind) for kind in set(kinds)}
        self.head = Head(
            [str(name).strip() for name in names], indices=indices, plain=[plain[x] for x in kinds]
        )
        spans = {kind for kind in plain if _DURATION.match(str(kind))}
        self._durations = [k for k, kind in enumerate(kinds) if kind in spans]
        self.rows = len(self.table)
        self.cells = 1 + len(names) + self._long_cells(kinds)
        """A row's work."""
        keys = others[4] if len(others) > 4 else {}
        roles = (*zip(arrays.BY_ROW, others, strict=False), *keys.items())
        given = {role: x for role, x in roles if x is not None}
        name = getattr(given.get("label"), "name", None)
        self._label_names = (
            [name.strip()] if isinstance(name, str) else names_of(given.get("label"))
        )
        self._other_names = {x: getattr(given.get(x), "name", None) for x in ("event", "entry")}
        self.named: dict[str, Any] = {role: x for role, x in given.items() if isinstance(x, str)}
        own = {role: x for role, x in given.items() if role not in self.named}
        self.beside = list(own)
        by_row = [*(own.pop(role, None) for role in arrays.BY_ROW), own]
        self._beside = arrays.from_memory(np.empty((self.rows, 0)), *by_row)

    def _long_cells(self, kinds: Any) -> int:
        """What sentences and vectors add to a row's work, by the first rows."""
        long_kinds = {kind for kind in set(kinds) if _MAY_BE_LONG.search(str(kind))}
        positions = [k for k, kind in enumerate(kinds) if kind in long_kinds]
        if not (positions and self.rows):
            return 0
        part = self.part(positions[:_LOOKED_AT], slice(0, _LOOKED_AT))
        if self.is_pandas or _is_of(part, "polars"):
            rows = part.to_numpy() if self.is_pandas else part.rows()
        else:
            rows = [column.to_pylist() for column in part.columns]
        long = [x for row in rows for x in row if isinstance(x, str | list | np.ndarray)]
        return sum(len(x) * (1 if isinstance(x, str) else 8) for x in long) // (8 * len(part))

    def label_twins(self) -> list[str]:
        """The columns that have the names of the labels beside the table, or else their values.

        Events and entries are a part of the labels.
        """
        found = self._twins(self._beside.labels, self._label_names)
        for role, name in self._other_names.items():
            found += self._twins(self._beside.keys.get(role), [str(name).strip()])
        return list(dict.fromkeys(found))

    def _twins(self, labels: np.ndarray | None, own_names: list[str]) -> list[str]:
        names = self.head.names
        if labels is None or len(names) < 2:
            return []
        if named := [name for name in own_names if name in names]:
            return named
        columns = labels.reshape(len(labels), labels.size // (len(labels) or 1)).T[:_LOOKED_AT]
        return list(filter(None, map(self._equal_to, columns)))

    def _equal_to(self, labels: np.ndarray) -> str | None:
        names = self.head.names
        is_number = labels.dtype.kind in "fiub"
        alike = [k for k, kind in enumerate(self.head.plain) if bool(kind) == is_number]
        if self.rows < _FEWEST_ALIKE or labels.dtype.kind not in "fiubUO":
            return None
        for stop in (1, _FEWEST_ALIKE, self.rows):
            if alike:
                alike = list(compress(alike, self._are_equal(alike, labels[:stop])))
        for k in self._durations if is_number else ():
            seconds = in_seconds(np.asarray(self.part([k], slice(0, self.rows)))[:, 0])
            alike += [k] * np.array_equal(seconds, labels)
        return names[alike[0]] if alike and (labels != labels[0]).any() else None

    def _are_equal(self, positions: list[int], labels: np.ndarray) -> Iterable[bool]:
        """Whether each of these columns starts with these labels."""
        rows = slice(0, len(labels))
        if labels.dtype.kind in "fiub":
            return (self.numbers(positions, rows, "float64") == labels[:, None]).all(axis=0)
        words = list(map(str, labels))
        columns = (self.part([k], rows) for k in positions)
        cells = (
            x.iloc[:, 0] if self.is_pandas else x[:, 0] if _is_of(x, "polars") else x[0]
            for x in columns
        )
        return [list(map(str, own)) == words for own in cells]

    @property
    def has_names(self) -> bool:
        """Plain numbers whose names repeat or are blank can still be an array."""
        names = self.head.names
        return not all(self.head.plain) or 0 < len(names) == len(set(names) - {""})

    def source(self, path: str = "X", rank: int = 0) -> Source:
        work = self.rows * self.cells
        return Source(path, "memory", work, rows=self.rows, head=self.head, rank=rank)

    def pieces(
        self, source: Source, start: int, stop: int, reading: Reading
    ) -> Iterator[tuple[slice, Batch]]:
        """The rows in a range of the work, a batch at a time, with what came beside them."""
        cells, options = self.cells, reading.options
        may_skip = options.missing in ("skip", "mean") and options.purpose != "predict"
        is_lenient = options.skip_bad_rows or may_skip
        name = "" if source.path == "X" else source.path
        beside = replace(self._beside, name=name, is_lenient=is_lenient)
        start, stop = -(-start // cells), -(-stop // cells)
        step = min(BATCH_VALUES // cells, _LONGEST) + 1
        for first in range(start, stop, step):
            rows = slice(first, min(first + step, stop))
            yield rows, beside.batch(rows.start, rows.stop, "float64")

    def part(self, positions: list[int], rows: slice) -> Any:
        """As a table of its own library."""
        with self._lock:  # pandas promises nothing to threads
            if self.is_pandas:
                return self.table.iloc[rows].iloc[:, positions]
            part = self.table.slice(rows.start, rows.stop - rows.start)
            return part[:, positions] if _is_of(part, "polars") else part.select(positions)

    def numbers(self, positions: list[int], rows: slice, dtype: Any) -> np.ndarray:
        """Rows × these plain columns. One that is missing is NaN, so `dtype` must be a float's."""
        part = self.part(positions, rows)
        if self.is_pandas:
            is_numpy = all(isinstance(kind, np.dtype) for kind in set(part.dtypes))
            found = part.to_numpy(dtype, **({} if is_numpy else {"na_value": np.nan}))
            return np.require(found, dtype, ["C", "A"])
        columns = part.get_columns() if _is_of(part, "polars") else part.columns
        return np.array([np.asarray(column) for column in columns], dtype).T.copy()

    def column(self, position: int, rows: slice) -> np.ndarray:
        """A plain one, in its own type unless a value is missing."""
        values = self.numbers([position], rows, "float64")[:, 0]
        if np.isnan(values).any():
            return values
        return np.asarray(self.part([position], rows), self.head.plain[position])[:, 0]
