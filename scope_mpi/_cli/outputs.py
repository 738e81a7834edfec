"""Refusing, before the work, an output that would destroy something."""

import os

from scope_mpi._base import hdf5
from scope_mpi._base.errors import InputError
from scope_mpi._base.files import check_writable
from scope_mpi._data.find import files


def check(inputs: list[str], **outputs: str | None) -> None:
    """Each output must be writable, and be neither an input nor another output."""
    given = {name: path for name, path in outputs.items() if path is not None}
    for name, path in given.items():
        check_writable(path, f"--{name}")
    taken = {os.path.realpath(file): "an input" for file in files.find(inputs)}
    for name, path in given.items():
        if os.path.realpath(path) in taken:
            raise InputError(f"--{name} {path} is also {taken[os.path.realpath(path)]}")
        taken[os.path.realpath(path)] = f"--{name}"


def check_for_model(path: str) -> None:
    """Only a model or an empty file, such as `mktemp` makes, is replaced."""
    if os.path.isfile(path) and os.path.getsize(path) and hdf5.kind_of(path) != "model":
        raise InputError(f"--out {path} exists, and is no model; remove it, or give another name")


def check_for_text(path: str | None, option: str = "--out") -> None:
    """What is no HDF5 file never takes the place of one."""
    if path and os.path.isfile(path) and (kind := hdf5.kind_of(path)):
        what = "HDF5 data" if kind == "data" else f"a {kind}"
        raise InputError(f"{option} {path} is {what}; remove it, or give another name")
