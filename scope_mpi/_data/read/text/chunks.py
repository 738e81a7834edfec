"""Text files as chunks of whole rows, so that ranks can split one at any byte.

A plain UTF-8 file is entered in the middle. Any other can't be, so each rank unpacks or decodes it
from the start, and parses only the chunks that began in its own range of the file's bytes.
"""

import itertools
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError
from scope_mpi._data.read.text.stream import Text, TextStream, not_text

MAX_LINE = 256 << 20  # bytes
_CHUNK = 2 << 20
# A table's piece has a cost for each column, so a wide table's are larger.
_COLUMNS_A_CHUNK, _MOST_CHUNKS = 1000, 16
_BLANK_END = 4096  # bytes of blank rows that may follow a file's last row
_FARTHEST_COUNT = 2 << 30  # bytes in which lines are counted for a message
_BYTES_A_VALUE, _PACKED_BYTES_A_VALUE = 8, 2  # they matter only beside files of other kinds


@dataclass(frozen=True)
class Chunk:
    """A range of a file's text. Only messages need line numbers, so it reads again for those."""

    text: Text
    start: int
    size: int
    is_near_end: bool = False

    def place(self, offset_in: Callable[[bytes], int]) -> str:
        lines, last = 1, b""
        with self.text.opened() as file:
            if file.is_plain and self.start > _FARTHEST_COUNT:
                file.seek(self.start)
                return f"{self.text.path}, byte {self.start + offset_in(file.read(self.size)):,}"
            for done in range(0, self.start, _CHUNK):
                data = file.read(min(_CHUNK, self.start - done))
                lines, last = lines + _count_breaks(last, data), data[-1:]
            data = file.read(self.size)
        return f"{self.text.path}, line {lines + _count_breaks(last, data[: offset_in(data)])}"


def checked(chunk: Chunk, data: bytes) -> bytes:
    """The chunk's bytes, if they are UTF-8."""
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError as error:
        offset = error.start
        raise not_text(chunk.place(lambda _: offset), "utf-8") from None
    return data


def _count_breaks(before: bytes, data: bytes) -> int:
    split_pair = before == b"\r" and data.startswith(b"\n")
    returns = data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0
    return data.count(b"\n") + returns - split_pair


def _too_long(text: Text, position: int) -> InputError:
    place = Chunk(text, position, 0).place(len)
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
            raise _too_long(file.text, position)
        near, step = far, min(4 * step, _CHUNK)
    return near


@dataclass(frozen=True)
class Lines:
    """Where rows begin and end. Here a row is a line, which ends in LF, CRLF or CR."""

    start: int = 0
    """The bytes of text before the first row."""
    columns: int = 0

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
    least = _CHUNK * min(1 + rows.columns // _COLUMNS_A_CHUNK, _MOST_CHUNKS)
    while not is_last:
        wanted = min(max(least, len(data)), MAX_LINE + 1 - len(data))
        more = file.read(min(wanted, stop - offset - len(data)))
        data, is_last = data + more, len(more) < wanted
        if size := len(data) if is_last else rows.whole(data):
            is_near_end = file.size - file.position < _BLANK_END
            yield position, Chunk(file.text, offset, size, is_near_end), data[:size]
            position, offset, data = min(file.position, file.size - 1), offset + size, data[size:]
        elif len(data) > MAX_LINE:
            raise _too_long(file.text, offset)


def _unpacked(text: Text, rows: Lines) -> Iterator[Piece]:
    with text.opened() as file:
        file.read(rows.start)
        yield from _pieces(file, rows, rows.start)


def of_range(
    text: Text, start: int, stop: int, rows: Lines, tick: Callable[[], None]
) -> Iterator[tuple[Chunk, bytes]]:
    """The rows that belong to the bytes [start, stop) of the file."""
    with text.opened() as file:
        if file.is_plain:
            edges = [min(max(x, rows.start), file.size) for x in (start, stop)]
            start, stop = (
                rows.boundary(file, x) if rows.start < x < file.size else x for x in edges
            )
            file.seek(start)
            for _, chunk, data in _pieces(file, rows, start, max(start, stop)):
                yield chunk, data
            return
    identity = text, storage.of(text.path).stamp(text.path), rows
    pieces = vars(_parked).pop("file", {}).get((identity, start)) or _unpacked(text, rows)
    for position, chunk, data in pieces:
        if position >= stop:
            _parked.file = {(identity, stop): itertools.chain([(position, chunk, data)], pieces)}
            return
        if position >= start:
            yield chunk, data
        tick()


def bytes_a_value(text: Text) -> int:
    """What turns a file's bytes into work."""
    with text.opened() as file:
        return _PACKED_BYTES_A_VALUE if file.is_packed else _BYTES_A_VALUE


def work(text: Text) -> int:
    with text.opened() as file:
        return -(-file.size // bytes_a_value(text))
