"""The one rule for every output: it replaces only an earlier output of its own kind.

`overwrite` lifts that. Nothing lets it replace an input of the run, or a read-only file.
"""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError

_OPENING = 1 << 18  # bytes, which hold the header of predictions for the most classes


@dataclass(frozen=True)
class Kind:
    name: str
    recognises: Callable[[str], bool]
    """Whether what is at this path is an output of this kind."""
    is_folder: bool = False
    needs_disk: bool = False


@dataclass(frozen=True)
class Output:
    option: str
    """As the caller spells it."""
    path: storage.AnyPath | None
    kind: Kind


def opening(path: str) -> bytes:
    with storage.of(path).opened(path) as file:
        return file.read(_OPENING)


def starts_with(pattern: bytes) -> Callable[[str], bool]:
    return lambda path: re.match(pattern, opening(path)) is not None


def _check_one(option: str, path: str, kind: Kind, overwrite: bool) -> None:
    store, named = storage.of(path), f"{option} {path}"
    if kind.needs_disk and storage.is_remote(path):
        raise InputError(f"{named} can't be in an object store; give a path on a disk")
    wanted, found = storage.FOLDER if kind.is_folder else storage.FILE, store.kind(path)
    if found not in (None, wanted):
        what = (
            f"is a {found}" if found in (storage.FILE, storage.FOLDER) else "is not a regular file"
        )
        raise InputError(f"{named} {what}; give a {wanted}'s name")
    try:
        if found and not overwrite:
            is_empty = not (store.entries(path) if kind.is_folder else opening(path))
            if not (is_empty or kind.recognises(path)):
                cure = "--overwrite" if option.startswith("--") else "overwrite=True"
                raise InputError(
                    f"{named} exists, and is no {kind.name}. Give another name, or {cure} to "
                    "replace it"
                )
        store.check_writable(path)
    except OSError as error:
        raise InputError(f"{named} can't be written: {error.strerror}") from None


def check_apart(outputs: Sequence[Output], inputs: Iterable[storage.AnyPath]) -> None:
    """No output may be an input or another output, nor be a folder that holds an input."""
    paths = [os.fspath(path) for path in inputs]
    taken = {storage.of(path).identity(path): "an input" for path in paths}
    for output, path in ((x, os.fspath(x.path)) for x in outputs if x.path is not None):
        store = storage.of(path)
        if (own := store.identity(path)) in taken:
            raise InputError(f"{output.option} {path} is also {taken[own]}")
        taken[own], inside = output.option, os.path.join(store.real(path), "")
        for held in paths if output.kind.is_folder else ():
            if storage.of(held).real(held).startswith(inside):
                raise InputError(f"{output.option} {path} holds the input {held}")


def check(outputs: Sequence[Output], inputs: Iterable[storage.AnyPath], overwrite: bool) -> None:
    """Call it before the work."""
    check_apart(outputs, inputs)
    for output in outputs:
        if output.path is not None:
            _check_one(output.option, os.fspath(output.path), output.kind, overwrite)
