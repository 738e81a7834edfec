"""Reading an object by ranges, each of which this process fetches once.

A table takes several passes, and every reader looks at a file's start more than once. So what has
been fetched is kept in a scratch file, for as long as something holds the `Cache`.
"""

import io
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

_BLOCK = 1 << 16  # bytes
# A request has a fixed cost, so one that goes on from others asks for an eighth of their run more.
# That is also the most that a Worker reads past its own part.
_AHEAD, _MOST_AHEAD = 8, 512  # a divisor; blocks


@dataclass
class Remote:
    """One version of an object."""

    size: int
    stamp: Any
    fetch: Callable[[int, int], bytes]
    """So many bytes, from this position."""
    kept: dict[int, tuple[int, int]] = field(default_factory=dict)
    """By a block's number: its place in the scratch file, and the length of its run so far."""


class Cache:
    def __init__(self) -> None:
        self.objects: dict[str, Remote] = {}
        self._lock, self._end = threading.Lock(), 0
        self._scratch, self._least_free = -1, 0

    def _open_scratch(self) -> None:
        with tempfile.TemporaryFile() as file:
            self._least_free, self._scratch = self._free() // 2, os.dup(file.fileno())
        weakref.finalize(self, os.close, self._scratch)

    def clear(self) -> None:
        """Give the scratch disk its room back. No thread may be reading."""
        while self.objects:
            self.objects.popitem()[1].kept.clear()
        if self._scratch >= 0:
            os.ftruncate(self._scratch, 0)

    @staticmethod
    def _free() -> int:
        return shutil.disk_usage(tempfile.gettempdir()).free

    def _keep(self, remote: Remote, first: int, data: bytes) -> None:
        """Once half of the scratch disk's free room is gone, a second pass fetches again."""
        with suppress(OSError):
            with self._lock:
                if self._scratch < 0:
                    self._open_scratch()
                if self._free() < self._least_free + len(data):
                    return
                place, self._end = self._end, self._end + len(data)
            if os.pwrite(self._scratch, data, place) == len(data):
                run = remote.kept.get(first - 1, (0, 0))[1]
                for k, start in enumerate(range(0, len(data), _BLOCK)):
                    remote.kept[first + k] = place + start, run + k + 1

    def read(self, remote: Remote, position: int, most: int) -> bytes:
        """At least one byte, and no more than `most`."""
        first, skipped = divmod(position, _BLOCK)
        if first in remote.kept:
            count = min(most, _BLOCK - skipped)
            return os.pread(self._scratch, count, remote.kept[first][0] + skipped)
        ahead = min(remote.kept.get(first - 1, (0, 0))[1] // _AHEAD, _MOST_AHEAD)
        wanted = range(first, max(-(-(position + most) // _BLOCK), first + ahead))
        stop = next((block for block in wanted if block in remote.kept), wanted.stop)
        data = remote.fetch(min(stop * _BLOCK, remote.size) - first * _BLOCK, first * _BLOCK)
        self._keep(remote, first, data)
        return data[skipped : skipped + most]


_current: Callable[[], Cache | None] = type(None)
_lock = threading.Lock()


def cache() -> Cache:
    """The one that this process has, or a new one if nothing holds that any more."""
    global _current
    with _lock:
        found = _current() or Cache()
        _current = weakref.ref(found)
    return found


@contextmanager
def caching() -> Iterator[None]:
    """What is read inside this is fetched once, and forgotten at its end."""
    held = cache()
    try:
        yield
    finally:
        held.clear()


class RangedFile(io.RawIOBase):
    def __init__(self, name: str, remote: Remote, kept_in: Cache) -> None:
        self.name, self._remote, self._cache, self._position = name, remote, kept_in, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._remote.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        room = memoryview(buffer).cast("B")
        most = min(len(room), self._remote.size - self._position)
        data = self._cache.read(self._remote, self._position, most) if most > 0 else b""
        room[: len(data)] = data
        self._position += len(data)
        return len(data)
