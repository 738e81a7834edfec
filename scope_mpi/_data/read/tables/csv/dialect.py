"""How a CSV file is written: its delimiter, its header, and its decimal mark."""

import functools
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scope_mpi._base.errors import InputError
from scope_mpi._data.cells import notation
from scope_mpi._data.options import Habits, ReadOptions
from scope_mpi._data.read.tables.csv.syntax import CELLS, END, FILLED, START, Syntax
from scope_mpi._data.read.text import chunks
from scope_mpi._data.read.text.stream import Text
from scope_mpi._data.schema import DEFAULT_LABELS, key, listed
from scope_mpi._data.source import Head, Source

_DELIMITERS = "\t;|,"  # on a tie the first wins, since a comma may also be a decimal mark
_SAMPLE, _LARGEST_SAMPLE = 1 << 18, 1 << 24  # bytes
_MOST_TITLES, _MOST_TITLE_CELLS = 30, 100_000
_EVIDENCE = 3000  # distinct cells that are asked for the decimal mark
_FEWEST_REPEATS = 5  # rows for each word of a column, for a new word there to stand out
_THOUSANDS = re.compile(rb"\.\d+\.")


def _regularity(records: np.ndarray) -> int:
    """How many records have the commonest number of cells, beyond one."""
    counts = records[CELLS, : 10 * _MOST_TITLES]
    return int(np.bincount(counts[counts > 1], minlength=1).max())


def _sample(
    text: Text, delimiter: str | None, usual: str, escape: str | None
) -> tuple[bytes, Syntax, np.ndarray]:
    """The start of the text, its syntax, and its records. `usual` is one more delimiter to try."""
    size, common = _SAMPLE, _DELIMITERS if usual in _DELIMITERS else usual + _DELIMITERS
    while True:
        data, is_all = text.opening(size)
        opening = re.match(rb'(?:\xef\xbb\xbf)?(?:"?sep=([\t -~])"?[\r\n]+)?', data, re.I)
        assert opening is not None
        skipped, choices = opening.end(), delimiter or (opening[1] or b"").decode() or common
        syntaxes = [Syntax(delimiter=x, escape=escape) for x in choices]
        present = [x for x in syntaxes[:-1] if x.delimiter.encode() in data] + syntaxes[-1:]
        found = {x: x.records(data[skipped:], is_all) for x in present}
        best = max(found, key=lambda each: _regularity(found[each]))
        best = best if _regularity(found[best]) else syntaxes[-1]
        count = found[best].shape[1]
        if is_all or size >= _LARGEST_SAMPLE or count > (_MOST_TITLES if size == _SAMPLE else 5):
            found[best][[START, END]] += skipped
            return data, best, found[best]
        size *= 8


def _first_rows(data: bytes, records: np.ndarray, syntax: Syntax) -> list[list[str]]:
    """Those that may be titles or headers, each with as many cells as it has."""
    widest = int(records[CELLS, :_MOST_TITLES].max(initial=1))
    records = records[:, : max(min(_MOST_TITLES, _MOST_TITLE_CELLS // widest), 3)]
    cells = pc.utf8_trim_whitespace(syntax.cells(data, records, widest)).to_pylist()
    if b'"' in data:  # quotes that follow a space are still there
        cells = [x[1:-1] if len(x) > 1 and x[0] == x[-1] == '"' else x for x in cells]
    return [
        cells[k :: records.shape[1]][: max(count, 1)]
        for k, count in enumerate(records[CELLS].tolist())
    ]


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


@functools.lru_cache(1)  # a folder's files have the same names
def _is_header(names: tuple[str, ...]) -> bool:
    """Numbers may name columns if they count up, as pandas' 0, 1, 2 or years do."""
    values = np.array([min(found.values()) for found in map(notation.readings, names) if found])
    count = sum(map(bool, names))
    counts_up = (np.diff(values) > 0).all() and (values % 1 == 0).all()
    return bool(2 * len(values) < count or (counts_up and len(values) < count))


def _check_width(path: str, count: int, trained: int, options: ReadOptions) -> None:
    """With no header, only the loss of a last column that was the label can't shift the others."""
    lacks_label = count == trained - 1 and options.schema and options.schema.label == str(trained)
    if count != trained and not lacks_label:
        raise InputError(
            f"{path} has {count} columns, and the model's input had {trained} and no header. If "
            "those that it has are in their old places, say --no-header"
        )


class _Body:
    """The sample's rows below the header. Most files need not have them cut into cells."""

    def __init__(self, data: bytes, records: np.ndarray, syntax: Syntax, count: int) -> None:
        self._data, self._records, self._syntax, self._count = data, records, syntax, count
        self._text = data[records[START, 0] : records[END, -1]] if records.size else b""

    @functools.cached_property
    def _cells(self) -> pa.Array:
        return self._syntax.cells(self._data, self._records, self._count)

    def decimal_mark(self) -> str | None:
        delimiter, text = self._syntax.delimiter, self._text
        rival, edge = b'"' if delimiter == "," else b",", re.escape(delimiter.encode())
        sure = rb"(?m)(^|%s)-?(\d+\.(\d\d?|\d{4,30})|0\.\d+)(\r?$|%s)" % (edge, edge)
        if rival not in text and b"." not in text:
            return None
        if rival not in text and re.search(sure, text) and not _THOUSANDS.search(text):
            return "."
        cells = self._cells
        marked = cells.filter(
            pc.match_substring_regex(cells, r"^[^A-DF-Za-df-z]*[.,][^A-DF-Za-df-z]*$")
        )
        words = pc.unique(pc.utf8_trim(marked, notation.BLANKS))
        chosen = words[:: len(words) // _EVIDENCE + 1]
        return notation.decimal_mark(chosen.to_pylist())

    def hints_at_thousands(self, mark: str) -> bool:
        """Whether a column has 950 beside 1.200, and no number such as 1.5 or 0.125.

        No program writes fractions so, as it would drop the zeros or give both as many.
        """
        own, lead = re.escape(mark), r"^\s*-?[1-9]\d?\d?"
        if not re.search(rb"\d%s\d\d0\b" % own.encode(), self._text):
            return False
        fraction = rf"{own}(\d\d?|\d{{4,}})\s*$|(^\s*-?0?|\d{{4}}){own}"
        cells = self._cells
        grouped, bare, sure = (
            pc.match_substring_regex(cells, x).to_numpy(False).reshape(self._count, -1).any(axis=1)
            for x in (rf"{lead}{own}\d\d0\s*$", rf"{lead}\s*$", fraction)
        )
        return bool((grouped & bare & ~sure).any())

    def starts_with_header(self, first: list[str], names: list[str]) -> bool:
        """Whether its first row repeats the names, or has words such as units over the columns.

        A word stands out over numbers, and over levels that all repeat and of which it is none.
        """
        words = {k: x for k, x in enumerate(first[: self._count]) if notation.present(x, None)}
        if self._records.shape[1] < 2 or not words or any(map(notation.readings, words.values())):
            return False
        if list(map(key, first)) == list(map(key, names)):
            return True
        cells, rows, stand_out = pc.utf8_trim_whitespace(self._cells), self._records.shape[1], 0
        for k, word in words.items():
            below = [x for x in cells[k * rows + 1 : (k + 1) * rows].to_pylist() if x]
            if word in below:
                return False
            has_numbers = 2 * sum(bool(notation.readings(x)) for x in below[:100]) > len(
                below[:100]
            )
            stand_out += has_numbers or 0 < _FEWEST_REPEATS * len(set(below)) <= len(below)
        return stand_out >= min(2, self._count) and 2 * stand_out > len(words)


def _head(text: Text, options: ReadOptions) -> Head:
    path, habits = text.path, options.habits or Habits()
    escape = options.escape or habits.escape
    data, syntax, records = _sample(text, options.delimiter, habits.delimiter or "", escape)
    if escape == (delimiter := syntax.delimiter):
        raise InputError(f"{path}: --escape can't be the delimiter, {delimiter!r}")
    if not records.shape[1]:
        if len(data) >= _LARGEST_SAMPLE:
            raise InputError(
                f"{path}: its first row is longer than the limit, {len(data) >> 20} MiB"
            )
        raise InputError(f"{path} has no rows")
    chunks.checked(chunks.Chunk(text, 0, len(data)), data[: records[END, -1]])
    lines, rows = ["", ""], list[list[str]]()
    if options.no_header or habits.headless_columns:
        count = int(np.bincount(np.maximum(records[CELLS], 1)).argmax())
        names, row, start = [str(k + 1) for k in range(count)], -1, int(records[START, 0])
        if habits.headless_columns and not options.no_header:
            _check_width(path, count, habits.headless_columns, options)
    else:
        counts = np.bincount(np.maximum(records[FILLED], 1))
        width = int(np.flatnonzero(counts == counts.max())[-1])  # the usual number of filled cells
        rows = _first_rows(data, records, syntax)
        row = _header_row(rows, width, options)
        names, start = rows[row], int(records[END, row])
        names[0] = names[0].removeprefix("#").strip() if len(names) > 1 else names[0]
        if not _is_header(tuple(names)):
            raise InputError(
                f"{path} seems to have no header: its first row is {listed(names, 5)}. "
                "With --no-header the columns are called 1, 2, …"
            )
        lines = [data[a:b].decode() for a, b in records[[START, END], row : row + 2].T.tolist()]
    body = _Body(data, records[:, row + 1 :], syntax, len(names))
    decimal = options.decimal or body.decimal_mark()
    is_doubted = not options.decimal and body.hints_at_thousands(decimal or ".")
    decimal = None if is_doubted else decimal
    decimal = decimal or (habits.decimal if delimiter == habits.delimiter else None)
    has_second = row + 1 < len(rows) and body.starts_with_header(rows[row + 1], names)
    return Head(
        names,
        decimal,
        trusts_points=bool(decimal) or (delimiter == "," and not is_doubted),
        delimiter=delimiter,
        start=start,
        line=lines[0],
        second_line=lines[1] if has_second else "",
        escape=escape,
        doubts_quotes=not options.schema or options.habits is not None,
    )


def survey(path: str, options: ReadOptions) -> Source:
    text = Text(path, options.encoding)
    return Source(path, "csv", chunks.work(text), head=_head(text, options))
