"""The rows of a CSV file, as frames, with those marked that are malformed or are no data."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from scope_mpi._data.read.tables.csv import totals
from scope_mpi._data.read.tables.csv.syntax import CELLS, DOUBTED, END, FILLED, START, Syntax
from scope_mpi._data.read.tables.frames import Counted, Frame, joined_locate
from scope_mpi._data.read.text import chunks
from scope_mpi._data.read.text.chunks import Chunk
from scope_mpi._data.read.text.stream import BOM, Text
from scope_mpi._data.source import Head, Reading, Source, head_of
from scope_mpi._kernels import tables as kernels

_ESCAPE = "If \\\" stands for a quote, as it does from Spark, say --escape '\\'"
_LEAVE_OUT = "Remove it, or use --skip-bad-rows"
_SMALLER_SAMPLE = 10  # times; such a chunk of a wide table still has the 20 rows of a sample


def _syntax(head: Head) -> Syntax:
    return Syntax(head.start, head.stored, head.delimiter, head.escape)


def _are(line: str, data: bytes, records: np.ndarray) -> np.ndarray:
    """A mask of the records that are this line."""
    if not line or (wanted := line.encode()) not in data:
        return np.zeros(records.shape[1], bool)
    spans = records[[START, END]].T.tolist()
    return np.array([data[start:end].removeprefix(BOM) == wanted for start, end in spans], bool)


def _records(data: bytes, head: Head, watched: bytes = b"") -> np.ndarray:
    """Less blank ones, and the header where files were joined."""
    found = _syntax(head).records(data, watched=watched)
    is_header = _are(head.line, data, found)
    return found[:, ~is_header] if is_header.any() else found


def _locate(chunk: Chunk, head: Head, row: int) -> str:
    return chunk.place(lambda data: int(_records(data, head)[START, row]))


def _why_malformed(data: bytes, record: np.ndarray, head: Head, is_ragged: bool) -> str:
    cure = f". {_ESCAPE}" * (not head.escape and b'\\"' in data[record[START] : record[END]])
    if not is_ragged:
        return f"a cell goes on after its closing quote{cure}"
    if record[CELLS] < 0:
        limit = f"{kernels.LONGEST_CELL >> 20} MiB"
        return (
            f"a quote opens a cell, and none closes it within the limit, which is {limit} from the "
            f"cell's first line break{cure}"
        )
    return f"the row has {record[CELLS]} cell(s), but the table has {head.stored} columns{cure}"


def _frame(
    data: bytes,
    head: Head,
    positions: list[int],
    locate: Callable[[int], str],
    is_total: Callable[[bytes], bool] = lambda line: False,
) -> Frame | None:
    """`is_total` is asked about the last row."""
    watched = np.zeros(head.stored, bool)
    watched[positions] = head.doubts_quotes and not head.escape
    records = _records(data, head, watched.tobytes())
    if not (count := records.shape[1]):
        return None
    named = max((k for k in range(head.stored) if head.names[k]), default=0) + 1
    is_ragged = (records[CELLS] < named) | (records[FILLED] > head.stored)
    is_malformed = is_ragged | (records[DOUBTED] > 0)
    is_header = _are(head.second_line, data, records)
    bad = is_malformed | is_header
    bad[-1] |= is_total(data[records[START, -1] : records[END, -1]])

    def cause(row: int) -> str:
        if is_header[row]:
            return f"this looks like a second header row. {_LEAVE_OUT}"
        if is_malformed[row]:
            return _why_malformed(data, records[:, row], head, is_ragged[row])
        return f"this last row is a total of the others. {_LEAVE_OUT}"

    columns = _syntax(head).cut(data, records, head.stored, positions)
    return Frame(count, dict(zip(positions, columns, strict=True)), locate, (bad, cause))


def _chunks(
    source: Source, start: int, stop: int, reading: Reading
) -> Iterator[tuple[Chunk, bytes]]:
    text = Text(source.path, reading.options.encoding)
    unit, syntax = chunks.bytes_a_value(text), _syntax(head_of(source))
    if reading.is_sample:
        syntax = replace(syntax, columns=syntax.columns // _SMALLER_SAMPLE)
    for chunk, data in chunks.of_range(text, start * unit, stop * unit, syntax, reading.tick):
        yield chunk, chunks.checked(chunk, data)


def _is_total(source: Source, reading: Reading, chunk: Chunk, line: bytes) -> bool:
    head = head_of(source)
    if not (chunk.is_near_end and totals.may_be_total(line, head)):
        return False
    pieces = (data for _, data in _chunks(source, 0, source.work, reading))
    return totals.is_total(line, ((x, _records(x, head)) for x in pieces), _syntax(head), head)


def frames(
    source: Source, positions: list[int], start: int, stop: int, reading: Reading
) -> Iterator[Frame]:
    head = head_of(source)
    for chunk, data in _chunks(source, start, stop, reading):
        locate, is_total = partial(_locate, chunk, head), partial(_is_total, source, reading, chunk)
        if frame := _frame(data, head, positions, locate, is_total):
            yield frame


def joined(members: list[Source], positions: list[int], reading: Reading) -> Iterator[Counted]:
    """Small files as one text; or one by one, if one has a total or a row that is not closed."""
    head, counts, has_total = head_of(members[0]), [], False
    found = [(s, *x) for s in members for x in _chunks(s, 0, s.work, reading)]
    texts = [data.strip(b"\r\n") if not head.escape else data for _, _, data in found]
    for (source, chunk, _), data in zip(found, texts, strict=True):
        records = _records(data, head)
        counts.append(records.shape[1])
        for start, end in records[[START, END], -1:].T.tolist():
            has_total = has_total or _is_total(source, reading, chunk, data[start:end])
    locate = joined_locate([partial(_locate, chunk, head) for _, chunk, _ in found], counts)
    whole = _frame(b"\n".join(texts), head, positions, locate)
    if whole and whole.rows == sum(counts) and not has_total:
        yield whole, [(source, count) for (source, _, _), count in zip(found, counts, strict=True)]
        return
    for source in members:
        yield from (
            (x, [(source, x.rows)]) for x in frames(source, positions, 0, source.work, reading)
        )
