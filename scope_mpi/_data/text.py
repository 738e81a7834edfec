"""Text files as runs of whole lines, so that ranks can split one at any byte."""

import os
from collections.abc import Iterator

import numpy as np

from scope_mpi._errors import InputError

MAX_LINE = 256 << 20  # bytes
_CHUNK = 2 << 20
_UTF16 = {b"\xff\xfe": ("utf-16-le", "<u2"), b"\xfe\xff": ("utf-16-be", ">u2")}


class TextFile:
    """UTF-8, or UTF-16 with a BOM. A line ends in LF, CRLF or CR."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._file = open(path, "rb")  # noqa: SIM115
        self.size = os.fstat(self._file.fileno()).st_size
        self._codec, unit = _UTF16.get(self._file.read(2), ("utf-8", "u1"))
        self._unit = np.dtype(unit)

    def close(self) -> None:
        self._file.close()

    def _bytes(self, start: int, stop: int) -> bytes:
        self._file.seek(start)
        return self._file.read(stop - start)

    def read(self, start: int, stop: int) -> bytes:
        """A range of the file, as UTF-8."""
        data = self._bytes(start, stop)
        return data if self._codec == "utf-8" else data.decode(self._codec, "replace").encode()

    def _breaks(self, start: int, stop: int) -> np.ndarray:
        """The positions just after each CR and LF in a range."""
        data, size = self._bytes(start, stop), self._unit.itemsize
        units = np.frombuffer(data, self._unit, len(data) // size)
        return start + (np.flatnonzero((units == 10) | (units == 13)) + 1) * size

    def _line_edge(self, position: int, forward: bool) -> int:
        """The end, or the start, of the line that holds `position`."""
        near, step = position, 4096
        while near != (self.size if forward else 0):
            far = min(near + step, self.size) if forward else max(near - step, 0)
            breaks = self._breaks(min(near, far), max(near, far))
            if len(breaks):
                return int(breaks[0 if forward else -1])
            if abs(far - position) > MAX_LINE:
                raise InputError(
                    f"{self.path}, line {self.line_number(position)}: the line is longer than "
                    f"the limit, {MAX_LINE >> 20} MiB"
                )
            near, step = far, min(4 * step, _CHUNK)
        return near

    def boundary(self, position: int) -> int:
        """The line boundary nearest to `position`."""
        if position >= self.size:
            return self.size
        position -= position % self._unit.itemsize
        start, end = self._line_edge(position, False), self._line_edge(position, True)
        return start if position - start <= end - position else end

    def chunks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Ranges of whole lines that cover the lines whose middle is in [start, stop)."""
        start, stop = self.boundary(start), self.boundary(stop)
        while start < stop:
            end = stop if stop - start <= _CHUNK else self._line_edge(start + _CHUNK, True)
            yield start, end
            start = end

    def line_number(self, position: int, then: bytes = b"") -> int:
        """The line that is reached at `position`, and after the further text `then`."""
        lines, last = 1, b""
        for start in range(0, position, _CHUNK):
            data = self.read(start, min(start + _CHUNK, position))
            lines += _count_breaks(last, data)
            last = data[-1:]
        return lines + _count_breaks(last, then)


def _count_breaks(before: bytes, data: bytes) -> int:
    split_pair = before == b"\r" and data.startswith(b"\n")
    returns = data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0
    return data.count(b"\n") + returns - split_pair
