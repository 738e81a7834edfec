"""The points in a checkpoint. Those of ended solves go to files that are written once."""

import os
import re
import uuid
from collections.abc import Callable
from contextlib import suppress

import h5py
import numpy as np

from scope_mpi._base import hdf5, storage
from scope_mpi._base.errors import ScopeError
from scope_mpi._objective.vector import Vector

_WORTH_A_FILE = 1 << 20  # bytes
_A_GROUP = 1 << 13  # bytes of HDF5's own, for each point

Stored = tuple[np.ndarray | None, Vector]
"""Its columns, if it is narrowed; and the point."""


def write(file: h5py.File, points: dict[int, Stored]) -> None:
    for number, (columns, point) in points.items():
        group = file.create_group(str(number))
        for name, values in (*vars(point).items(), ("columns", columns)):
            if values is not None:
                hdf5.put(group, name, values)


def read(file: h5py.File) -> dict[int, Stored]:
    groups = {int(name): file[name] for name in file if name.isdecimal()}
    return {
        number: (
            group["columns"][()] if "columns" in group else None,
            Vector(group["coef"][()], group["intercept"][()]),
        )
        for number, group in groups.items()
    }


class Shelf:
    """The folder beside a checkpoint. A file in it counts only once the checkpoint names it."""

    def __init__(self, checkpoint: str, version: int) -> None:
        self._store, self._version = storage.of(checkpoint), version
        self._folder = f"{self._store.real(checkpoint)}.solves"
        self._checkpoint = checkpoint
        self.places: dict[int, str] = {}
        """By a solve's number: the file that has its point."""
        self._left: dict[int, Stored] = {}

    def forget(self, number: int) -> None:
        """The solve has moved on."""
        self.places.pop(number, None)
        self._left.pop(number, None)

    def put_away(
        self,
        points: dict[int, Vector],
        ended: set[int],
        narrowed: Callable[[int, Vector], Stored],
    ) -> dict[int, Stored]:
        """Returns the points that are left for the checkpoint itself."""
        self.places = {number: name for number, name in self.places.items() if number in points}
        self._left = left = {number: x for number, x in self._left.items() if number in points}
        for number in points.keys() - self.places.keys() - left.keys():
            left[number] = narrowed(number, points[number])
        done = {number: stored for number, stored in left.items() if number in ended}
        size = sum(point.coef.nbytes + _A_GROUP for _, point in done.values())
        if size < _WORTH_A_FILE or len(points) == 1:
            return left
        name = f"{uuid.uuid4().hex}.checkpoint"
        with suppress(OSError):  # the writing says why
            self._store.make_folder(self._folder)
        with hdf5.writing(os.path.join(self._folder, name), like=self._checkpoint) as file:
            file.attrs.update(format_version=self._version, kind="checkpoint")
            write(file, done)
        self.places |= dict.fromkeys(done, name)
        self._left = {number: stored for number, stored in left.items() if number not in done}
        return self._left

    def fetch(self, places: dict[int, str]) -> dict[int, Stored]:
        self.places, found = places, dict[int, Stored]()
        for name in set(places.values()):
            with hdf5.reading(os.path.join(self._folder, os.path.basename(name))) as file:
                own = read(file)
                found |= {number: own[number] for number in places if places[number] == name}
        return found

    def tidy(self) -> None:
        """After the checkpoint is written or removed: clear what it does not name."""
        named = set(self.places.values())
        with suppress(OSError, ScopeError):
            for name in self._store.entries(self._folder):
                if re.search(r"[0-9a-f]{32}\.checkpoint", name) and name not in named:
                    self._store.remove(os.path.join(self._folder, name))
            os.rmdir(self._folder)
