"""Refusing files that would give the same rows twice."""

import os
import re
from collections.abc import Sequence

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError

_PACKED_OR_SAVED = re.compile(r"(\.(gz|bz2|xz|zst|zip|bak|old|orig)|~)+$", re.IGNORECASE)
_FORMAT = re.compile(r"(?<=[^/])\.(csv|tsv|parquet|svm|libsvm|h5|hdf5|npz)$", re.IGNORECASE)
_COPY = re.compile(r"( \(\d+\)| (- )?copy( \(?\d+\)?)?)(?=\.\w+$)", re.IGNORECASE)


def _originals(paths: Sequence[str]) -> dict[str, str]:
    """What each would be called if it were not packed, and not an editor's backup."""
    parts = {path: os.path.split(path) for path in paths}
    real = {x: storage.of(x).real(x) for x in {folder for folder, _ in parts.values()}}
    return {
        path: os.path.join(real[folder], _PACKED_OR_SAVED.sub("", name))
        for path, (folder, name) in parts.items()
    }


def _size(path: str) -> int:
    with storage.of(path).opened(path) as file:
        return file.seek(0, os.SEEK_END)


def first_repeat(paths: Sequence[str]) -> tuple[str, str] | None:
    """An earlier and a later path that are one file, or a file and its packed or saved copy.

    `a (1).csv` may be a second download of something else, so it counts only at the same size.
    """
    seen, originals = dict[object, str](), _originals(paths)
    for path in paths:
        for mark in dict.fromkeys((storage.of(path).identity(path), originals[path])):
            if mark in seen:
                return seen[mark], path
            seen[mark] = path
    for path in paths:
        other = seen.get(_COPY.sub("", originals[path]), path)
        if other != path and _size(other) == _size(path):
            return other, path
    return None


def _refuse(one: str, other: str) -> None:
    what = f"{one} is given twice" if one == other else f"{other} seems to be {one} over again"
    raise InputError(
        f"{what}, so its rows would count twice. Name only the files that you mean; or, if they "
        "hold different rows, rename one"
    )


def check_once(paths: Sequence[str]) -> None:
    if repeat := first_repeat(paths):
        _refuse(*repeat)


def check_formats(paths: Sequence[str]) -> None:
    """For the files of a folder, where a.parquet is likely to have been made from a.csv."""
    seen: dict[str, str] = {}
    for path in paths:
        if (
            first := seen.setdefault(_FORMAT.sub("", _PACKED_OR_SAVED.sub("", path)), path)
        ) != path:
            _refuse(first, path)
