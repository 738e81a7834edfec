"""CSV and TSV: the rows. `dialect.py` finds out how a file is written."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv

from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.tables import dialect, escapes
from scope_mpi._data.read.tables.frames import Counted, Frame, joined_locate
from scope_mpi._data.read.text import chunks
from scope_mpi._data.read.text.stream import TextStream
from scope_mpi._data.source import Head, Reading, Source, head_of
from scope_mpi._kernels import tables as kernels

pa.enable_signal_handlers(False)  # a signal pauses the run, and must not cancel a read


@dataclass(frozen=True)
class _Records(chunks.Lines):
    """Rows whose quoted cells may hold line breaks."""

    delimiter: str = ","
    escape: str | None = None

    def whole(self, data: bytes) -> int:
        data = escapes.hidden(data, self.escape, self.delimiter)
        if b'"' not in data:
            return super().whole(data)
        return kernels.records(data, ord(self.delimiter), False)[1]

    def boundary(self, file: TextStream, position: int) -> int:
        """Far into a file, only a quote that ends a cell shows for sure what is inside quotes."""
        window = kernels.LONGEST_CELL
        if position - self.start <= window:
            file.seek(self.start)
            return self.start + self.whole(file.read(position - self.start))
        line = super().boundary(file, position)
        file.seek(line)
        data, edges = file.read(3 * window), re.escape(self.delimiter.encode()) + rb"\r\n"
        data = escapes.hidden(data, self.escape, self.delimiter)
        if self.escape:  # the break before it may have been escaped, so take the next
            skipped = next(
                (found.end() for found in re.finditer(rb"[\r\n]", data)), file.size - line
            )
            line, data = line + skipped, data[skipped:]
        closing = re.compile(rb'[^"%s](?:"")*"(?=[%s])' % (edges, edges))
        found = closing.search(data, 0, window) if b'"' in data else None
        if found is None:
            return line
        rest = b"x" + data[found.end() :]
        ends = kernels.records(rest, ord(self.delimiter), True)[0][1]
        return line + found.end() + int(ends[0])


def survey(path: str, options: ReadOptions) -> Source:
    return Source(path, "csv", chunks.work(path), head=dialect.find(path, options))


def _records(data: bytes, head: Head) -> np.ndarray:
    """Less blank ones, and the header where files were joined."""
    found, header = kernels.records(data, ord(head.delimiter), True)[0], head.line.encode("latin-1")
    if header and header in data:
        lines = (data[start:end].removeprefix(chunks.BOM) for start, end in found[:2].T.tolist())
        found = found[:, [line != header for line in lines]]
    return found


def _starts(data: bytes, head: Head) -> np.ndarray:
    """Of the rows, in text as the file has it."""
    return _records(escapes.hidden(data, head.escape, head.delimiter), head)[0]


def _locate(chunk: chunks.Chunk, head: Head, row: int) -> str:
    return chunk.place(lambda data: int(_starts(data, head)[row]))


def _frame(
    data: bytes, head: Head, positions: list[int], locate: Callable[[int], str]
) -> Frame | None:
    data = escapes.hidden(data, head.escape, head.delimiter)
    starts, ends, cells, filled = _records(data, head)
    if not len(starts):
        return None
    count, delimiter = head.stored, head.delimiter.encode()
    named = max(k for k in range(count) if head.names[k]) + 1
    bad = (cells < named) | (filled > count)
    whole, is_misread = data, np.zeros(len(starts), bool)
    if head.doubts_quotes and not head.escape:
        is_misread = escapes.misread(data, starts, ends, head.delimiter, positions)
    outside = data[: starts[0]] + data[ends[-1] :]
    has_blanks = (starts[1:] - ends[:-1] > 2).any() or outside.strip(b"\r\n")
    if has_blanks or (cells != count).any():  # pyarrow is to see these records, and whole
        lines = [data[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
        for k in np.flatnonzero(cells != count).tolist():
            line, extra = (b"", 1 - count) if bad[k] else (lines[k], cells[k] - count)
            line = line.rsplit(delimiter, extra)[0] if extra > 0 else line + delimiter * -extra
            lines[k] = line or b'""'
        data = b"\n".join(lines)
    names = [str(k) for k in range(count)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(b"\n" + data + b"\n"),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 8, column_names=names),
        pyarrow.csv.ParseOptions(delimiter=head.delimiter, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(
            include_columns=[names[k] for k in positions],
            column_types={names[k]: pa.binary() for k in positions},
        ),
    )
    assert table.num_rows == len(starts)

    def cause(row: int) -> str:
        cure = f". {escapes.CURE}" * (not head.escape and b'\\"' in whole[starts[row] : ends[row]])
        if not bad[row]:
            return f"a cell goes on after its closing quote{cure}"
        if cells[row] < 0 and len(whole) - ends[row] > kernels.LONGEST_CELL:
            limit = f"{kernels.LONGEST_CELL >> 20} MiB"
            return (
                f"a quote opens a cell, and none closes it within the limit, which is {limit} from "
                f"the cell's first line break{cure}"
            )
        if cells[row] < 0:
            return f"a quote opens a cell, and none closes it{cure}"
        return f"the row has {cells[row]} cell(s), but the table has {count} columns{cure}"

    columns = {
        k: escapes.restored(column.combine_chunks(), head.escape, head.delimiter)
        for k, column in zip(positions, table.columns, strict=True)
    }
    return Frame(len(starts), columns, locate, (bad | is_misread, cause))


def _chunks(
    source: Source, start: int, stop: int, reading: Reading
) -> Iterator[tuple[chunks.Chunk, bytes]]:
    head, unit = head_of(source), chunks.bytes_a_value(source.path)
    rows = _Records(head.start, head.delimiter, head.escape)
    return chunks.chunks(source.path, start * unit, stop * unit, rows, reading.tick)


def frames(
    source: Source, positions: list[int], start: int, stop: int, reading: Reading
) -> Iterator[Frame]:
    head = head_of(source)
    for chunk, data in _chunks(source, start, stop, reading):
        if frame := _frame(data, head, positions, partial(_locate, chunk, head)):
            yield frame


def joined(members: list[Source], positions: list[int], reading: Reading) -> Iterator[Counted]:
    """Small files as one text; or one by one, if a row of that would reach into the next file."""
    head = head_of(members[0])
    found = [(s, *x) for s in members for x in _chunks(s, 0, s.work, reading)]
    texts = [data.strip(b"\r\n") if not head.escape else data for _, _, data in found]
    counts = [len(_starts(data, head)) for data in texts]
    locate = joined_locate([partial(_locate, chunk, head) for _, chunk, _ in found], counts)
    whole = _frame(b"\n".join(texts), head, positions, locate)
    if whole and whole.rows == sum(counts):
        yield whole, [(source, count) for (source, _, _), count in zip(found, counts, strict=True)]
        return
    for source in members:
        yield from (
            (x, [(source, x.rows)]) for x in frames(source, positions, 0, source.work, reading)
        )
