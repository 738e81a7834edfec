"""Text files as chunks of whole rows, so that ranks can split one at any byte.

A plain file is entered in the middle. A packed one can't be, so each rank unpacks it from the
start, and parses only the chunks that began in its own range of the packed bytes.
"""

import itertools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass

from scope_mpi._base.errors import InputError
from scope_mpi._data.read.text.stream import TextStream

BOM = b"\xef\xbb\xbf"
MAX_LINE = 256 << 20  # bytes
_CHUNK = 2 << 20
_FARTHEST_COUNT = 2 << 30  # bytes in which lines are counted for a message
_BYTES_A_VALUE, _PACKED_BYTES_A_VALUE = 8, 2  # they matter only beside files of other kinds


@dataclass(frozen=True)
class Chunk:
    """A range of a file's text. Only messages need line numbers, so it reads again for those."""

    path: str
    start: int
    size: int

    def place(self, offset_in: Callable[[bytes], int]) -> str:
        lines, last = 1, b""
        with closing(TextStream(self.path)) as file:
            if file.is_plain and self.start > _FARTHEST_COUNT:
                file.seek(self.start)
                return f"{self.path}, byte {self.start + offset_in(file.read(self.size)):,}"
            for done in range(0, self.start, _CHUNK):
                data = file.read(min(_CHUNK, self.start - done))
                lines, last = lines + _count_breaks(last, data), data[-1:]
            data = file.read(self.size)
        return f"{self.path}, line {lines + _count_breaks(last, data[: offset_in(data)])}"


def _count_breaks(before: bytes, data: bytes) -> int:
    split_pair = before == b"\r" and data.startswith(b"\n")
    returns = data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0
    return data.count(b"\n") + returns - split_pair


def _too_long(path: str, position: int) -> InputError:
    place = Chunk(path, position, 0).place(len)
    return InputError(f"{place}: the line is longer than the limit, {MAX_LINE >> 20} MiB")


def _after_last_break(data: bytes) -> int:
    feed = data.rfind(b"\n")
    return max(feed, data.rfind(b"\r", feed + 1)) + 1


def _after_first_break(data: bytes) -> int:
    return min((at + 1 for at in map(data.find, (b"\n", b"\r")) if at >= 0), default=0)


def _line_edge(file: TextStream, position: int, forward: bool) -> int:
    """The end, or the start, of the line that holds `position`."""
    near, step = position, 4096
    while near != (file.size if forward else 0):
        far = min(near + step, file.size) if forward else max(near - step, 0)
        file.seek(min(near, far))
        data = file.read(abs(far - near))
        if edge := (_after_first_break if forward else _after_last_break)(data):
            return min(near, far) + edge
        if abs(far - position) > MAX_LINE:
            raise _too_long(file.path, position)
        near, step = far, min(4 * step, _CHUNK)
    return near


@dataclass(frozen=True)
class Lines:
    """Where rows begin and end. Here a row is a line, which ends in LF, CRLF or CR."""

    start: int = 0
    """The bytes of text before the first row."""

    def whole(self, data: bytes) -> int:
        """The length of the whole rows that `data` starts with."""
        return _after_last_break(data)

    def boundary(self, file: TextStream, position: int) -> int:
        """A row boundary near a position. It never falls as that rises."""
        start, end = _line_edge(file, position, False), _line_edge(file, position, True)
        return start if position - start <= end - position else end


Piece = tuple[int, Chunk, bytes]  # the file's position as the chunk began, and the chunk
_parked = threading.local()  # a packed file, left where the thread's next range begins


def _pieces(file: TextStream, rows: Lines, offset: int, stop: int = 2**63) -> Iterator[Piece]:
    position, data, is_last = 0, b"", False
    while not is_last:
        wanted = min(max(_CHUNK, len(data)), MAX_LINE + 1 - len(data))
        more = file.read(min(wanted, stop - offset - len(data)))
        data, is_last = data + more, len(more) < wanted
        if size := len(data) if is_last else rows.whole(data):
            yield position, Chunk(file.path, offset, size), data[:size]
            position, offset, data = min(file.position, file.size - 1), offset + size, data[size:]
        elif len(data) > MAX_LINE:
            raise _too_long(file.path, offset)


def _unpacked(path: str, rows: Lines) -> Iterator[Piece]:
    with closing(TextStream(path)) as file:
        file.read(rows.start)
        yield from _pieces(file, rows, rows.start)


def chunks(
    path: str, start: int, stop: int, rows: Lines, tick: Callable[[], None]
) -> Iterator[tuple[Chunk, bytes]]:
    """The rows that belong to the bytes [start, stop) of the file."""
    with closing(TextStream(path)) as file:
        if file.is_plain:
            edges = [min(max(x, rows.start), file.size) for x in (start, stop)]
            start, stop = (
                rows.boundary(file, x) if rows.start < x < file.size else x for x in edges
            )
            file.seek(start)
            yield from (piece[1:] for piece in _pieces(file, rows, start, max(start, stop)))
            return
    identity = path, os.stat(path).st_mtime_ns, file.size, rows
    pieces = vars(_parked).pop("file", {}).get((identity, start)) or _unpacked(path, rows)
    for piece in pieces:
        if piece[0] >= stop:
            _parked.file = {(identity, stop): itertools.chain([piece], pieces)}
            return
        if piece[0] >= start:
            yield piece[1:]
        tick()


def opening(path: str, size: int) -> tuple[bytes, bool]:
    """The start of a file's text, and whether that is all of it."""
    with closing(TextStream(path)) as file:
        data = file.read(size)
    return data, len(data) < size


def bytes_a_value(path: str) -> int:
    """What turns a file's bytes into work."""
    with closing(TextStream(path)) as file:
        return _PACKED_BYTES_A_VALUE if file.is_packed else _BYTES_A_VALUE


def work(path: str) -> int:
    return -(-os.path.getsize(path) // bytes_a_value(path))
