"""How a CSV file is written: its delimiter, its header, and its decimal mark."""

import re

import numpy as np
import pyarrow as pa

from scope_mpi._base.errors import InputError
from scope_mpi._data.cells import arrow, notation
from scope_mpi._data.options import Habits, ReadOptions
from scope_mpi._data.read.tables import escapes
from scope_mpi._data.read.text import chunks
from scope_mpi._data.schema import DEFAULT_LABELS, key, listed
from scope_mpi._data.source import Head
from scope_mpi._kernels import tables as kernels

_DELIMITERS = "\t;|,"  # on a tie the first wins, since a comma may also be a decimal mark
_SAMPLE, _LARGEST_SAMPLE = 1 << 18, 1 << 24  # bytes
_MOST_TITLES = 30
_EVIDENCE = 3000  # cells that are asked for the decimal mark
_THOUSANDS = re.compile(rb"\.\d+\.")


def _cells(line: bytes, delimiter: str) -> list[bytes]:
    edge = re.escape(delimiter)
    pattern = rf'{edge}(?:"((?:[^"]|"")*)"(?={edge}|$)|([^{edge}]*))'.encode()
    found = re.findall(pattern, delimiter.encode() + line)
    return [quoted.replace(b'""', b'"') or bare.strip().strip(b'"') for quoted, bare in found]


def _split(line: bytes, delimiter: str) -> list[str]:
    return [arrow.decoded(cell).strip() for cell in _cells(line, delimiter)]


def _regularity(records: np.ndarray) -> int:
    """How many records have the commonest number of cells, beyond one."""
    counts = records[2, : 10 * _MOST_TITLES]
    return int(np.bincount(counts[counts > 1], minlength=1).max())


def _sample(
    path: str, delimiter: str | None, usual: str, escape: str | None
) -> tuple[bytes, str, np.ndarray]:
    """The start of the text, its delimiter, and its records. `usual` is one more to try."""
    size, common = _SAMPLE, _DELIMITERS if usual in _DELIMITERS else usual + _DELIMITERS
    while True:
        data, is_all = chunks.opening(path, size)
        opening = re.match(rb'(?:\xef\xbb\xbf)?(?:"?sep=([\t -~])"?[\r\n]+)?', data, re.I)
        assert opening is not None
        skipped, choices = opening.end(), delimiter or (opening[1] or b"").decode() or common
        found = {
            each: kernels.records(escapes.hidden(data[skipped:], escape, each), ord(each), is_all)[
                0
            ]
            for each in choices
        }
        best = max(choices, key=lambda each: _regularity(found[each]))
        best = best if _regularity(found[best]) else choices[-1]
        if is_all or found[best].shape[1] > _MOST_TITLES or size >= _LARGEST_SAMPLE:
            found[best][:2] += skipped
            return escapes.hidden(data, escape, best), best, found[best]
        size *= 8


def _header_row(rows: list[list[str]], width: int, options: ReadOptions) -> int:
    """The first row that has most of the names that are wanted; or else the first full one."""
    names = [options.label] if options.label else list(DEFAULT_LABELS)
    names += options.schema.sources() if options.schema else []
    wanted = set(map(key, [*names, *options.features, *options.categorical, *options.ignore]))
    filled = [
        0 if row[0].startswith("# ") and len(row) < width else sum(map(bool, row)) for row in rows
    ]
    full = [k for k, count in enumerate(filled) if 2 * count > width][:6] or [0]
    # After the first full row, only one that is wider or has no number can be the header.
    choices = [
        k
        for k in full
        if filled[k] > max(filled[:k], default=-1) or not any(map(notation.readings, rows[k]))
    ]
    return max(choices or full, key=lambda k: len(wanted.intersection(map(key, rows[k]))))


def _check_header(path: str, names: list[str]) -> None:
    """Numbers may name columns if they count up, as pandas' 0, 1, 2 or years do."""
    values = np.array([min(found.values()) for found in map(notation.readings, names) if found])
    count = sum(map(bool, names))
    counts_up = (np.diff(values) > 0).all() and (values % 1 == 0).all()
    if 2 * len(values) >= count and not (counts_up and len(values) < count):
        raise InputError(
            f"{path} seems to have no header: its first row is {listed(names, 5)}. "
            "With --no-header the columns are called 1, 2, …"
        )


def _decimal_mark(lines: list[bytes], delimiter: str) -> str | None:
    data, edge = b"\n".join(lines), re.escape(delimiter.encode())
    has_no_rival = (b'"' if delimiter == "," else b",") not in data and not _THOUSANDS.search(data)
    if has_no_rival and re.search(rb"(?m)(^|%s)-?\d+\.(\d\d?|\d{4,30})($|%s)" % (edge, edge), data):
        return "."
    marked: set[str] = set()
    for line in lines:
        if len(marked) < _EVIDENCE and re.search(
            rb"\.|\d,\d" if delimiter != "," else rb'[."]', line
        ):
            marked.update(word for word in _split(line, delimiter) if "." in word or "," in word)
    return notation.decimal_mark(list(marked))


def _check_width(path: str, count: int, trained: int, options: ReadOptions) -> None:
    """With no header, only the loss of a last column that was the label can't shift the others."""
    lacks_label = count == trained - 1 and options.schema and options.schema.label == str(trained)
    if count != trained and not lacks_label:
        raise InputError(
            f"{path} has {count} columns, and the model's input had {trained} and no header. If "
            "those that it has are in their old places, say --no-header"
        )


def find(path: str, options: ReadOptions) -> Head:
    habits = options.habits or Habits()
    escape = options.escape or habits.escape
    data, delimiter, records = _sample(path, options.delimiter, habits.delimiter or "", escape)
    if escape == delimiter:
        raise InputError(f"{path}: --escape can't be the delimiter, {delimiter!r}")
    if not records.shape[1]:
        if len(data) >= _LARGEST_SAMPLE:
            raise InputError(
                f"{path}: its first row is longer than the limit, {len(data) >> 20} MiB"
            )
        raise InputError(f"{path} has no rows")
    counts = np.bincount(np.maximum(records[3], 1))
    width = int(np.flatnonzero(counts == counts.max())[-1])  # the usual number of filled cells
    lines = [data[start:end] for start, end in records[:2].T.tolist()]
    if options.no_header or habits.headless_columns:
        names = [str(k + 1) for k in range(int(np.bincount(np.maximum(records[2], 1)).argmax()))]
        row, start, line = -1, int(records[0, 0]), b""
        if habits.headless_columns and not options.no_header:
            _check_width(path, len(names), habits.headless_columns, options)
    else:
        rows = [
            _split(line, delimiter) for line in lines[: max(min(_MOST_TITLES, 300_000 // width), 2)]
        ]
        row = _header_row(rows, width, options)
        names, start, line = rows[row], int(records[1, row]), lines[row]
        if escape:
            spelt = escapes.restored(
                pa.array(_cells(line, delimiter), pa.binary()), escape, delimiter
            )
            names = [arrow.decoded(name).strip() for name in spelt.to_pylist()]
        names[0] = names[0].removeprefix("#").strip() if len(names) > 1 else names[0]
        _check_header(path, names)
    decimal = options.decimal or _decimal_mark(lines[row + 1 :], delimiter)
    decimal = decimal or (habits.decimal if delimiter == habits.delimiter else None)
    doubts = not options.schema or options.habits is not None
    return Head(names, decimal, delimiter, start, line.decode("latin-1"), (), escape, doubts)
