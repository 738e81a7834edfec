"""Noticing an input that changes between its survey and the last pass over it."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from scope_mpi._base.errors import Changed, Paused


def _stamp(path: str) -> tuple[int, int, int] | None:
    """NFS answers `stat` from its cache, but asks the server when a file is opened."""
    try:
        with open(path, "rb", buffering=0) as file:
            status = os.fstat(file.fileno())
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


class Watch:
    def __init__(self) -> None:
        self._stamps: dict[str, tuple[int, int, int] | None] = {}

    def add(self, paths: Iterable[str]) -> None:
        self._stamps.update({path: _stamp(path) for path in paths if path not in self._stamps})

    def check(self) -> None:
        for path, then in self._stamps.items():
            if (now := _stamp(path)) != then:
                raise Changed(path, "changed" if now else "was removed") from None


@contextmanager
def watching() -> Iterator[Watch]:
    """A change is also the true cause of any error that the block ends in."""
    watch = Watch()
    try:
        yield watch
    except Paused:
        raise
    except Exception:
        watch.check()
        raise
    watch.check()
