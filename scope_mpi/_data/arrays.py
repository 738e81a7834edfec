"""Checked batches from array-like things: NumPy and SciPy objects, and HDF5 datasets."""

import numbers
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from scope_mpi._base.durations import in_seconds
from scope_mpi._base.errors import InputError
from scope_mpi._data import label_sets
from scope_mpi._data.memory import pages
from scope_mpi._data.options import NUMBERED_KEYS, ReadOptions
from scope_mpi._data.rows import BATCH_VALUES, MAX_CLASSES, MAX_COLUMNS, Batch, Block, Csr
from scope_mpi._options import spelling

BY_ROW = "label", "weight", "offset", "exposure"
"""The roles that `from_memory` takes after X."""
_LISTS = list, tuple, set, frozenset, np.ndarray
_EVENTS = [
    [spell(word) for word in words for spell in (bytes.lower, bytes.title, bytes.upper)]
    for words in ((b"0", b"0.0", b"no", b"false"), (b"1", b"1.0", b"yes", b"true"))
]
_ROW_WORK = 4  # a row costs about as much as this many values


def value_type(dtype: np.dtype) -> str:
    """The float type that holds values of this type."""
    return "float32" if np.can_cast(dtype, np.float32) else "float64"


def _is_several(labels: Any) -> bool:
    return labels is not None and len(labels.shape or ()) == 2 and labels.shape[1] > 1


@dataclass
class Arrays:
    """A table whose parts can be sliced by row. Nothing is read until a batch is asked for."""

    name: str
    shape: tuple[int, int]
    values: Any
    """The 2-D array, or CSR's `data`."""
    indices: Any = None
    indptr: Any = None
    labels: Any = None
    weights: Any = None
    offsets: Any = None
    exposures: Any = None
    keys: dict[str, Any] = field(default_factory=dict)
    """What groups the rows, by its role."""
    first_row: int = 0
    """The number that its first row has in a message."""
    ids: Any = None
    is_lenient: bool = False

    def __post_init__(self) -> None:
        rows, width = self.shape
        if self.values.dtype.kind not in "fiub":
            self._refuse(f"X must hold real numbers, not {self.values.dtype}")
        if rows < 0 or not 0 <= width <= MAX_COLUMNS:
            self._refuse(f"X has the shape {self.shape}; the limit is {MAX_COLUMNS:,} columns")
        if self.is_sparse:
            self._check_csr()
        for title, part, kinds in (
            ("y", self.labels, "fiubSUO"),
            ("weight", self.weights, "fiub"),
            ("offset", self.offsets, "fiub"),
            ("exposure", self.exposures, "fiub"),
            *((spelling.of(role), part, "fiubSUOM") for role, part in self.keys.items()),
        ):
            is_several = title == "y" and _is_several(part) and len(part) == rows
            if is_several and part.dtype.kind not in "fiub":
                self._refuse(
                    f"y has {part.shape[1]} columns, so it must hold numbers, not {part.dtype}"
                )
            if part is not None and part.shape not in ((rows,), (rows, 1)) and not is_several:
                self._refuse(f"{title} has the shape {part.shape}, but X has {rows} rows")
            if part is not None and part.dtype.kind not in kinds:
                self._refuse(f"{title} can't be of type {part.dtype}")

    def _refuse(self, cause: str) -> None:
        raise InputError(f"{self.name}: {cause}" if self.name else cause)

    def _check_csr(self) -> None:
        if any(len(part.shape or ()) != 1 for part in (self.values, self.indices, self.indptr)):
            self._refuse("data, indices and indptr must be 1-D")
        if self.indices.dtype.kind not in "iu" or self.indptr.dtype.kind not in "iu":
            self._refuse("indices and indptr must be integers")
        if len(self.indptr) != self.shape[0] + 1:
            self._refuse(f"indptr has {len(self.indptr)} entries for {self.shape[0]} rows")
        first, last = int(self.indptr[0]), int(self.indptr[-1])
        if first != 0 or not last == len(self.indices) == len(self.values):
            self._refuse(
                f"indptr runs from {first} to {last}, but there are {len(self.indices)} indices "
                f"and {len(self.values)} values"
            )

    @property
    def is_sparse(self) -> bool:
        return self.indptr is not None

    @property
    def bytes_in_memory(self) -> int:
        """Of its values and indices."""
        return self.values.size * (
            np.dtype(value_type(self.values.dtype)).itemsize + 4 * self.is_sparse
        )

    def work_before(self, row: int) -> int:
        stored = int(self.indptr[row]) if self.is_sparse else row * self.shape[1]
        return stored + _ROW_WORK * row

    def row_at(self, work: int) -> int:
        """The row boundary nearest to a point of the work. It never falls as `work` rises."""
        low, high = 0, self.shape[0]
        if work <= 0 or work >= self.work_before(high):
            return low if work <= 0 else high
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.work_before(middle) <= work else (low, middle)
        return low if work - self.work_before(low) <= self.work_before(high) - work else high

    def batches(self, start: int, stop: int, dtype: str | None = None) -> Iterator[Batch]:
        dtype = dtype or value_type(self.values.dtype)
        while start < stop:
            end = min(stop, max(start + 1, self.row_at(self.work_before(start) + BATCH_VALUES)))
            yield self.batch(start, end, dtype)
            start = end

    def read(self, start: int, stop: int, options: ReadOptions) -> Iterator[Batch]:
        """The rows of a file, whose middle lies in this range of its work."""
        if self.labels is None and options.purpose == "fit":
            raise InputError(f"{self.name} has no dataset y with the labels")
        if options.purpose == "predict":
            self.labels = self.weights = None
        self.ids = None if options.purpose == "fit" else self.ids
        self.is_lenient = options.skip_bad_rows or options.missing == "skip"
        for batch in self.batches(self.row_at(start), self.row_at(stop), options.dtype):
            stored = batch.X
            batch.X = stored.compacted() if isinstance(stored, Csr) else stored
            yield batch
            pages.release([stored])

    def unchecked(self, start: int, stop: int, dtype: str) -> Batch:
        """These rows' X alone. Its indices are sound, but its values may be anything."""
        prefix, first = f"{self.name}, " if self.name else "", self.first_row + start
        batch = Batch(np.empty((0, 0)), None, None, None, lambda i: f"{prefix}row {first + i}")
        with np.errstate(over="ignore", invalid="ignore"):
            if self.is_sparse:
                batch.X = self._csr(batch, start, stop, dtype)
            else:
                batch.X = np.require(self.values[start:stop], dtype, ["C", "A"])
        return batch

    def batch(self, start: int, stop: int, dtype: str) -> Batch:
        batch = self.unchecked(start, stop, dtype)
        batch.is_lenient = self.is_lenient
        check_finite(batch, batch.X, False)
        by_row = self.labels, self.weights, self.offsets, self.exposures
        for role, part in (*zip(BY_ROW, by_row, strict=True), *self.keys.items()):
            if part is not None:
                own = part[start:stop]
                assign(batch, role, own if _is_several(part) else own.reshape(-1))
        batch.ids = None if self.ids is None else self.ids[start:stop].astype("S")
        return batch

    def _csr(self, batch: Batch, start: int, stop: int, dtype: str) -> Csr:
        indptr = np.array(self.indptr[start : stop + 1], np.int64)
        batch.refuse(indptr[1:] < indptr[:-1], lambda _: "indptr falls")
        outside = (indptr[:-1] < 0) | (indptr[1:] > len(self.indices))
        batch.refuse(outside, lambda _: "indptr points outside the data")
        span = slice(indptr[0], indptr[-1])
        indices = self.indices[span]
        block = Csr(np.require(self.values[span], dtype, ["C", "A"]), indices, indptr - indptr[0])
        if block.size and (indices.min() < 0 or int(indices.max()) >= self.shape[1]):
            position = int(((indices < 0) | (indices >= self.shape[1])).argmax())
            raise InputError(
                f"{batch.locate(block.row_of(position))}: the column index {indices[position]} "
                f"is outside the width, {self.shape[1]}"
            )
        block.indices = np.require(indices, np.int32, ["C", "A"])
        return block.summed()


def check_finite(batch: Batch, block: Block, skips: bool) -> None:
    values = block.values if isinstance(block, Csr) else block.reshape(-1)
    if not values.size or (np.isfinite(values.min()) and np.isfinite(values.max())):
        return
    bad = ~np.isfinite(values)
    position = int(bad.argmax())
    if isinstance(block, Csr):
        rows, column = block.rows_with(bad), int(block.indices[position])
    else:
        rows, column = bad.reshape(block.shape).any(axis=1), position % block.shape[1]
    cause = f"column {column} is {values[position]} (as {values.dtype}); values must be finite"
    (batch.skip if skips else batch.refuse)(rows, lambda _: cause)


def assign(batch: Batch, role: str, column: np.ndarray) -> None:
    """Check what a role has for each row, and give it to the batch."""
    if role == "label":
        batch.labels = (_several_labels if column.ndim > 1 else _labels)(batch, column)
    elif role == "weight":
        batch.weights = weights = np.array(column, np.float64)
        bad = ~(np.isfinite(weights) & (weights >= 0))
        batch.refuse(bad, lambda i: f"the weight is {weights[i]}; it must be finite and ≥ 0")
    elif role == "offset":
        batch.refuse(~np.isfinite(column), lambda i: f"the offset is {column[i]}")
        batch.add_offsets(np.array(column, np.float64))
    elif role == "exposure":
        batch.add_exposures(np.array(column, np.float64))
    elif role == "event":
        batch.keys[role] = _events(batch, column)
    elif role in NUMBERED_KEYS:
        if column.dtype.kind not in "fiub":
            raise InputError(f"{spelling.of(role)} needs numbers, not {column.dtype}")
        batch.refuse(~np.isfinite(column), lambda i: f"the {role} is {column[i]}")
        batch.keys[role] = np.array(column, np.float64)
    else:
        batch.keys[role] = _words(batch, column, role)


def _events(batch: Batch, column: np.ndarray) -> np.ndarray:
    is_number = column.dtype.kind in "fiub"
    column = column if is_number else as_words(column)
    is_censored, is_event = (np.isin(column, own) for own in ((0, 1) if is_number else _EVENTS))

    def cause(row: int) -> str:
        shown = f"{column[row]:g}" if is_number else repr(column[row].decode(errors="replace"))
        return (
            f"the event is {shown}; it must be 1, true or yes, or else 0, false or no if censored"
        )

    batch.refuse(~(is_censored | is_event), cause)
    return is_event.astype(np.uint8)


def is_missing(value: Any) -> bool:
    return value is None or str(value) in ("<NA>", "NaT") or value != value


def _several_labels(batch: Batch, labels: np.ndarray) -> np.ndarray:
    """They may be as many as the values, so they stay in the smallest type that holds them."""
    if labels.shape[1] > MAX_CLASSES:
        raise InputError(
            f"there are {labels.shape[1]:,} labels a row, and the limit is {MAX_CLASSES:,}"
        )
    least, most = labels.min(), labels.max()
    if not np.isfinite([least, most]).all():
        bad = ~np.isfinite(labels)
        batch.refuse(
            bad.any(axis=1), lambda i: f"label {bad[i].argmax()} is {labels[i, bad[i].argmax()]}"
        )
    if (
        least >= 0
        and most <= 1
        and (labels.dtype.kind != "f" or np.array_equal(labels, labels > 0))
    ):
        return np.require(labels, bool, ["C", "A"])
    return np.require(labels, value_type(labels.dtype), ["C", "A"])


def _labels(batch: Batch, labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind == "O":
        is_text = np.array([isinstance(label, str | bytes) for label in labels])
        lacks = ~is_text
        lacks[~is_text] = list(map(is_missing, labels[~is_text]))
        batch.refuse(lacks, lambda i: f"the label is missing ({labels[i]})")
        is_text[lacks] = is_text.any()
        labels = np.where(lacks, "" if is_text.any() else False, labels)
        batch.refuse(is_text != is_text[0], lambda i: f"{labels[i]!r} is unlike the other labels")
        labels = np.array(labels.tolist())
        if labels.dtype.kind not in "fiubSU" or labels.ndim != 1:
            raise InputError(f"{batch.locate(0)}: labels must be 64-bit numbers or strings")
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "replace")
        batch.refuse(np.char.find(labels, "\ufffd") >= 0, lambda _: "the label is not UTF-8")
    if labels.dtype.kind == "f":
        batch.refuse(~np.isfinite(labels), lambda i: f"the label is {labels[i]}")
        return labels.astype(np.float64)
    if labels.dtype.kind in "iu":
        if labels.dtype.kind == "u" and labels.dtype.itemsize == 8:
            batch.refuse(labels >= 2**63, lambda i: f"the label {labels[i]} is beyond int64")
        return labels.astype(np.int64)
    return labels


def as_words(values: np.ndarray) -> np.ndarray:
    """Any values as UTF-8 bytes, where 5 and 5.0 are one word, and a missing one is empty."""
    if values.dtype.kind == "b":
        return np.where(values, b"true", b"false")
    if values.dtype.kind in "UO":
        words = (x if isinstance(x, bytes) else str(x).encode() for x in values.tolist())
        return np.where(list(map(is_missing, values.tolist())), b"", np.array(list(words), "S"))
    if values.dtype.kind == "f":
        is_whole = (values == np.rint(values)) & (np.abs(values) < 2**63)
        whole = np.where(is_whole, values, 0).astype(np.int64).astype("S")
        values = whole if is_whole.all() else np.where(is_whole, whole, values.astype("S"))
        return np.where(values == b"nan", b"", values)
    return values.astype("S")


def _words(batch: Batch, values: np.ndarray, role: str) -> np.ndarray:
    words = as_words(values)
    if role != "by":
        batch.refuse(words == b"", lambda _: f"the value of {spelling.of(role)} is missing")
    return words


class Pieces(list[Arrays]):
    """Rows that reach a Worker in several parts, with their labels. It stands for X."""


def run_of(tables: list[Arrays], run: int, runs: int) -> Iterator[tuple[Arrays, int, int]]:
    """One of `runs` runs of rows, of about equal work: a copy of each table, and a range of it."""
    works = [table.work_before(table.shape[0]) for table in tables]
    start, stop, first_row = sum(works) * run // runs, sum(works) * (run + 1) // runs, 0
    for table, work in zip(tables, works, strict=True):
        yield replace(table, first_row=first_row), table.row_at(start), table.row_at(stop)
        start, stop, first_row = start - work, stop - work, first_row + table.shape[0]


def unmasked(given: Any, title: str) -> Any:
    """NumPy would use the values under a mask, and make a word of a NaN among words."""
    is_list = isinstance(given, list | tuple)
    parts = given if is_list else [given]
    if any(np.ma.is_masked(x) for x in parts if isinstance(x, np.ndarray) and hasattr(x, "mask")):
        raise InputError(f"{title} has masked values; drop their rows, or fill them with .filled()")
    kinds = set(map(type, given)) if is_list else set()
    has_words = any(issubclass(kind, str | bytes) for kind in kinds)
    if has_words and len(kinds) > 1 and any(x != x for x in given if isinstance(x, numbers.Real)):
        return np.array(given, object)
    return given


def check_unstructured(y: Any) -> None:
    """scikit-survival's y has a field for the events and one for the times."""
    if fields := getattr(getattr(y, "dtype", None), "names", None):
        flag = next((x for x in fields if y.dtype[x].kind == "b"), None)
        cure = "give one of them"
        if flag and len(fields) == 2:
            (time,) = set(fields) - {flag}
            cure = (
                f"for {spelling.given('loss', 'cox')}, give y[{time!r}] as y, and event=y[{flag!r}]"
            )
        raise InputError(f"y is a structured array, with the fields {', '.join(fields)}; {cure}")


def _by_row(given: Any, title: str) -> np.ndarray | None:
    if isinstance(given, str):
        raise InputError(f"{title} names a column, {given!r}, and X is no table with named columns")
    if given is None:
        return None
    found = np.asarray(unmasked(given, title))
    return in_seconds(found) if title in ("y", "exposure", spelling.of("entry")) else found


def _as_labels(y: Any, sparse: Any) -> Any:
    """A list of lists is a matrix if they are numbers and equally many, else sets of labels."""
    if sparse is not None and sparse.issparse(y):
        return label_sets.of_sparse(y)
    if hasattr(y, "columns"):
        found = np.asarray(y)
        return found.astype(np.float64) if _is_several(found) and found.dtype.kind == "O" else found
    is_plain = isinstance(y, np.ndarray) and (y.dtype.kind != "O" or y.ndim != 1)
    if is_plain or isinstance(y, str) or not (hasattr(y, "__len__") and len(y)):
        return y
    rows = y if isinstance(y, list | tuple) else np.asarray(y)
    if not any(isinstance(row, _LISTS) for row in rows[:100]) or getattr(rows, "ndim", 1) != 1:
        return y
    shapes = {len(row) if isinstance(row, list | tuple | np.ndarray) else -1 for row in rows}
    if isinstance(y, list | tuple) and len(shapes) == 1 and min(shapes) > 0:
        is_words = np.asarray(y).dtype.kind in "US"
        if not is_words or shapes == {1}:
            return y
    lists = (row if isinstance(row, _LISTS) else [row] for row in rows)
    words = (as_words(np.array([*row] if len(row) else [""])).tolist() for row in lists)
    sets = ({x.decode().replace(label_sets.MARK, " ").strip() for x in own} for own in words)
    return np.array([label_sets.joined(sorted(own - {""})) for own in sets])


def from_memory(
    X: Any,
    y: Any = None,
    weights: Any = None,
    offsets: Any = None,
    exposures: Any = None,
    keys: dict[str, Any] | None = None,
) -> Arrays:
    """The caller's NumPy or SciPy data. It is never changed, and copied only to convert it."""
    sparse = sys.modules.get("scipy.sparse")  # slow to import, and unused unless it is loaded
    is_sparse = sparse is not None and sparse.issparse(X)
    check_unstructured(y)
    try:
        given = {
            "y": _as_labels(y, sparse),
            "weight": weights,
            "offset": offsets,
            "exposure": exposures,
        }
        parts: list[Any] = [_by_row(x, title) for title, x in given.items()]
        pairs = (keys or {}).items()
        parts.append({role: _by_row(x, spelling.of(role)) for role, x in pairs if x is not None})
        if isinstance(X, str | os.PathLike):
            raise InputError(f"X must hold the rows, and {str(X)!r:.80} is a path; read it first")
        if not is_sparse:
            X = np.asarray(unmasked(X, "X"))
            X = X.astype(np.float64) if X.dtype.kind == "O" else X
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"the input is not an array of numbers: {error}") from None
    if X.ndim != 2:
        raise InputError(f"X must have 2 dimensions (rows, columns), not {X.ndim}")
    for k in (2, 3):  # one offset, or one exposure, may stand for all rows
        if parts[k] is not None and not parts[k].ndim:
            parts[k] = np.full(X.shape[0], parts[k])
    if not is_sparse:
        return Arrays("", X.shape, X, None, None, *parts)
    X = X.tocsr()
    stored = slice(0, X.indptr[-1])
    return Arrays("", X.shape, X.data[stored], X.indices[stored], X.indptr, *parts)
