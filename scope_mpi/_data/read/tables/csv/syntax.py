"""Where CSV's records lie, and their cells.

pyarrow cuts all cells, the header's too. It tells neither where a record starts nor which row is
ragged, so a kernel finds the records first: ranks split a file at them, and messages name them.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from scope_mpi._data.read.text.chunks import Lines
from scope_mpi._data.read.text.stream import TextStream
from scope_mpi._kernels import tables as kernels

pa.enable_signal_handlers(False)  # a signal pauses the run, and must not cancel a read

START, END, CELLS, FILLED, DOUBTED = range(5)
"""The rows of an array of records, which `kernels.records` describes."""
_FEW_ROWS = 500  # whose cells are put in order as fast as a column is set up


@dataclass(frozen=True)
class Syntax(Lines):
    """Rows whose quoted cells may hold line breaks."""

    delimiter: str = ","
    escape: str | None = None
    """It counts only before a quote, the delimiter, a line break or itself, as in Spark."""

    def _scan(self, data: bytes, is_last: bool, watched: bytes = b"") -> tuple[np.ndarray, int]:
        escape = ord(self.escape) if self.escape else -1
        return kernels.records(data, ord(self.delimiter), escape, is_last, watched)

    def records(self, data: bytes, is_last: bool = True, watched: bytes = b"") -> np.ndarray:
        return self._scan(data, is_last, watched)[0]

    def whole(self, data: bytes) -> int:
        if b'"' not in data and not self.escape:
            return super().whole(data)
        return self._scan(data, False)[1]

    def _masked(self, data: bytes) -> bytes:
        """Of the same length, with letters in place of the escaped characters."""
        return (
            re.sub(b"(?s)%s." % re.escape(self.escape.encode()), b"xx", data)
            if self.escape
            else data
        )

    def boundary(self, file: TextStream, position: int) -> int:
        """Far into a file, only a quote that ends a cell shows for sure what is inside quotes."""
        window = kernels.LONGEST_CELL
        if position - self.start <= window:
            file.seek(self.start)
            return self.start + self.whole(file.read(position - self.start))
        line = super().boundary(file, position)
        file.seek(line)
        data, edges = self._masked(file.read(window)), re.escape(self.delimiter.encode()) + rb"\r\n"
        if self.escape:  # the break before it may have been escaped, so take the next
            found = re.search(rb"[\r\n]", data)
            line += found.end() if found else min(len(data), file.size - line)
            file.seek(line)
            data = self._masked(file.read(window))
        closing = b'"' in data and re.search(rb'[^"%s](?:"")*"(?=[%s])' % (edges, edges), data)
        if not closing:
            return line
        rest = b"x" + data[closing.end() :]
        if not (records := self.records(rest, False)).shape[1]:
            file.seek(line + closing.end())
            records = self.records(b"x" + file.read(2 * window))
        return line + closing.end() + int(records[END, 0])

    def _even_lines(self, data: bytes, records: np.ndarray, count: int) -> list[bytes]:
        """These records, each with `count` cells. One that can't have them is left blank."""
        (starts, ends, cells, filled, _), delimiter = records, self.delimiter.encode()
        lines = [data[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
        for k in np.flatnonzero(cells != count).tolist():
            is_lost = cells[k] < 0 or filled[k] > count
            line, extra = (b"", 1 - count) if is_lost else (lines[k], cells[k] - count)
            line = line.rsplit(delimiter, extra)[0] if extra > 0 else line + delimiter * -extra
            lines[k] = line or b'""'
        return lines

    def _even(self, data: bytes, records: np.ndarray, count: int) -> bytes:
        starts, ends = records[[START, END]]
        outside = data[: starts[0]] + data[ends[-1] :]
        has_others = (starts[1:] - ends[:-1] > 2).any() or outside.strip(b"\r\n")
        if not has_others and (records[CELLS] == count).all():
            return data
        return b"\n".join(self._even_lines(data, records, count))

    def _parsed(
        self, data: bytes, count: int, positions: Sequence[int], skips_blanks: bool = True
    ) -> list[pa.Array]:
        if self.escape:  # pyarrow would drop one that stands before a plain character
            own, specials = re.escape(self.escape), re.escape(self.delimiter) + r'"\r\n'
            data = re.sub(f"({own}[{own}{specials}])|({own})".encode(), rb"\1\2\2", data)
        names = list(map(str, range(count)))
        wanted = [names[k] for k in positions]
        table = pyarrow.csv.read_csv(
            pa.BufferReader(b"\n" + data + b"\r"),  # a break at the start keeps a BOM in its cell
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 8, column_names=names
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter,
                escape_char=self.escape or False,
                newlines_in_values=True,
                ignore_empty_lines=skips_blanks,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
            ),
        )
        return table.combine_chunks().to_batches()[0].columns

    def _columns(
        self, data: bytes, records: np.ndarray, count: int, positions: Sequence[int]
    ) -> list[pa.Array]:
        columns = self._parsed(self._even(data, records, count), count, positions)
        assert len(columns[0]) == records.shape[1]
        return columns

    def cells(self, data: bytes, records: np.ndarray, count: int) -> pa.Array:
        """All `count` columns, one after the other.

        pyarrow takes 17 µs to set up a column. So where there is no CR, that takes the delimiter's
        place, and each cell is read as a row of one column.
        """
        text = (delimiter := self.delimiter.encode()).join(self._even_lines(data, records, count))
        if b"\r" in text or not text:
            return pa.concat_arrays(self._columns(data, records, count, range(count)))
        (cells,) = self._parsed(text.replace(delimiter, b"\r"), 1, [0], skips_blanks=False)
        if b'"' in text or self.escape:
            cells = pc.replace_substring(cells, "\r", self.delimiter)
        return cells.take(np.arange(1, len(cells)).reshape(records.shape[1], count).T.ravel())

    def cut(
        self, data: bytes, records: np.ndarray, count: int, positions: Sequence[int]
    ) -> list[pa.Array]:
        """Those of the `count` columns, as strings. `data` is valid UTF-8 within the records."""
        if (rows := records.shape[1]) >= min(len(positions), _FEW_ROWS):
            return self._columns(data, records, count, positions)
        cells = self.cells(data, records, count)
        return [cells.slice(k * rows, rows) for k in positions]
