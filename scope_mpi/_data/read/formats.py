"""Which reader a file gets. The tables' are imported late, since they need an extra."""

import os
from collections.abc import Iterator
from dataclasses import replace
from urllib.parse import unquote

import h5py

from scope_mpi._base.errors import needing
from scope_mpi._data.encode import plain
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.matrices import hdf5, libsvm, npz, unlabelled
from scope_mpi._data.rows import Batch
from scope_mpi._data.source import Reader, Reading, Source, head_of

_READERS: dict[str, Reader] = {
    "hdf5": hdf5,
    "libsvm": libsvm,
    "npz": npz,
    "npy": unlabelled,
    "matrix_market": unlabelled,
}
"""Any other format is the module of that name in `tables`."""


def _format(path: str, options: ReadOptions) -> str:
    with open(path, "rb") as file:
        start = file.read(8)
    if (
        start.startswith(b"\x89HDF")
        or path.endswith((".h5", ".hdf5", ".h5ad"))
        or h5py.is_hdf5(path)
    ):
        return "anndata" if hdf5.is_anndata(path) else "hdf5"
    if start.startswith(b"PAR1") or path.endswith(".parquet"):
        return "parquet"
    if path.endswith(".npz") or (start.startswith(b"PK\3\4") and npz.is_npz(path)):
        return "npz"
    if name := unlabelled.format_of(path):
        return name
    habits = options.habits
    is_table = libsvm.is_table(path, bool(habits and habits.delimiter)) or (
        start and (options.delimiter or options.no_header)
    )
    return "csv" if is_table else "libsvm"


def _partitions(path: str, root: str) -> dict[str, str]:
    """The columns that Spark and Hive leave out of a file, and write as folders NAME=VALUE."""
    folders = os.path.relpath(path, root).split(os.sep)[:-1] if os.path.isdir(root) else []
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder[1:])
    return {name: value.replace("__HIVE_DEFAULT_PARTITION__", "") for name, value in pairs}


def survey(path: str, root: str, options: ReadOptions) -> Source:
    """`root` is what the user named: the file, or a folder above it."""
    name = _format(path, options)
    if name in _READERS:
        return _READERS[name].survey(path, options)
    with needing("tables", f"{path} is a table, which"):
        from scope_mpi._data.read.tables import frames
    source = frames.format_of(name).survey(path, options)
    head = head_of(source)
    added = {name: x for name, x in _partitions(path, root).items() if name not in head.names}
    head = replace(head, names=[*head.names, *added], constants=list(added.values()))
    return replace(source, head=head)


def read(source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
    if source.format in _READERS:
        return _READERS[source.format].read(source, start, stop, reading)
    if source.format == plain.FORMAT:
        return plain.read(source, start, stop, reading)
    with needing("tables", "a table of more than plain numbers"):
        from scope_mpi._data.encode import encoder
    return encoder.read(source, start, stop, reading)
