"""Noticing an input that changes between its survey and the last pass over it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from scope_mpi._base import storage
from scope_mpi._base.errors import Changed, Paused


def _stamps(paths: list[str]) -> list[Any]:
    return storage.of(paths[0]).each(lambda x: storage.of(x).stamp(x), paths) if paths else []


class Watch:
    def __init__(self) -> None:
        self._stamps: dict[str, Any] = {}

    def add(self, paths: Iterable[str]) -> None:
        new = [path for path in dict.fromkeys(paths) if path not in self._stamps]
        self._stamps.update(zip(new, _stamps(new), strict=True))

    @property
    def paths(self) -> list[str]:
        return list(self._stamps)

    def check(self) -> None:
        for (path, then), now in zip(self._stamps.items(), _stamps(self.paths), strict=True):
            if now != then:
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
